"""Ties the requests of one download or copy to one write, which an ETag cannot do: the store chooses ETags."""

from collections.abc import Hashable
from typing import NamedTuple

from pdpstore.errors import RecordsDamaged
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.records.codec import hashed, key_bytes
from pdpstore.records.commit_files import Put
from pdpstore.records.entries import Entry
from pdpstore.util.threads import KeyLocks, LruCache
from pdpstore.vault.block_map import is_sound
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import block_map, raced
from pdpstore.vault.read import open_download

_REMEMBERED = 4096
_WRITES_OF_AN_ETAG = 2
"""How many are remembered between the first and the newest."""


class Shown(NamedTuple):
    """An object, as one request found it."""

    handle: Handle
    key: str
    version: str | None
    entry: Entry | None
    """None for an untracked object."""
    size: int


class Transfer:
    """One download, copy or open file. It remembers the writes that it began with for as long as it lives."""

    def __init__(self, by_version: bool = False) -> None:
        """With `by_version`, each version that a request names counts as an object of its own."""
        self._by_version = by_version
        self._first: dict[Hashable, Shown] = {}
        self._comparing = KeyLocks()

    def holds(self, shown: Shown) -> bool:
        """Whether this is the write that the transfer began with, or has the same bytes."""
        name = shown.handle.vault, shown.key, shown.version if self._by_version else None
        with self._comparing.holding(name):  # a comparison reads the whole object
            first = self._first.get(name, shown)
            if first.entry is None:  # the transfer may be relying on a size that nothing verified
                is_same = shown.entry is None or shown.size == first.size
            else:
                is_same = _is_or_equals(shown, first.entry)
            if is_same:
                self._first[name] = shown
            return is_same


class WritesByEtag:
    """Which writes each ETag was shown for, for callers that tie their own requests together with If-Match."""

    def __init__(self) -> None:
        self._recent: LruCache[bytes, tuple[Entry, ...]] = LruCache(_REMEMBERED)
        """Every write that an ETag was shown for, until they are known to have the same bytes."""
        self._relied_on: dict[bytes, bytes] = {}
        """For each ETag that was a condition, its write's attempt and head. Never evicted: a read may yet go on."""
        self._versions: LruCache[tuple[bytes, str], bool] = LruCache(_REMEMBERED)
        """The version ids that the store gave with a tracked write's ETag."""
        self._comparing = KeyLocks()
        self._noting = KeyLocks()

    def note(self, shown: Shown, etag: str, version: str) -> None:
        name = _name(shown, etag)
        if shown.entry and version:
            self._versions.put((name, version), True)
        with self._noting.holding(name):
            known = self._recent.peek(name) or ()
            if shown.entry and all(entry.attempt != shown.entry.attempt for entry in known):
                self._recent.put(name, (*known[:1], *known[1:][-_WRITES_OF_AN_ETAG:], shown.entry))

    def start_again(self, shown: Shown, etag: str) -> None:
        """An unconditional request has found an untracked object. If the log agrees, the ETag now stands for it."""
        name = _name(shown, etag)
        is_remembered = self._recent.peek(name) or name in self._relied_on
        if is_remembered and shown.handle.log.lookup(key_bytes(shown.key), WARM_SECONDS)[1] is None:
            with self._comparing.holding(name):
                self._relied_on.pop(name, None)
                self._recent.put(name, ())

    def holds(self, shown: Shown, etag: str) -> bool:
        """Whether this is the ETag's only write, or has the same bytes as the others."""
        name = _name(shown, etag)
        if shown.entry is None:  # the store may have put an object of its own behind a tracked write's ETag
            if shown.version:  # an older version may rightly have the same ETag
                return not self._versions.peek((name, shown.version))
            return not (self._recent.peek(name) or name in self._relied_on)
        with self._comparing.holding(name):
            known = self._recent.peek(name) or ()
            earlier: list[Entry | None] = list(known)
            if (trace := self._relied_on.get(name)) and trace not in map(_trace, (*known, shown.entry)):
                earlier.append(_logged_write(shown, trace))
            for entry in earlier:
                if entry is None or not _is_or_equals(shown, entry):
                    self._relied_on[name] = _trace(entry) if entry else self._relied_on[name]
                    return False
            with self._noting.holding(name):
                since = (entry for entry in self._recent.peek(name) or () if entry not in (*known, shown.entry))
                self._recent.put(name, (shown.entry, *since))
            self._relied_on[name] = _trace(shown.entry)
            return True


def _name(shown: Shown, etag: str) -> bytes:
    return hashed(b"shown", repr((shown.handle.vault, shown.key, etag)).encode())[:16]


def _trace(entry: Entry) -> bytes:
    """Just enough to find the entry in the log again."""
    return entry.seen.to_bytes(8) + entry.attempt


def _logged_write(shown: Shown, trace: bytes) -> Entry | None:
    log = shown.handle.log
    key = key_bytes(shown.key)
    commits = log.forwards(log.view(WARM_SECONDS), first=int.from_bytes(trace[:8]))
    writes = (change.entry for _, body in commits for change in body if isinstance(change, Put) and change.key == key)
    return next((entry for entry in writes if _trace(entry) == trace), None)


def _is_or_equals(shown: Shown, earlier: Entry) -> bool:
    """Two writes have the same bytes after a repair or an identical upload."""
    if shown.entry is None:
        return False
    if shown.entry.attempt == earlier.attempt:
        return True
    return _has_bytes_of(shown.handle, shown.key, shown.version, shown.entry, earlier)


def _has_bytes_of(handle: Handle, key: str, version: str | None, entry: Entry, earlier: Entry) -> bool:
    if entry.size != earlier.size:
        return False
    record_files = handle.record_files
    with open_download(handle, key, version=version, max_age=WARM_SECONDS) as download:
        if download.entry is None or download.entry.attempt != entry.attempt:
            raise raced(key)
        try:
            blocks = list(block_map(handle, handle.log.view(WARM_SECONDS), earlier).blocks())
            for extent in record_files.extents(earlier):
                record_files.table(extent)
        except RecordsDamaged:
            return False  # gc has taken the earlier write's digests
        with download.as_file() as file:
            return all(is_sound(record_files, block, file.read(block.end - block.start)) for block in blocks)
