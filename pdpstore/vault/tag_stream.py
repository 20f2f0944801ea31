"""Tagging a stream of bytes as it passes."""

import secrets
from collections.abc import Callable, Sequence

from pdpstore.errors import Error, LimitError, ignoring
from pdpstore.log.record_files import ExtentList, RecordFiles
from pdpstore.log.view import View
from pdpstore.records import digest_files, paths
from pdpstore.records.codec import encode
from pdpstore.records.entries import INLINE_EXTENTS, Entry, Extent, StoredApart
from pdpstore.records.listings import MAX_EXTENTS, Run, shape_of
from pdpstore.records.salts import new_salt
from pdpstore.records.tag_tables import Table, block_digest, digest_key
from pdpstore.scheme.block_names import block_name
from pdpstore.store import Bytes
from pdpstore.vault.handle import Handle


class Tagging:
    """Cuts what it is fed into fresh segments. Every attempt at a write needs one of its own."""

    def __init__(self, handle: Handle, view: View, keep: Callable[[bytes, Table], None] | None = None) -> None:
        self._vault = handle.vault
        self._record_files = handle.record_files
        self._block_size = view.roster.block_size
        self._writer = handle.writer(view)
        self._segments = handle.layout.segments(view.roster)
        self._full = self._segments.data_blocks
        self._keep = keep or handle.record_files.put_table
        self._extents: list[Extent] = []
        self._rest = bytearray()
        self.short_digests: dict[bytes, bytes] = {}
        """By segment, for digest files."""
        self._begin_segment()

    def _begin_segment(self) -> None:
        self.segment = secrets.token_bytes(16)
        self._salt = secrets.token_bytes(16)
        self._tags: list[bytes] = []
        self._digests: list[bytes] = []
        self._size = 0

    def feed(self, data: Bytes) -> None:
        view = memoryview(data).cast("B")
        size = self._block_size
        if self._rest:
            taken = size - len(self._rest)
            self._rest += view[:taken]
            view = view[taken:]
            if len(self._rest) == size:
                self._tag([bytes(self._rest)])
                self._rest.clear()
        while len(view) >= size:
            count = min(len(view) // size, self._full - len(self._tags))
            self._tag([view[at * size : (at + 1) * size] for at in range(count)])
            view = view[count * size :]
        self._rest += view

    def finish(self) -> list[Extent]:
        """Store the last table, and give the extents of all that was fed."""
        if self._rest:
            self._tag([bytes(self._rest)])
            self._rest.clear()
        if self._tags:
            self._end_segment()
        return self._segments.completed(self._extents)

    def discard(self) -> None:
        """Remove the tables of a write that will never be stored. What is left behind, `gc` takes."""
        discard_tables(self._record_files, self._extents)

    def _tag(self, blocks: Sequence[bytes | memoryview]) -> None:
        self._add_rows(blocks)
        self._size += sum(map(len, blocks))
        if len(self._tags) == self._full:
            self._end_segment()

    def _add_rows(self, blocks: Sequence[bytes | memoryview]) -> None:
        self._segments.add(len(self._tags), blocks)
        numbered = enumerate(blocks, len(self._tags))
        names = [block_name(self._vault, self._writer.basis, self.segment, at, len(block)) for at, block in numbered]
        key = digest_key(self._salt)
        self._tags += self._writer.tagger.tag(names, blocks)
        self._digests += [block_digest(key, block) for block in blocks]

    def _end_segment(self) -> None:
        _check_extent_count(len(self._extents) + 1)
        run = Run(self.segment, self._writer.basis, self._writer.tag_key, 0, len(self._tags), self._size)
        run = self._segments.close(run, self._salt, self._add_rows)
        table = Table.of(self._tags, self._digests)
        self._keep(self.segment, table)
        self._extents.append(Extent(run, len(table), self._salt, table.commitment(self._salt)))
        if digest_files.is_short(self._extents[-1]):
            self.short_digests[self.segment] = b"".join(self._digests)
        self._begin_segment()


def discard_tables(record_files: RecordFiles, extents: Sequence[Extent]) -> None:
    with ignoring(Error):
        for extent in extents:
            if extent.segment_blocks > 1:
                record_files.store.delete(paths.table(extent.run.segment))


def tagged(handle: Handle, view: View, data: Bytes) -> list[Extent]:
    tagging = Tagging(handle, view)
    tagging.feed(data)
    return tagging.finish()


def new_entry(
    record_files: RecordFiles, extents: Sequence[Extent], seen: int, encoding: str = "", is_copy: bool = False
) -> Entry:
    """An entry under a fresh salt, and so a fresh attempt id."""
    _check_extent_count(len(extents))
    salt = new_salt(encoding, is_copy)
    if len(extents) <= INLINE_EXTENTS:
        return Entry(salt, seen, tuple(extents))
    page = record_files.put_blob(encode(ExtentList(salt, tuple(extents))))
    return Entry(salt, seen, (), StoredApart(page, shape_of([extent.run for extent in extents])))


def _check_extent_count(count: int) -> None:
    if count > MAX_EXTENTS:
        raise LimitError(f"an object has at most {MAX_EXTENTS:,} extents: store it in a vault with larger blocks")
