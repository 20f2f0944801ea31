"""Where an object's blocks lie, and the check of bytes against their digests."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from pdpstore.errors import IntegrityError
from pdpstore.log.record_files import RecordFiles
from pdpstore.records.entries import Extent
from pdpstore.records.tag_tables import block_digest, digest_key
from pdpstore.util.threads import parallel_map

_TABLES_AT_ONCE = 4


class Block(NamedTuple):
    """One block of an object, with its byte range."""

    extent: Extent
    number: int
    """Counted from the start of the extent."""
    start: int
    end: int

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

    def blocks_with_tables(self, record_files: RecordFiles, start: int = 0, end: int | None = None) -> Iterator[Block]:
        """As `blocks`, while other threads fetch the tag tables that come next, so that no read waits for them."""
        first, last = self.cover(start, end)
        spanned = range(bisect_right(self.starts, first) - 1, bisect_left(self.starts, last))
        width = min(record_files.width, _TABLES_AT_ONCE)
        tables = parallel_map(lambda at: record_files.table(self.extents[at]), spanned, width)
        for at, _ in zip(spanned, tables, strict=True):
            yield from self.blocks(max(first, self.starts[at]), min(last, self.starts[at + 1]))


def is_sound(record_files: RecordFiles, block: Block, data: bytes | memoryview) -> bool:
    return block_digest(digest_key(block.extent.salt), data) == record_files.table(block.extent).digest(block.row)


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
