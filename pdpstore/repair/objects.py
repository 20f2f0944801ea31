"""Repairing one object from candidates, each block checked against its signed digest before it is written."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple

from pdpstore.errors import Contested, Error, NotFound, RecordsDamaged, Unreadable
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.codec import key_text
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.salts import encoding_of
from pdpstore.records.stripes import SHARD_HEADER, Stripes, is_spread, rows_of, shard_header
from pdpstore.records.tag_tables import block_digest, digest_key
from pdpstore.repair.record_files import rebuilt_table
from pdpstore.sites import replicate
from pdpstore.sites.object_metadata import Description, description_for, upload_as
from pdpstore.sites.shards import SegmentReader, placement_of, put_shard, table_anywhere
from pdpstore.sites.site_state import SiteAccess
from pdpstore.store import ObjectInfo, Reading, Store, Upload
from pdpstore.util.ranges import merged
from pdpstore.vault.block_map import Block, BlockMap
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import stat
from pdpstore.vault.write import Write

_VERSIONS_AT_MOST = 32

Ranges = list[tuple[int, int]]


class Candidate:
    """An object that may hold right bytes at their right offsets. Reads in order share one request."""

    def __init__(self, label: str, store: Store, key: str, version: str = "") -> None:
        self.label = label
        self._store = store
        self._key = key
        self._version = version
        self._closing = ExitStack()
        self._at = -1
        self._reading: Reading | None = None
        self._failed = False

    def read(self, start: int, end: int) -> bytes:
        """Nothing, where the candidate cannot be read."""
        try:
            if not self._failed and (self._reading is None or start != self._at):
                self.close()
                self._reading = self._closing.enter_context(self._store.read(self._key, start, None, self._version))
            data = self._reading.read(end - start) if self._reading and not self._failed else b""
        except Unreadable:  # the next block may be readable
            self.close()
            data = b""
        except Error:
            self._failed = True
            data = b""
        self._at = start + len(data)
        return data

    def description_for(self, target: Store) -> Description:
        try:
            return description_for(target, self._store, self._key, self._version)
        except Error:
            return {}

    def close(self) -> None:
        """The next read starts afresh."""
        self._closing.close()
        self._reading = None
        self._failed = False


@dataclass
class ObjectRepair:
    """What was, or would be, done for one object at one site."""

    key: str
    site: str
    mended: Ranges = field(default_factory=list)
    lost: Ranges = field(default_factory=list)
    sources: set[str] = field(default_factory=set)
    written: bool = False
    of_tags: bool = False


class Job(NamedTuple):
    """One object to repair, and the sites and copy that can supply its blocks."""

    handle: Handle
    """The vault through its leader."""
    view: View
    sites: Sequence[SiteAccess]
    """Those that can be reached."""
    key: bytes
    entry: Entry
    copy: tuple[Store, str] | None
    """Where the user's own copy of the object lies."""
    seen: Mapping[int, ObjectInfo | None]
    """By site, the damaged object as it was before `view` was loaded. Nothing else is ever replaced."""
    dry_run: bool

    @property
    def name(self) -> str:
        return key_text(self.key)

    def blocks(self) -> BlockMap:
        return BlockMap(self.handle.record_files.extents(self.entry), self.view.roster.block_size)

    def is_sound(self, block: Block, data: bytes) -> bool:
        digest = table_anywhere(self.sites, self.handle, block.extent).digest(block.row)
        return block_digest(digest_key(block.extent.salt), data) == digest


def repair_object(job: Job, damaged: Sequence[SiteAccess]) -> list[ObjectRepair]:
    with ExitStack() as closing:
        candidates = list(_candidates(job))
        for candidate in candidates:
            closing.callback(candidate.close)
        tables = _rebuild_tables(job, candidates)
        if tables.lost or (tables.mended and job.dry_run):
            return [tables]
        if is_spread(job.view.roster):
            results = _repair_shards(job, damaged, candidates)
        else:  # the leader last, since its commit makes the mirrors copy what they still lack
            ordered = sorted(damaged, key=lambda site: site.handle is job.handle)
            results = [_repair_plain(job, site, candidates) for site in ordered]
    return [found for found in (tables, *results) if found.written or found.mended or found.lost]


