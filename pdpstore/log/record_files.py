"""Reading and writing record files. Sizes are bounded before a byte is read, and named files are checked."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

from pdpstore.errors import Error, LimitError, NotFound, RecordsDamaged, Unreadable, ignoring
from pdpstore.records import digest_files, paths
from pdpstore.records.catalogue import MAX_PAGE_BYTES, Page, page_hash
from pdpstore.records.codec import (
    MAGIC,
    Count,
    Fields,
    Hash,
    Id,
    Key,
    decode,
    from_file,
    hashed,
    refuse_newer_format,
    to_file,
)
from pdpstore.records.commit_files import MAX_COMMIT_BYTES, Commit
from pdpstore.records.commits import RosterName
from pdpstore.records.entries import Entry, Extent, Extents, SignedWrite, StoredApart
from pdpstore.records.listings import shape_of
from pdpstore.records.roster import MAX_ROSTER_BYTES, SignedRoster
from pdpstore.records.signatures import PublicKey
from pdpstore.records.tag_tables import ROW, Table
from pdpstore.store import ObjectInfo, Store, without_retries
from pdpstore.util.threads import LruCache, parallel_map, together, width_for

logger = logging.getLogger(__name__)

MAX_BLOB_BYTES = 32 << 20
MAX_PENDING_BYTES = 32 << 10
MAX_PENDING_PER_KEY = 256
LOST = MAGIC + b"lost"
"""Stands where an accepted lost commit did, so that no stale writer can commit into the past."""
_ENVELOPE = 16 << 10
_STRAY_NAMES = 16
_PREFETCH_BYTES = 256 << 10
_READ_AHEAD_BYTES = 2 << 20


_prefetched: ContextVar[dict[tuple[str, str], bytes] | None] = ContextVar("pdpstore_prefetched", default=None)


class Marker(Fields, frozen=True):
    """Says that a vault is here. Only a prover takes its word on the owner."""

    owner: PublicKey


class SiteKey(Fields, frozen=True):
    """Lies at its own site alone."""

    seed: Hash


class PendingFile(Fields, frozen=True):
    """A signed write that is stored under `pending/` until it is committed."""

    key: Key
    record: SignedWrite


class ExtentList(Fields, frozen=True):
    """The extents of an object that has too many to keep in its entry."""

    salt: Id
    """The entry's, so that no later write can need a list that `gc` has condemned."""
    extents: Extents


class Condemned(Fields, frozen=True):
    """The blob that a `Condemn` names."""

    paths: frozenset[str]
    seen: Count = 0
    """The head that it was made for, so that no two lists have one name."""


