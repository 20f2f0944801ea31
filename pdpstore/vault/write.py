"""Writing an object, in the order that survives a crash at any point: tables, record, data, commit."""

import io
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import IO

from pdpstore.errors import Denied, Error, Unavailable, UsageError
from pdpstore.log.committer import Proposal
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.commits import How, Span
from pdpstore.records.entries import Extent, SignedWrite
from pdpstore.records.stripes import is_spread
from pdpstore.sites import spread_layout
from pdpstore.store import Bytes, ObjectInfo, metadata_size
from pdpstore.vault import pending_writes, recover
from pdpstore.vault.commit_write import WriteCommit, refuse_if_collected
from pdpstore.vault.handle import Handle
from pdpstore.vault.key_spelling import check_spelling
from pdpstore.vault.tag_stream import Tagging, new_entry

CHUNK = 8 << 20

Source = Bytes | IO[bytes]
Progress = Callable[[int], None]
"""Told how many more bytes have passed."""


class Write:
    """One attempt to write one key. It fails here, before any byte moves, if this home may not write."""

    def __init__(self, handle: Handle, key: str, how: How = "put", max_age: float = WARM_SECONDS) -> None:
        self.handle = handle
        self.key = key
        self.how = how
        self.raw_key = handle.checked_key(key)
        self._began = time.time()
        self.attempt = b""
        """The attempt that `publish` last signed."""
        # A spread write cannot be tagged or dealt afresh, so it begins under the newest roster.
        self.view = handle.log.view(0 if handle.key.placement else max_age)
        handle.writer(self.view)
        recover.tidy(handle, self.view)

    def tagging(self) -> Tagging:
        return Tagging(self.handle, self.view)

    def publish(
        self,
        extents: Sequence[Extent],
        store: Callable[[Mapping[str, str]], ObjectInfo],
        metadata_room: int = 0,
        span: Span | None = None,
        refused: Callable[[Exception], bool] = lambda error: isinstance(error, Denied | UsageError),
    ) -> ObjectInfo:
        """Sign the record, let `store` make the object appear with the metadata given, and commit.

        Once this returns, the write is acknowledged. An error from `store` passes through as it is; `refused` says
        whether it shows that nothing was stored.
        """
        handle = self.handle
        key = self.raw_key
        if is_spread(self.view.roster):
            refuse_if_collected(handle, self.key, extents, self._began)
            info = spread_layout.publish(handle, self.view, key, extents, self.how, span)
        else:
            check_spelling(handle.store, self.key, sum(extent.run.size for extent in extents))
            with handle.key_locks.holding(key), handle.store.lock(self.key):
                view, _ = handle.log.lookup(key, 0 if handle.record_files.store.traits.local else WARM_SECONDS)
                entry = new_entry(handle.record_files, extents, view.number)
                self.attempt = entry.attempt
                record = pending_writes.sign_record(handle, view, key, entry, pending_writes.deadline_for(entry.size))
                metadata = self._announce(record, metadata_room)
                try:
                    info = store(metadata)
                except Exception as error:
                    if not metadata and refused(error):
                        self._withdraw(record)
                    raise
                self._commit(record, info, view, span)
                if not metadata:
                    self._withdraw(record)
        handle.replicate()
        return info

    def _announce(self, record: SignedWrite, metadata_room: int) -> Mapping[str, str]:
        """The metadata that carries the record; where there is no room for it, the record is stored first."""
        metadata = pending_writes.as_metadata(record)
        if metadata_size(metadata) > metadata_room:
            metadata = {}
            self.handle.record_files.put_pending(self.raw_key, record)
        refuse_if_collected(self.handle, self.key, self.handle.record_files.extents(record.entry), self._began)
        if time.time() > record.deadline:
            raise Unavailable(f"the write of {self.key!r} stalled past its deadline: write it again", self.key)
        return metadata

    def _commit(self, record: SignedWrite, info: ObjectInfo, view: View, span: Span | None) -> None:
        if info.version or self.handle.record_files.store is self.handle.store:
            self.handle.committer.saw_reply(info)
        landing = WriteCommit(self.handle, self.raw_key, record, info, view, self.how, span)
        self.handle.commit(Proposal(landing.decide, frozenset([self.raw_key])))

    def _withdraw(self, record: SignedWrite) -> None:
        with suppress(Error):  # it is spent or void, and `sync` sweeps it up
            self.handle.record_files.store.delete(paths.pending(self.raw_key, record.entry.attempt))


def put(handle: Handle, key: str, source: Source, size_hint: int = 0, progress: Progress | None = None) -> ObjectInfo:
    """Store bytes or a binary file in one pass, so that what is tagged is what is stored."""
    write = Write(handle, key)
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
