"""Tags for a copy that the store makes. Inside a vault whole blocks keep theirs, and only cut ones are read."""

from collections.abc import Iterator
from dataclasses import dataclass

from msgspec import structs

from pdpstore.dropin.described import confirm_description
from pdpstore.dropin.multipart import Tagged
from pdpstore.errors import NotFound
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.records.codec import key_bytes
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.roster import Roster
from pdpstore.store import ObjectInfo, Store
from pdpstore.vault import read
from pdpstore.vault.block_map import BlockMap
from pdpstore.vault.due_writes import due_writes, require_shown
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import block_map, raced
from pdpstore.vault.write import Write

Range = tuple[int, int | None]


@dataclass(frozen=True)
class Source:
    """The object that a server-side copy reads."""

    store: Store
    key: str
    version: str | None
    handle: Handle | None
    """Its vault, if it lies in one."""
    strict: bool = False

    def stat(self) -> ObjectInfo | None:
        try:
            return self.store.stat(self.key, self.version or "")
        except NotFound:
            return None


@dataclass(frozen=True)
class Copy:
    """A planned server-side copy, with the tags that the new object will have."""

    source: Source
    info: ObjectInfo
    """The source, as it was when the tags were chosen."""
    tagged: Tagged
    entry: Entry | None = None
    """The source's signed write, if it is tracked."""

    def source_is_unchanged(self) -> bool:
        now = self.source.stat()
        then = self.info
        return now is not None and _identity(now) == _identity(then)

    def was_made_from_source(self, etag: str, source_version: str) -> bool:
        """Whether the store copied the object that was tagged. Some stores ignore a condition on the source."""
        if source_version and self.info.version:
            return source_version == self.info.version
        if etag and etag == self.info.etag:
            return True
        write = self.tagged.write
        handle = write.handle
        log = write.handle.log
        # A copy onto itself has changed its own source, so only the log can tell of another writer.
        onto_itself = self.source.handle is handle and self.source.key == write.key
        if onto_itself and not log.touched(write.raw_key, write.view, log.view()):
            return True
        return self.source_is_unchanged()


def _identity(info: ObjectInfo) -> object:
    return info.etag, info.size, info.version, info.modified, info.metadata


def plan_copy(write: Write, source: Source, wanted: Range | None = None) -> Copy | None:
    """None where there is no such source. A range ends no later than the source does. May raise `Raced`."""
    due = due_writes(source.handle, key_bytes(source.key)) if source.handle and source.version is None else set()
    info = source.stat()
    found = read.confirm_object(source.handle, source.key, info, source.version) if source.handle else None
    if source.handle and found:
        require_shown(source.handle, key_bytes(source.key), due, found.entry)
    if info is None:
        return None
    start, end = wanted or (0, None)
    end = info.size if end is None else min(end, info.size)
    start = min(start, end)
    if found and found.entry is None and source.handle and not info.size:  # no read will follow to refuse it
        confirm_description(source.handle, source.key, info, source.version, source.strict)
    copy = Copy(source, info, Tagged(write), found.entry if found else None)
    # A pending write's bytes are read before they enter the log, under whichever key.
    must_be_read = found is None or found.rewritten or found.record is not None
    if found and found.entry and not must_be_read and source.handle and source.handle.vault == write.handle.vault:
        blocks = block_map(source.handle, found.view, found.entry)
        for first, extent in _shareable(blocks, write.view.roster, start, end):
            _tag_source(copy, start, first)
            copy.tagged.extents.append(extent)
            start = first + extent.run.size
    _tag_source(copy, start, end)
    return copy


def _shareable(blocks: BlockMap, roster: Roster, start: int, end: int) -> Iterator[tuple[int, Extent]]:
    """The runs of whole blocks inside a range that are under a present key, each with its offset."""
    size = blocks.block_size
    for offset, extent in zip(blocks.starts, blocks.extents, strict=False):
        run = extent.run
        first = max(0, -(-(start - offset) // size))
        last = run.blocks if offset + run.size <= end else (end - offset) // size
        if first < last and roster.accepts(run.basis, run.tag_key):
            length = min(last * size, run.size) - first * size
            kept = structs.replace(run, first=run.first + first, blocks=last - first, size=length)
            yield offset + first * size, structs.replace(extent, run=kept)


def _tag_source(copy: Copy, start: int, end: int) -> None:
    """A source in a vault is verified as it is read, so that a copy never turns damage into truth."""
    source = copy.source
    if start == end:
        return
    if source.handle is None:
        copy.tagged.tag_stored(source.store, copy.info, start, end)
        return
    with copy.tagged.tagging() as tagging:
        try:
            download = read.open_download(
                source.handle,
                source.key,
                start,
                end,
                strict=source.strict,
                max_age=WARM_SECONDS,
                version=source.version,
            )
        except NotFound:
            raise raced(source.key) from None
        with download:
            is_same_write = (download.entry and download.entry.attempt) == (copy.entry and copy.entry.attempt)
            if not is_same_write or (download.info.etag, download.info.size) != (copy.info.etag, copy.info.size):
                raise raced(source.key)
            for chunk in download:
                tagging.feed(chunk)
