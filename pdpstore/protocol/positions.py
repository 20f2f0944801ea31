"""From positions counted in bytes or in objects to the ranks of blocks, through verified Merkle paths."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from pdpstore.errors import RecordsDamaged
from pdpstore.protocol.block_ranks import Measure, Population
from pdpstore.records import merkle_tree
from pdpstore.records.listings import Listing, parse_listing, parse_run
from pdpstore.records.merkle_tree import Step
from pdpstore.records.trust import State


class Hit(NamedTuple):
    """The object that holds a position."""

    listing: Listing
    ranks: range
    offset: int
    """The position, counted from the object's start."""


def objects_at(
    state: State, population: Population, measure: Measure, positions: Sequence[int], evidence: Sequence[Step]
) -> list[Hit]:
    opened = merkle_tree.verify(state.checkpoint.catalogue, evidence, parse_listing)
    starts = [getattr(placed, measure) for placed in opened]
    hits = []
    for position in positions:
        recent, offset = population.locate(position, measure)
        if recent and (found := population.find(recent.key)):
            hits.append(Hit(*found, offset))
            continue
        at = bisect_right(starts, offset) - 1
        if at < 0 or offset - starts[at] >= getattr(opened[at].leaf.summary(), measure):
            raise RecordsDamaged("the prover did not show the catalogue entry at a sampled position")
        hits.append(Hit(opened[at].leaf, population.ranks_of(opened[at]), offset - starts[at]))
    return hits


def block_at(state: State, hit: Hit, shape: Sequence[Step]) -> tuple[int, int]:
    """The rank and the length of the block that holds a byte. An object of one extent needs no `shape`."""
    first = 0
    offset = hit.offset
    size = hit.listing.shape.size
    if hit.listing.shape.leaves > 1:
        extents = merkle_tree.verify(hit.listing.shape, shape, parse_run)
        placed = next((one for one in extents if 0 <= offset - one.size < one.leaf.summary().size), None)
        if placed is None:
            raise RecordsDamaged("the prover did not show the extent at a sampled position")
        first = placed.blocks
        offset -= placed.size
        size = placed.leaf.size
    block_size = state.roster.block_size
    number = offset // block_size
    if first + number >= len(hit.ranks):
        raise RecordsDamaged("an extent's bytes do not fit its count of blocks")
    return hit.ranks[first + number], min(block_size, size - number * block_size)