class RecordFiles:
    """The files under `.pdpstore/` in one store, with a cache of those that never change."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.width = width_for(store)
        self._pages: LruCache[bytes, Page] = LruCache(1024)
        self._tables: LruCache[tuple[bytes, bytes], Table] = LruCache(128)
        self._digest_files: LruCache[bytes, bytes] = LruCache(16)
        self._extents: LruCache[StoredApart, tuple[Extent, ...]] = LruCache(8)
        self._condemned: LruCache[bytes, frozenset[str]] = LruCache(16)

    @contextmanager
    def prefetching(self) -> Iterator[None]:
        """Inside, this thread's `find` returns what `prefetch` has read."""
        token = _prefetched.set({})
        try:
            yield
        finally:
            _prefetched.reset(token)

    def prefetch(self, names: Iterable[str]) -> None:
        """Read small files at the same time, in the hope that they will be needed. Nothing is verified yet."""
        fetched = _prefetched.get()

        def fetch(path: str) -> None:
            with ignoring(Error):  # a read that needs the file meets the error again
                if fetched is not None and (data := self.find(path, _PREFETCH_BYTES)) is not None:
                    fetched[self.store.address, path] = data

        together([partial(fetch, path) for path in dict.fromkeys(names)], 4 * self.width)

    def find(self, path: str, limit: int) -> bytes | None:
        data = (_prefetched.get() or {}).get((self.store.address, path))
        if data is not None and len(data) <= limit:
            return data
        try:
            with self.store.read(path) as reading:
                if reading.info.size > limit:
                    raise RecordsDamaged(f"{path} has {reading.info.size:,} bytes; such a record has at most {limit:,}")
                return reading.read(reading.info.size)
        except NotFound:
            return None
        except Unreadable as error:
            raise RecordsDamaged(error.cause, advice=error.advice) from error

    def fetch(self, path: str, limit: int) -> bytes:
        data = self.find(path, limit)
        if data is None:
            raise RecordsDamaged(f"the record {path} is missing from {self.store.place}")
        return data

    def marker(self) -> Marker | None:
        data = self.find(paths.MARKER, _ENVELOPE)
        if data is None:
            return None
        refuse_newer_format(data, f"the vault at {self.store.place}")
        return from_file(data, Marker, paths.MARKER)

    def newest_commits(self, count: int) -> dict[int, int]:
        """The sizes of the newest commits, by number."""
        listed = self.store.list(paths.LOG + paths.FIRST_DIGIT, count + _STRAY_NAMES)
        return {number: info.size for info in listed if (number := paths.commit_number(info.key)) is not None}

    def newest_commit(self) -> int | None:
        numbers = (paths.commit_number(info.key) for info in self._newest(paths.LOG))
        return max((number for number in numbers if number is not None), default=None)

    def _newest(self, folder: str) -> Iterator[ObjectInfo]:
        return self.store.list(folder + paths.FIRST_DIGIT, _STRAY_NAMES)

    def commit_file(self, number: int) -> bytes | None:
        return self.find(paths.commit(number), MAX_COMMIT_BYTES + _ENVELOPE)

    def commit(self, number: int) -> Commit:
        """Not yet verified."""
        return self.parsed_commit(number, self.commit_file(number))

    def parsed_commit(self, number: int, data: bytes | None) -> Commit:
        if data is None:
            raise RecordsDamaged(f"commit {number} is missing from the log of {self.store.place}")
        commit = from_file(data, Commit, f"commit {number}")
        if commit.header.number != number:
            raise RecordsDamaged(f"commit {commit.header.number} was found where commit {number} should")
        return commit

    def commits(self, numbers: range) -> Iterator[Commit]:
        """Large ones are read one at a time, so that a host cannot fill memory before the first is checked."""
        if self.width == 1:
            return map(self.commit, numbers)
        early = zip(numbers, parallel_map(self._small_commit, numbers, self.width), strict=True)
        return (commit or self.commit(number) for number, commit in early)

    def _small_commit(self, number: int) -> Commit | None:
        try:
            return self.parsed_commit(number, self.find(paths.commit(number), _READ_AHEAD_BYTES))
        except RecordsDamaged:
            return None

    def roster(self, name: RosterName) -> SignedRoster:
        return from_file(self.fetch(paths.roster(name), MAX_ROSTER_BYTES + _ENVELOPE), SignedRoster, "the roster")

    def newest_roster_files(self) -> dict[str, int]:
        """The newest rosters' paths, each with the commit that it was written for, perhaps in vain."""
        listed = self._newest(paths.ROSTERS)
        return {info.key: since for info in listed if (since := paths.roster_since(info.key)) is not None}

    def newest_rosters(self) -> list[int]:
        return sorted(set(self.newest_roster_files().values()))

    def pages(self, names: Sequence[bytes], level: int | None) -> list[Page]:
        known = {name: self._pages.peek(name) for name in names}
        absent = [name for name, page in known.items() if page is None]
        known.update(zip(absent, parallel_map(self._page, absent, self.width), strict=True))
        pages = [page for name in names if (page := known[name]) and level in (None, page.level)]
        if len(pages) != len(names):
            raise RecordsDamaged("a catalogue page is at the wrong level")
        return pages

    def _page(self, name: bytes) -> Page:
        data = self.fetch(paths.page(name), MAX_PAGE_BYTES)
        if page_hash(data) != name:
            raise RecordsDamaged(f"the record {paths.page(name)} is not the signed one")
        return self._pages.put(name, from_file(data, Page, paths.page(name)))

    def put_pages(self, files: dict[bytes, bytes]) -> None:
        def put(name: bytes) -> None:
            self.store.write(paths.page(name), files[name])
            self._pages.put(name, from_file(files[name], Page, "a new page"))

        # Even a folder gains from threads here: each write waits for the disk.
        list(parallel_map(put, list(files), max(self.width, 4)))

    def blob(self, name: bytes) -> bytes:
        data = self.fetch(paths.blob(name), MAX_BLOB_BYTES)
        if hashed(b"blob", data) != name:
            raise RecordsDamaged(f"the record {paths.blob(name)} is not the signed one")
        return data[len(MAGIC) :]

    def put_blob(self, content: bytes) -> bytes:
        data = MAGIC + content
        if len(data) > MAX_BLOB_BYTES:
            raise LimitError(f"a record of {len(data):,} bytes could not be read back: the most is {MAX_BLOB_BYTES:,}")
        name = hashed(b"blob", data)
        self.store.write(paths.blob(name), data)
        return name

    def condemned(self, blob: bytes) -> frozenset[str]:
        """The paths that a `Condemn` marks for deletion."""
        return self._condemned.get(
            blob, lambda: decode(self.blob(blob), Condemned, "a list of records to delete").paths
        )

    def extents(self, entry: Entry) -> tuple[Extent, ...]:
        apart = entry.apart
        if apart is None:
            return entry.extents

        def load() -> tuple[Extent, ...]:
            extents = from_file(MAGIC + self.blob(apart.page), ExtentList, "a list of extents").extents
            if shape_of([extent.run for extent in extents]) != apart.shape:
                raise RecordsDamaged("a list of extents does not lead to the signed root")
            return extents

        return self._extents.get(apart, load)

    def table(self, extent: Extent) -> Table:
        if extent.run.first + extent.run.blocks > extent.segment_blocks:
            raise RecordsDamaged(f"an extent reaches past the end of segment {extent.run.segment.hex()}")
        if extent.segment_blocks == 1:
            return Table(extent.table)

        def load() -> Table:
            file = self.fetch(paths.table(extent.run.segment), len(MAGIC) + extent.segment_blocks * ROW)
            return Table.verified(file, extent)

        return self._tables.get((extent.run.segment, extent.table), load)

    def put_table(self, segment: bytes, table: Table) -> None:
        if len(table) > 1:
            self.store.write(paths.table(segment), table.to_file())

    def grouped_digests(self, extents: Sequence[Extent], group: range, wanted: range) -> dict[int, bytes]:
        """The signed digests that a group's digest file holds, by the index of their extent. There may be none."""
        segment = extents[group.start].run.segment

        def load() -> bytes:
            with ignoring(Error), without_retries():  # the tables have the same digests
                return self.find(paths.digest_file(segment), digest_files.MAX_FILE_BYTES) or b""
            return b""

        return digest_files.verified(self._digest_files.get(segment, load), extents, group, wanted)

    def put_digest_files(self, extents: Sequence[Extent], digests: Mapping[bytes, bytes]) -> None:
        """`digests` has those of short segments, by segment. A failure is ignored: it only slows downloads."""
        files = digest_files.to_files(extents, digests)
        with ignoring(Error), without_retries():
            together([partial(self.store.write, paths.digest_file(name), file) for name, file in files], self.width)

    def pending(self, prefix: str = paths.PENDING, limit: int | None = None) -> Iterator[PendingFile]:
        """Not yet verified. A file that cannot be parsed is no evidence of anything, and is passed over."""
        for info in self.store.list(prefix, limit):
            try:
                data = self.find(info.key, MAX_PENDING_BYTES)
                if data is not None:
                    yield from_file(data, PendingFile, info.key)
            except RecordsDamaged as error:
                logger.debug("skipped a pending file: %s", error)

    def pending_for(self, key: bytes) -> list[SignedWrite]:
        return [p.record for p in self.pending(paths.pending_prefix(key), MAX_PENDING_PER_KEY) if p.key == key]

    def put_pending(self, key: bytes, record: SignedWrite) -> None:
        self.store.write(paths.pending(key, record.entry.attempt), to_file(PendingFile(key, record)))