def _candidates(job: Job) -> Iterator[Candidate]:
    plain = () if is_spread(job.view.roster) else job.sites
    yield from (Candidate(site.name, site.store, job.name) for site in plain)
    if job.copy:
        yield Candidate(job.copy[0].place, *job.copy)
    for site in plain:
        try:
            versions = list(islice((info for info in site.store.versions(job.name) if info.version), _VERSIONS_AT_MOST))
        except Error:
            continue  # listing versions takes a right that few have
        yield from (Candidate(f"{site.name}, version {v.version}", site.store, job.name, v.version) for v in versions)


def _rebuild_tables(job: Job, candidates: Sequence[Candidate]) -> ObjectRepair:
    """Only a segment that is still there whole can be verified without its table."""
    result = ObjectRepair(job.name, job.handle.place, of_tags=True)
    blocks = job.blocks()
    for extent, start in zip(blocks.extents, blocks.starts, strict=False):
        span = (start, start + extent.run.size)
        try:
            table_anywhere(job.sites, job.handle, extent)
        except RecordsDamaged:
            whole = extent.run.blocks == extent.segment_blocks
            offers = [_read_all(candidate, blocks, span) for candidate in candidates] if whole else []
            offers += [_dealt_rows(job, extent)] if is_spread(job.view.roster) else []
            table = next(filter(None, (rebuilt_table(job.handle, job.view, extent, rows) for rows in offers)), None)
            (result.mended if table else result.lost).append(span)
            if table is not None:
                result.sources.add("tags made again from verified data")
                for site in () if job.dry_run else job.sites:
                    site.handle.record_files.put_table(extent.run.segment, table)
    return result


def _read_all(candidate: Candidate, blocks: BlockMap, span: tuple[int, int]) -> Iterator[bytes]:
    return (candidate.read(block.start, block.end) for block in blocks.blocks(*span))


def _dealt_rows(job: Job, extent: Extent) -> Iterator[bytes]:
    """A spread segment's rows as the sites hold them; not yet verified."""
    stripes = Stripes.under(job.view.roster, extent)
    rows = dict[int, bytes]()
    placed = stripes.placed(placement_of(job.handle))
    for site in job.sites:
        rows |= _rows_in(_shard_at(site, stripes, placed[site.number]), stripes, placed[site.number])
    yield from (rows.get(row, b"") for row in range(extent.segment_blocks))


def _shard_at(site: SiteAccess, stripes: Stripes, held: Sequence[int]) -> bytes:
    try:
        with site.store.read(paths.shard(stripes.segment)) as reading:
            return reading.read(SHARD_HEADER + len(held) * stripes.block_size)
    except (NotFound, Unreadable):
        return b""


def _rows_in(shard: bytes, stripes: Stripes, held: Sequence[int]) -> dict[int, bytes]:
    return {row: shard[at : at + stripes.length(row)] for row, at in stripes.offsets(held).items()}


def _first_sound(job: Job, block: Block, candidates: Sequence[Candidate]) -> tuple[Candidate, bytes] | None:
    offers = ((candidate, candidate.read(block.start, block.end)) for candidate in candidates)
    return next(((candidate, data) for candidate, data in offers if job.is_sound(block, data)), None)


def _repair_plain(job: Job, site: SiteAccess, candidates: Sequence[Candidate]) -> ObjectRepair:
    result = ObjectRepair(job.name, site.name)
    info = job.seen[site.number]
    ordered = sorted(candidates, key=lambda candidate: candidate.label != site.name)
    for candidate in ordered:
        candidate.close()  # another site's copy may have just been repaired
    givers: dict[Candidate, None] = {}
    for block in job.blocks().blocks():
        found = _first_sound(job, block, ordered)
        givers |= {found[0]: None} if found else {}
        if found is None or found[0] is not ordered[0]:
            (result.mended if found else result.lost).append((block.start, block.end))
    result.mended = merged(result.mended)
    result.lost = merged(result.lost)
    same_size = info is not None and info.size == job.entry.size
    if result.lost and not (result.mended and same_size and ordered[0] in givers):
        result.mended = []  # with no sound whole to write, what is there stays: it may be someone's only copy
    elif result.mended or not same_size:
        result.written = True
        result.sources = {giver.label for giver in givers if giver is not ordered[0]}
        if not job.dry_run:
            _rewrite(job, site, ordered, whole=not result.lost)
    return result


