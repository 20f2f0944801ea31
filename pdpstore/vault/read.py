"""Verified reads: no byte of a tracked object is handed on before it matches its signed digest."""

import io
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from types import TracebackType
from typing import IO, cast

from pdpstore.errors import Changed, NotFound, UntrackedWarning, UsageError
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.view import View
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.commits import Put
from pdpstore.records.entries import Entry
from pdpstore.store import ObjectInfo, Reading
from pdpstore.vault.block_map import verified
from pdpstore.vault.delete import entry_of_version
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import Found, block_map, identify, raced, retry_if_raced, unless_raced

Fetch = Callable[[int, int | None], Reading]
"""Opens a range of the object, as `Store.read` does, and raises `NotFound` where there is none."""

_UNTRACKED_CHUNK = 1 << 20
_PEEK = 1024


class Download:
    """An object's bytes, block by block. The first block is verified before this exists."""

    def __init__(self, info: ObjectInfo, entry: Entry | None, chunks: Iterator[bytes], closing: ExitStack) -> None:
        self.info = info
        self.entry = entry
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
        return cast(IO[bytes], _Stream(self))


class _Stream(io.BufferedIOBase):
    """Hands blocks on without copying them where a read takes a whole one."""

    def __init__(self, download: Download) -> None:
        self._download = download
        self._chunks = iter(download)
        self._chunk = b""
        self._used = 0
        self._position = 0
        self._failure: BaseException | None = None

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def _fill(self) -> None:
        if self._failure:
            raise self._failure  # or a second read would pass a failed download off as a finished one
        if self.closed:
            raise ValueError("read of a closed download")
        if self._used == len(self._chunk):
            try:
                self._chunk = next(self._chunks, b"")
                self._used = 0
            except BaseException as error:
                self._failure = error
                raise

    def peek(self, size: int = 0, /) -> bytes:
        self._fill()
        return self._chunk[self._used : self._used + _PEEK]

    def read1(self, size: int = -1, /) -> bytes:
        self._fill()
        piece = self._chunk[self._used : None if size < 0 else self._used + size]
        self._used += len(piece)
        self._position += len(piece)
        return piece

    def read(self, size: int | None = -1, /) -> bytes:
        pieces = []
        wanted = sys.maxsize if size is None or size < 0 else size
        while wanted and (piece := self.read1(wanted)):
            pieces.append(piece)
            wanted -= len(piece)
        return b"".join(pieces)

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
    if handle.key.sites and version is None:
        from pdpstore.sites.failover import download_anywhere

        return download_anywhere(handle, key, start, end, strict=strict, max_age=max_age, fetch=fetch)
    return download_here(handle, key, start, end, strict=strict, max_age=max_age, version=version, fetch=fetch)


def download_here(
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
    """As `download`, from this handle's own site alone."""
    if start < 0 or (end is not None and end < start):
        raise UsageError(f"bytes {start} to {end} are not a range")
    if not key:
        raise UsageError(f"name an object in {handle.place}: a key cannot be empty")
    source = fetch or (lambda first, last: handle.store.read(key, first, last, version or ""))
    return retry_if_raced(_Read(handle, key_bytes(key), start, end, strict, max_age, version, source).attempt)


def confirm(handle: Handle, key: str, info: ObjectInfo | None, version: str | None = None) -> Found:
    """Hold the host's word on an object's size, or on its absence, against the records. May raise `Raced`."""
    raw_key = key_bytes(key)
    found = _identify(handle, handle.log.lookup(raw_key, WARM_SECONDS)[0], raw_key, info, version)
    if found.entry and info and found.entry.size != info.size:
        raise _resized(key)
    return found


def _identify(handle: Handle, view: View, key: bytes, info: ObjectInfo | None, version: str | None) -> Found:
    if version is None:
        return identify(handle, view, key, info)
    if info is None:
        return Found(view, None)
    if info.version != ("" if version == "null" else version):
        name = key_text(key)
        raise Changed(f"the store answered with another version of {name!r} than the one asked for", name)
    tracked = view.get(key)
    if not (tracked and info.version and tracked.entry.version == info.version):
        view, tracked = handle.log.lookup(key)
    if tracked and tracked.entry.version == info.version:
        return Found(view, tracked.entry) if info.version else identify(handle, view, key, info)
    return Found(view, entry_of_version(handle, view, key, info) if info.version else _null_version(handle, view, key))


def _null_version(handle: Handle, view: View, key: bytes) -> Entry | None:
    """A key's last write without a version id. The ETag cannot choose it: a host would give one that matches none."""
    changes = (change for _, body in handle.log.backwards(view) for change in reversed(body))
    return next((c.entry for c in changes if isinstance(c, Put) and c.key == key and not c.entry.version), None)


def _resized(key: str) -> Changed:
    return Changed(f"{key!r} is not of the size that was stored: restore it from a copy", key)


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
        self.handle = handle
        self.key = key
        self.name = key_text(key)
        self.start = start
        self.end = end
        self.strict = strict
        self.max_age = max_age
        self.version = version
        self.fetch = fetch

    def attempt(self) -> Download:
        view, tracked = self.handle.log.lookup(self.key, self.max_age)
        self.max_age = 0
        with ExitStack() as closing:
            opened = self._range_for(view, tracked.entry if tracked else None)
            reading = self._open(opened, closing)
            found = _identify(self.handle, view, self.key, reading.info if reading else None, self.version)
            if reading is None:
                raise NotFound(f"there is no object {self.name!r} in {self.handle.place}")
            info = reading.info
            needed = self._range_for(found.view, found.entry)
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

    def _verified(self, view: View, entry: Entry, reading: Reading) -> Iterator[bytes]:
        with ExitStack() as guard:
            if self.version is None:
                guard.enter_context(unless_raced(self.handle, view, self.key, reading.info))
            if reading.info.size != entry.size:
                raise _resized(self.name)
            blocks = block_map(self.handle, view, entry).blocks(self.start, self.end)
            for block, data in verified(self.handle.record_files, self.name, blocks, reading.read):
                yield block.cut(data, self.start, self.end)

    def _untracked(self, reading: Reading) -> Iterator[bytes]:
        cause = f"{self.name!r} is not tracked by the vault at {self.handle.place}, so its bytes cannot be verified"
        if self.strict:
            raise Changed(f"{cause}: run `pdpstore adopt` to track it", self.name)
        if not self.handle.warned_of_untracked:
            self.handle.warned_of_untracked = True
            warnings.warn(f"{cause} (said once): run `pdpstore adopt`", UntrackedWarning, stacklevel=2)
        return iter(lambda: reading.read(_UNTRACKED_CHUNK), b"")
