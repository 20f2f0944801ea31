"""Writing an object: tag it, then let the vault's layout store and commit it."""

import io
import time
from collections.abc import Callable, Mapping, Sequence
from typing import IO

from pdpstore.errors import Contested, Denied, Error, UsageError
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.records.commit_files import Span
from pdpstore.records.commits import How, Listed
from pdpstore.records.entries import Extent
from pdpstore.store import Bytes, ObjectInfo
from pdpstore.vault import recover
from pdpstore.vault.handle import Handle
from pdpstore.vault.layout import TaggedObject
from pdpstore.vault.pending_writes import outcomes
from pdpstore.vault.tag_stream import Tagging

CHUNK = 8 << 20

Source = Bytes | IO[bytes]
Progress = Callable[[int], None]
"""Told how many more bytes have passed."""


def _is_refusal(error: Exception) -> bool:
    return isinstance(error, Denied | UsageError) or (isinstance(error, Error) and error.is_refusal)


class Write:
    """One attempt to write one key. It fails here, before any byte moves, if this home may not write."""

    def __init__(self, handle: Handle, key: str, how: How = "put", max_age: float = WARM_SECONDS) -> None:
        self.handle = handle
        self.key = key
        self.how = how
        self.raw_key = handle.checked_key(key)
        self._began = time.time()
        self.encoding = ""
        self.attempt = b""
        """The attempt that `publish` last signed."""
        self.view = recover.begin_writing(handle, min(max_age, handle.layout.max_head_age))

    def tagging(self) -> Tagging:
        return Tagging(self.handle, self.view)

    def publish(
        self,
        extents: Sequence[Extent],
        store: Callable[[Mapping[str, str]], ObjectInfo],
        metadata_room: int = 0,
        span: Span | None = None,
        refused: Callable[[Exception], bool] | None = _is_refusal,
    ) -> ObjectInfo:
        """Sign the record, let `store` make the object appear with the metadata given, and commit.

        Once this returns, the write is acknowledged. An error from `store` passes through as it is; `refused` says
        whether it shows that nothing was stored.
        """
        tagged = TaggedObject(
            key=self.raw_key,
            extents=extents,
            how=self.how,
            span=span,
            view=self.view,
            began=self._began,
            encoding=self.encoding,
            store=store,
            metadata_room=metadata_room,
            refused=refused,
            signed=self._note_attempt,
        )
        return self.handle.layout.publish(tagged)

    def require_kept(self, source: str) -> None:
        """Before a move deletes its source. A write that lost a race is acknowledged too, but is no copy."""
        handle = self.handle
        handle.layout.flush([self.raw_key])
        view = handle.log.view(WARM_SECONDS)
        since = outcomes(handle, view, self.raw_key, self.view.number, view.number)
        if not any(isinstance(one, Listed) and one.listing.attempt == self.attempt for _, one in since):
            raise Contested(f"another write took the place of {self.key!r}, so {source!r} stays tracked", source)

    def _note_attempt(self, attempt: bytes) -> None:
        self.attempt = attempt


def put(handle: Handle, key: str, source: Source, size_hint: int = 0, progress: Progress | None = None) -> ObjectInfo:
    return carry_out(Write(handle, key), source, size_hint, progress)


def carry_out(write: Write, source: Source, size_hint: int = 0, progress: Progress | None = None) -> ObjectInfo:
    """Store bytes or a binary file in one pass, so that what is tagged is what is stored."""
    handle = write.handle
    key = write.key
    chunks = Chunks(source, progress)
    tagging = write.tagging()
    chunk = chunks.read()
    if len(chunk) < CHUNK:
        tagging.feed(chunk)
        room = handle.store.traits.metadata_room
        return write.publish(tagging.finish(), lambda metadata: handle.store.write(key, chunk, metadata), room)
    upload = handle.store.upload(key, size_hint or chunks.known_size)
    try:
        try:
            while chunk:
                upload.write(chunk)
                tagging.feed(chunk)
                chunk = chunks.read()
            upload.flush()
        except BaseException:
            tagging.discard()
            raise
        return write.publish(tagging.finish(), lambda _: upload.complete())
    finally:
        upload.abort()


class Chunks:
    """A source read in pieces of `CHUNK` bytes, whatever sizes its own reads come in."""

    def __init__(self, source: Source, progress: Progress | None = None) -> None:
        self.known_size = 0
        self._progress = progress
        if isinstance(source, bytes | bytearray | memoryview):
            self.known_size = memoryview(source).nbytes
            source = io.BytesIO(source)
        elif not hasattr(source, "read"):
            raise UsageError(f"data is bytes or a binary file, not {type(source).__name__}")
        self._source: IO[bytes] = source
        self._ended = False

    def read(self) -> bytes:
        pieces = []
        wanted = CHUNK
        while wanted > 0 and not self._ended:
            piece = self._source.read(wanted)
            if not isinstance(piece, bytes | bytearray):
                raise UsageError("data is bytes or a file opened in blocking binary mode")
            self._ended = not piece
            wanted -= len(piece)
            pieces += [piece] if piece else []
        chunk = b"".join(pieces)
        if self._progress:
            self._progress(len(chunk))
        return chunk