def _rewrite(job: Job, site: SiteAccess, candidates: Sequence[Candidate], whole: bool) -> None:
    """A block that no candidate has keeps the bytes that it had.

    Only a whole object at the leader is committed. A new ETag in the log would hide what is left from every sweep.
    """
    handle = job.handle
    info = job.seen[site.number]
    logged = whole and site.handle is handle and not handle.replicas.stands_in
    write = Write(handle, job.name, "repair", max_age=0) if logged else None
    if write:
        write.view = job.view  # so that nothing is signed if the object has been written since
        write.encoding = encoding_of(job.entry)
    upload = _upload(job, site, candidates)

    def is_current() -> bool:
        tracked = handle.log.lookup(job.key)[1]
        return tracked is not None and tracked.entry.salt == job.entry.salt

    def complete(_: object = None) -> ObjectInfo:
        current = is_current()
        now = stat(site.handle, job.key)
        if not current or (now and now.etag) != (info and info.etag):
            raise Contested(f"{job.name!r} was written during its repair, and is left as it is", job.name)
        return upload.complete()

    try:
        for block in job.blocks().blocks():
            found = _first_sound(job, block, candidates)
            data = found[1] if found else b"" if whole else candidates[0].read(block.start, block.end)
            if len(data) != block.end - block.start:
                raise Contested(f"a source of {job.name!r} changed during its repair: run it again", job.name)
            upload.write(data)
        upload.flush()
        if write:  # whether they were stored or not, these bytes need no record but the one in the log
            write.publish(handle.record_files.extents(job.entry), complete, refused=lambda _: True)
            return
        with site.store.lock(job.name):
            complete()
    finally:
        upload.abort()
    if site.handle is not handle and not handle.replicas.stands_in and not is_current():
        replicate.recopy(handle, site, job.key)  # a newer copy may have come just before this one


def _upload(job: Job, site: SiteAccess, candidates: Sequence[Candidate]) -> Upload:
    """A damaged object keeps its metadata, and a lost one gets that of the first candidate to have any."""
    if info := job.seen[site.number]:
        return site.store.upload(job.name, job.entry.size, info)
    description = next(filter(None, (candidate.description_for(site.store) for candidate in candidates)), None)
    return upload_as(site.store, job.name, job.entry.size, description or {}, if_absent=True)


def _repair_shards(job: Job, damaged: Sequence[SiteAccess], candidates: Sequence[Candidate]) -> list[ObjectRepair]:
    results = [ObjectRepair(job.name, site.name) for site in damaged]
    segments: dict[bytes, list[Extent]] = {}
    for extent in job.handle.record_files.extents(job.entry):
        segments.setdefault(extent.run.segment, []).append(extent)
    placed: dict[bytes, dict[int, Block]] = {segment: {} for segment in segments}
    for block in job.blocks().blocks():
        placed[block.extent.run.segment][block.row] = block
    for segment, extents in segments.items():
        reader = SegmentReader(
            job.handle, job.view.roster, extents[0], partial(_spare, job, placed[segment], candidates)
        )
        live = {row for extent in extents for row in rows_of(extent)}
        for site, result in zip(damaged, results, strict=True):
            _repair_shard(job, reader, extents[0], site, live, placed[segment], result)
    for result in results:
        result.mended = merged(result.mended)
        result.lost = merged(result.lost)
    return results


def _spare(job: Job, blocks: dict[int, Block], candidates: Sequence[Candidate], row: int) -> bytes | None:
    found = _first_sound(job, blocks[row], candidates) if row in blocks else None
    return found[1] if found else None


def _repair_shard(
    job: Job,
    reader: SegmentReader,
    extent: Extent,
    site: SiteAccess,
    live: set[int],
    blocks: dict[int, Block],
    result: ObjectRepair,
) -> None:
    held = reader.placed[site.number]
    stripes = reader.stripes
    old = _shard_at(site, stripes, held)
    rows = _rows_in(old, stripes, held)
    bad = {row for row in held if not reader.is_sound(row, rows[row])}
    found = reader.rows(bad)  # also those that this object has dropped, which a copy of it may not have
    for row in bad & blocks.keys():
        (result.mended if row in found else result.lost).append((blocks[row].start, blocks[row].end))
    if found or (not old.startswith(shard_header(extent.salt, site.number, held)) and (old or live.isdisjoint(bad))):
        result.written = True
        result.sources.add("the other sites" + (" and the copy" if job.copy else ""))
        if not job.dry_run:
            kept = {row: data.ljust(stripes.length(row), b"\0") for row, data in rows.items()}
            put_shard(site, stripes.segment, extent.salt, kept | found)
