"""Where an object's blocks lie, and the check of bytes against their digests."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain, groupby
from typing import NamedTuple

from pdpstore.errors import IntegrityError
from pdpstore.log.record_files import RecordFiles
from pdpstore.records import digest_files
from pdpstore.records.entries import Extent
from pdpstore.records.tag_tables import DIGEST, block_digest, digest_key
from pdpstore.util.threads import parallel_map

_TABLES_AT_ONCE = 4
_BLOCKS_WORTH_A_DIGEST_FILE = 8
"""A shorter read fetches its segment's table, which is much smaller."""


class Block(NamedTuple):
    """One block of an object, with its byte range."""

    extent: Extent
    number: int
    """Counted from the start of the extent."""
    start: int
    end: int
    digest: bytes = b""
    """Its signed digest, if a download has looked it up. Otherwise the segment's table has it."""

    @property
    def row(self) -> int:
        """Its index in its segment."""
        return self.extent.run.first + self.number

    def cut(self, data: bytes, start: int, end: int | None) -> bytes:
        """The part of this block's data that lies in a range of the object."""
        return data[max(start - self.start, 0) : None if end is None else end - self.start]


class BlockMap:
    """The data blocks of one object."""

    def __init__(self, extents: Sequence[Extent], block_size: int) -> None:
        self.extents = [extent for extent in extents if not extent.run.parity]
        self.block_size = block_size
        self.starts = list(accumulate((extent.run.size for extent in self.extents), initial=0))
        self.size = self.starts[-1]

    def block_at(self, offset: int) -> Block:
        at = bisect_right(self.starts, offset) - 1
        return self._block(at, (offset - self.starts[at]) // self.block_size)

    def _block(self, at: int, number: int) -> Block:
        extent = self.extents[at]
        start = self.starts[at] + number * self.block_size
        return Block(extent, number, start, start + extent.run.block_length(number, self.block_size))

    def cover(self, start: int, end: int | None) -> tuple[int, int]:
        """The smallest range of whole blocks that holds these bytes."""
        end = self.size if end is None else min(end, self.size)
        return (self.block_at(start).start, self.block_at(end - 1).end) if start < end else (0, 0)

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Block]:
        offset, end = self.cover(start, end)
        while offset < end:
            block = self.block_at(offset)
            offset = block.end
            yield block

    def batches_to_download(self, record_files: RecordFiles, start: int, end: int | None) -> Iterator[Iterator[Block]]:
        """As `blocks`, with their digests. Only going on to the next batch may wait for a record.

        Other threads fetch any tag tables that are needed next.
        """
        first, last = self.cover(start, end)
        spanned = range(bisect_right(self.starts, first) - 1, bisect_left(self.starts, last))
        is_long = last - first >= _BLOCKS_WORTH_A_DIGEST_FILE * self.block_size
        group_of = {at: group for group in digest_files.groups(self.extents) for at in group} if is_long else {}
        width = min(record_files.width, _TABLES_AT_ONCE)
        for group, stretch in groupby(spanned, group_of.get):
            indexes = list(stretch)
            known = record_files.grouped_digests(self.extents, group, spanned) if group else {}
            tables = parallel_map(record_files.table, [self.extents[at] for at in indexes if at not in known], width)
            for is_known, run in groupby(indexes, known.__contains__):
                if is_known:
                    extents = [self._with_digests(at, first, last, partial(_digest_in, known[at])) for at in run]
                    yield chain.from_iterable(extents)
                else:
                    yield from (self._with_digests(at, first, last, next(tables).digest) for at in run)

    def _with_digests(self, at: int, first: int, last: int, digest_of: Callable[[int], bytes]) -> Iterator[Block]:
        """The blocks of one extent that lie between two block boundaries."""
        extent = self.extents[at]
        start = max(first, self.starts[at])
        number = (start - self.starts[at]) // self.block_size
        while start < min(last, self.starts[at + 1]):
            end = start + extent.run.block_length(number, self.block_size)
            yield Block(extent, number, start, end, digest_of(extent.run.first + number))
            start = end
            number += 1


def _digest_in(digests: bytes, row: int) -> bytes:
    return digests[row * DIGEST : (row + 1) * DIGEST]


def is_sound(record_files: RecordFiles, block: Block, data: bytes | memoryview) -> bool:
    signed = block.digest or record_files.table(block.extent).digest(block.row)
    return block_digest(digest_key(block.extent.salt), data) == signed


def verified(
    record_files: RecordFiles, key: str, blocks: Iterator[Block], read: Callable[[int], bytes]
) -> Iterator[tuple[Block, bytes]]:
    """Blocks from a stream, each handed on only once it matches its signed digest."""
    for block in blocks:
        data = read(block.end - block.start)
        if not is_sound(record_files, block, data):
            raise corruption(key, [(block.start, block.end)])
        yield block, data


def corruption(key: str, ranges: Sequence[tuple[int, int]]) -> IntegrityError:
    start, end = ranges[0]
    return IntegrityError(
        f"bytes {start:,} to {end:,} of {key!r} are not what was stored: restore it from a copy", key, ranges
    )
