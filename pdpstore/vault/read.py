"""Verified reads: no byte of a tracked object is handed on before it matches its signed digest."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial

from pdpstore.errors import Changed, NotFound, Unavailable, UntrackedWarning, UsageError, ignoring
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.view import View
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.commit_files import Put
from pdpstore.records.entries import Entry
from pdpstore.store import ObjectInfo, Reading
from pdpstore.vault import backlog
from pdpstore.vault.block_map import Block
from pdpstore.vault.block_stream import BlockStream
from pdpstore.vault.delete_outcomes import entry_of_version
from pdpstore.vault.download import Download
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import can_record
from pdpstore.vault.listing import commit_notes_once
from pdpstore.vault.match_object import Found, block_map, identify, raced, retry_if_raced, stat, unless_raced

Fetch = Callable[[int, int | None], Reading]
"""Opens a range of the object, as `Store.read` does, and raises `NotFound` where there is none."""

_UNTRACKED_CHUNK = 1 << 20


def open_download(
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
    uncommitted = _commit_own_write(handle, key)
    source = fetch or (lambda first, last: handle.store.read(key, first, last, version or ""))
    here = partial(retry_if_raced, _Read(handle, key_bytes(key), start, end, strict, max_age, version, source).attempt)
    try:
        # A version id means nothing at another site.
        download = handle.replicas.with_failover(key, start, end, here) if version is None else here()
    except NotFound:
        if uncommitted:
            raise _not_shown(key) from None
        raise
    if _hides_write(download.entry, uncommitted, version):
        download.close()
        raise _not_shown(key)
    return download


def confirm_object(handle: Handle, key: str, info: ObjectInfo | None, version: str | None = None) -> Found:
    """Hold the host's word on an object's size, or on its absence, against the records. May raise `Raced`."""
    raw_key = key_bytes(key)
    uncommitted = _commit_own_write(handle, key)
    found = _identify(handle, handle.log.lookup(raw_key, WARM_SECONDS)[0], raw_key, info, version)
    if found.entry and info and found.entry.size != info.size:
        raise _resized(key)
    if _hides_write(found.entry, uncommitted, version):
        raise _not_shown(key)
    return found


def _commit_own_write(handle: Handle, key: str) -> list[bytes]:
    """So that the store cannot answer with the write before it.

    A log that is down must not stop reads. The attempts that still wait are then returned, and a read must find one.
    """
    raw_key = key_bytes(key)
    uncommitted = []
    for waiting, attempt in backlog.acknowledged(handle, raw_key):
        try:
            waiting.flush([raw_key])
            handle.log.view()  # the write may have been made through another handle
        except Unavailable:
            uncommitted.append(attempt)
    with ignoring(Unavailable):
        handle.layout.flush([] if uncommitted else [raw_key])
    commit_notes_once(handle)
    handle.log.expire_if_outrun()  # last, since a write leaves the backlog and the notes only once it is pinned
    return uncommitted


def _hides_write(entry: Entry | None, uncommitted: list[bytes], version: str | None) -> bool:
    """A version that the records do not cover may be the uncommitted write's."""
    return bool(uncommitted) and (entry is None or (version is None and entry.attempt not in uncommitted))


def _not_shown(key: str) -> Unavailable:
    cause = f"the last write of {key!r} could not be committed, and the store does not show that write"
    return Unavailable(cause, key, advice="try again")


def _identify(handle: Handle, view: View, key: bytes, info: ObjectInfo | None, version: str | None) -> Found:
    if version is None:
        return identify(handle, view, key, info)
    if info is None:
        return _without_version(handle, key, version)
    if info.version != ("" if version == "null" else version):
        name = key_text(key)
        raise Changed(f"the store answered with another version of {name!r} than the one asked for", name)
    if not can_record(info.version):  # a write that was given such an id would pass for untracked
        raise Changed(f"the store gave {key_text(key)!r} a version id that no S3 store would", key_text(key))
    tracked = view.get(key)
    if not (tracked and info.version and tracked.entry.version == info.version):
        view, tracked = handle.log.lookup(key)
    if tracked and tracked.entry.version == info.version:
        return Found(view, tracked.entry) if info.version else identify(handle, view, key, info)
    return Found(view, entry_of_version(handle, view, key, info) if info.version else _null_version(handle, view, key))


def _without_version(handle: Handle, key: bytes, version: str) -> Found:
    """The store denies a version. Only of the current one do the records say that it must exist."""
    view, tracked = handle.log.lookup(key)
    if tracked and tracked.entry.version == version:
        current = identify(handle, view, key, stat(handle, key)).entry
        if current and current.version == version:
            raise raced(key_text(key))
    return Found(view, None)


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
            if found.entry is None:
                return Download(info, None, self._untracked(reading), closing)
            batches = self._batches(found.view, found.entry, reading.info)
            blocks = BlockStream(self.handle.record_files, self.name, batches, reading.read)
            return Download(info, found.entry, self._verified(found.view, reading.info, blocks), closing, blocks)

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

    def _batches(self, view: View, entry: Entry, info: ObjectInfo) -> Iterator[Iterator[Block]]:
        if info.size != entry.size:
            raise _resized(self.name)
        blocks = block_map(self.handle, view, entry)
        yield from blocks.batches_to_download(self.handle.record_files, self.start, self.end)

    def _verified(self, view: View, info: ObjectInfo, blocks: BlockStream) -> Iterator[bytes]:
        with ExitStack() as guard:
            if self.version is None:
                guard.enter_context(unless_raced(self.handle, view, self.key, info))
            for block, data in blocks:
                yield block.cut(data, self.start, self.end)

    def _untracked(self, reading: Reading) -> Iterator[bytes]:
        cause = f"{self.name!r} is not tracked by the vault at {self.handle.place}, so its bytes cannot be verified"
        if self.strict:
            raise Changed(f"{cause}: run `pdpstore adopt` to track it", self.name)
        if self.handle.once.first_time("warn of untracked objects"):
            warnings.warn(f"{cause} (shown once): run `pdpstore adopt`", UntrackedWarning, stacklevel=2)
        return iter(lambda: reading.read(_UNTRACKED_CHUNK), b"")
