"""From a challenge to named blocks, and to the statements that their proofs must satisfy.

Both sides run this: the auditor on what it is sent, and the prover on what it is about to send.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from pdpstore.errors import RecordsDamaged, UsageError
from pdpstore.protocol.block_ranks import Population
from pdpstore.protocol.messages import Challenge, Declarations, Spot
from pdpstore.records import merkle_tree
from pdpstore.records.codec import encode, hashed
from pdpstore.records.listings import Listing, Run, parse_listing, parse_run
from pdpstore.records.merkle_tree import Placed, Step
from pdpstore.records.trust import State
from pdpstore.scheme.sampling import draw
from pdpstore.scheme.verify import Item, Statement


class Pick(NamedTuple):
    """The `block`-th block of a write."""

    listing: Listing
    block: int

    def spot(self) -> Spot:
        return Spot(self.listing.key, self.listing.attempt, self.block)


class SampledBlock(NamedTuple):
    """A pick whose path in the SMHT has been verified."""

    position: int
    """In the sample."""
    pick: Pick
    extent: int
    run: Run
    number: int
    """Counted from the start of the run."""
    name: bytes
    start: int
    end: int

    @property
    def key(self) -> bytes:
        return self.pick.listing.key

    @property
    def row(self) -> int:
        """The block's index in its segment."""
        return self.run.first + self.number


def ranks_of(challenge: Challenge, population: Population) -> Sequence[int]:
    if challenge.count > population.blocks or any(rank >= population.blocks for rank in challenge.ranks):
        raise UsageError("the challenge asks for blocks that the vault does not have")
    return challenge.ranks or draw(challenge.seed, population.blocks, challenge.count)


def picks_at(state: State, located: Sequence[tuple[Listing | None, int]], evidence: Sequence[Step]) -> list[Pick]:
    opened = merkle_tree.verify(state.checkpoint.catalogue, evidence, parse_listing)
    starts = [placed.blocks for placed in opened]
    picks = []
    for recent, rank in located:
        if recent is not None:
            picks.append(Pick(recent, rank))
            continue
        at = bisect_right(starts, rank) - 1
        if at < 0 or rank - starts[at] >= opened[at].leaf.shape.blocks or opened[at].leaf.key in state.recent:
            raise RecordsDamaged("the prover did not show the catalogue entry of a sampled block")
        picks.append(Pick(opened[at].leaf, rank - starts[at]))
    return picks


def by_write(spots: Iterable[Spot]) -> dict[tuple[bytes, bytes], list[int]]:
    """Positions in the sample by key and attempt, in the order of `Response.shapes`."""
    writes: dict[tuple[bytes, bytes], list[int]] = {}
    for position, spot in enumerate(spots):
        writes.setdefault((spot.key, spot.attempt), []).append(position)
    return writes


def targets_of(state: State, picks: Mapping[int, Pick], shape: Sequence[Step]) -> list[SampledBlock]:
    """The blocks that picks of one write lead to."""
    opened = merkle_tree.verify(next(iter(picks.values())).listing.shape, shape, parse_run)
    starts = [placed.blocks for placed in opened]
    targets = []
    for position, pick in picks.items():
        at = bisect_right(starts, pick.block) - 1
        if at < 0 or pick.block - starts[at] >= opened[at].leaf.blocks:
            raise RecordsDamaged("the prover did not show the extent of a sampled block")
        targets.append(_target(state, position, pick, opened[at]))
    return targets


def _target(state: State, position: int, pick: Pick, placed: Placed[Run]) -> SampledBlock:
    run = placed.leaf
    number = pick.block - placed.blocks
    block_size = state.roster.block_size
    start = placed.size if run.parity else placed.size + number * block_size
    end = start if run.parity else start + run.block_length(number, block_size)
    name = run.block_name(state.vault, number, block_size)
    return SampledBlock(position, pick, placed.leaves, run, number, name, start, end)


def by_basis(targets: Iterable[SampledBlock]) -> list[list[SampledBlock]]:
    groups: dict[int, list[SampledBlock]] = {}
    for target in sorted(targets, key=lambda target: target.position):
        groups.setdefault(target.run.basis, []).append(target)
    return [groups[basis] for basis in sorted(groups)]


def statement_for(
    state: State, challenge: Challenge, declared: Declarations, targets: Sequence[SampledBlock]
) -> Statement:
    """What one basis's proof is of. It binds the vault, the head, the challenge and the blocks left out."""
    keys = state.roster.tag_keys
    items = [Item(t.position, t.name, keys[state.tag_key_of(t.run)].public) for t in targets]
    context = hashed(b"audit", encode((challenge, declared)))
    return Statement(context, challenge.seed, state.roster.bases[targets[0].run.basis].public, items)
