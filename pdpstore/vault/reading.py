"""Verified reads: no byte of a tracked object is handed on before it matches its signed digest."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from types import TracebackType
from typing import IO, Any

from pdpstore.errors import Changed, NotFound, UntrackedWarning, UsageError
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.entries import Entry
from pdpstore.store import ObjectInfo, Reading
from pdpstore.vault.blocks import verified
from pdpstore.vault.deleting import entry_of_version
from pdpstore.vault.handle import Handle
from pdpstore.vault.identifying import Found, block_map, identify, raced, seems_to_be, settled, unless_raced
from pdpstore.vault.view import View

Fetch = Callable[[int, int | None], Reading]
"""Opens a range of the object, as `Store.read` does, and raises `NotFound` where there is none."""

_UNTRACKED_CHUNK = 1 << 20


class Download:
    """An object's bytes, block by block. The first block is verified before this exists."""

    def __init__(self, info: ObjectInfo, entry: Entry | None, chunks: Iterator[bytes], closing: ExitStack) -> None:
        self.info, self.entry = info, entry
        """`entry` is None for an untracked object."""
        self._chunks = chain(list(islice(chunks, 1)), chunks)
        self.close = closing.pop_all().close

    def __iter__(self) -> Iterator[bytes]:
        return self._chunks

    def __enter__(self) -> "Download":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.close()

    def as_file(self) -> IO[bytes]:
        """Closing the file closes the download."""
        return io.BufferedReader(_Stream(self))


class _Stream(io.RawIOBase):
    def __init__(self, download: Download) -> None:
        self._download, self._rest = download, memoryview(b"")
        self._failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._failure:
            raise self._failure  # or a second read would pass a failed download off as a finished one
        try:
            self._rest = self._rest or memoryview(next(iter(self._download), b""))
        except Exception as error:
            self._failure = error
            raise
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count

    def close(self) -> None:
        self._download.close()
        super().close()


def download(
    handle: Handle,
    key: str,
    start: int = 0,
    end: int | None = None,
    *,
    strict: bool = False,
    max_age: float = 0.0,
    version: str | None = None,
    fetch: Fetch | None = None,
) -> Download:
    """Open bytes `start` to `end` of an object, or of one version of it. `fetch` stands in for the store's read."""
    if start < 0 or (end is not None and end < start):
        raise UsageError(f"bytes {start} to {end} are not a range")
    if not key:
        raise UsageError(f"name an object in {handle.place}: a key cannot be empty")
    source = fetch or (lambda first, last: handle.store.read(key, first, last, version or ""))
    return settled(_Read(handle, key_bytes(key), start, end, strict, max_age, version, source).attempt)


class _Read:
    def __init__(
        self,
        handle: Handle,
        key: bytes,
        start: int,
        end: int | None,
        strict: bool,
        max_age: float,
        version: str | None,
        fetch: Fetch,
    ) -> None:
        self.handle, self.key, self.name, self.start, self.end = handle, key, key_text(key), start, end
        self.strict, self.max_age, self.version, self.fetch = strict, max_age, version, fetch

    def attempt(self) -> Download:
        view, tracked = self.handle.ledger.lookup(self.key, self.max_age)
        self.max_age = 0
        with ExitStack() as closing:
            opened = self._range_for(view, tracked.entry if tracked else None)
            reading = self._open(opened, closing)
            found = self._identify(view, reading.info if reading else None)
            if reading is None:
                raise NotFound(f"there is no object {self.name!r} in {self.handle.place}")
            info, needed = reading.info, self._range_for(found.view, found.entry)
            if needed != opened:
                closing.close()
                reading = self._open(needed, closing)
                if reading is None or (reading.info.etag, reading.info.size) != (info.etag, info.size):
                    raise raced(self.name)
            chunks = self._verified(found.view, found.entry, reading) if found.entry else self._untracked(reading)
            return Download(info, found.entry, chunks, closing)

    def _range_for(self, view: View, entry: Entry | None) -> tuple[int, int | None]:
        if entry is None or (self.start, self.end) == (0, None):
            return self.start, self.end
        first, last = block_map(self.handle, view, entry).cover(self.start, self.end)
        return (first, last) if last else (self.start, self.end)

    def _open(self, span: tuple[int, int | None], closing: ExitStack) -> Reading | None:
        try:
            return closing.enter_context(self.fetch(*span))
        except NotFound:
            return None

    def _identify(self, view: View, info: ObjectInfo | None) -> Found:
        if self.version is None:
            return identify(self.handle, view, self.key, info)
        view, tracked = self.handle.ledger.lookup(self.key)
        if info is None:
            return Found(view, None)
        if info.version != self.version.removeprefix("null"):
            raise Changed(f"the store answered with another version of {self.name!r} than the one asked for", self.name)
        if tracked and tracked.entry.version == info.version and (info.version or seems_to_be(tracked.entry, info)):
            return Found(view, tracked.entry)
        return Found(view, entry_of_version(self.handle, view, self.key, info))

    def _verified(self, view: View, entry: Entry, reading: Reading) -> Iterator[bytes]:
        with ExitStack() as guard:
            if self.version is None:
                guard.enter_context(unless_raced(self.handle, view, self.key, reading.info))
            if reading.info.size != entry.size:
                raise Changed(f"{self.name!r} is not of the size that was stored", self.name)
            blocks = block_map(self.handle, view, entry).blocks(self.start, self.end)
            for block, data in verified(self.handle.shelf, self.name, blocks, reading.read):
                yield data[max(self.start - block.start, 0) : None if self.end is None else self.end - block.start]

    def _untracked(self, reading: Reading) -> Iterator[bytes]:
        cause = f"{self.name!r} is not tracked by the vault at {self.handle.place}, so its bytes cannot be verified"
        if self.strict:
            raise Changed(f"{cause}: run `pdpstore adopt` to track it", self.name)
        if not self.handle.warned_of_untracked:
            self.handle.warned_of_untracked = True
            warnings.warn(f"{cause} (said once): run `pdpstore adopt`", UntrackedWarning, stacklevel=2)
        return iter(lambda: reading.read(_UNTRACKED_CHUNK), b"")
