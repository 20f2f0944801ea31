"""Which blocks an edit tags anew, and which extents it keeps. No I/O."""

from collections.abc import Iterator
from itertools import product

from msgspec import structs

from pdpstore.records.commit_files import Span
from pdpstore.records.entries import Extent
from pdpstore.vault.block_map import BlockMap

SMALL_EDIT_BLOCKS = 3


def window(blocks: BlockMap, span: Span) -> tuple[int, int]:
    """The old blocks that an edit replaces: those that it cuts, and neighbours that then fit into fewer blocks.

    This is what keeps short blocks from piling up. An edit that adds no more than a block tags at most three.
    """
    starts = _edges_before(blocks, span.at)
    ends = _edges_after(blocks, span.at + span.removed)

    def tagged(left: int, right: int) -> int:
        return -(-(ends[right] - starts[left] - span.removed + span.added) // blocks.block_size)

    most = SMALL_EDIT_BLOCKS if span.added <= blocks.block_size else tagged(0, 0) + 1
    allowed = (reach for reach in product(range(len(starts)), range(len(ends))) if tagged(*reach) <= most)
    left, right = min(allowed, key=lambda reach: (tagged(*reach) - sum(reach), tagged(*reach)))
    return starts[left], ends[right]


def _edges_before(blocks: BlockMap, offset: int) -> list[int]:
    edges = [blocks.block_at(offset).start if offset < blocks.size else offset]
    while edges[-1] and len(edges) <= SMALL_EDIT_BLOCKS:
        edges.append(blocks.block_at(edges[-1] - 1).start)
    return edges


def _edges_after(blocks: BlockMap, offset: int) -> list[int]:
    edges = [blocks.block_at(offset - 1).end if offset else 0]
    while edges[-1] < blocks.size and len(edges) <= SMALL_EDIT_BLOCKS:
        edges.append(blocks.block_at(edges[-1]).end)
    return edges


def extents_within(blocks: BlockMap, start: int, end: int) -> Iterator[Extent]:
    """The extents that hold a range which begins and ends at the edges of blocks."""
    for extent, offset in zip(blocks.extents, blocks.starts, strict=False):
        run = extent.run
        first = max(start - offset, 0)
        last = min(end - offset, run.size)
        if last - first == run.size:
            yield extent
        elif first < last:
            skipped = first // blocks.block_size
            count = -(-(last - first) // blocks.block_size)
            kept = structs.replace(run, first=run.first + skipped, blocks=count, size=last - first)
            yield structs.replace(extent, run=kept)
