"""The extra blocks that make a sample detect damage by bytes and by objects, as well as by blocks.

Let a measure give block x the share q(x): its length over all bytes, or one over the objects and over its object's
blocks. A sample misses damage to the share r with a chance of at most 1 − c, if each block is missed with a chance of
at most exp(−λ·q(x)), where λ = −ln(1 − c)/r. The uniform sample of n among B blocks already gives each block the
exponent h = −ln(1 − n/B). So λ positions are drawn by the measure, and each is kept with the chance 1 − h/(λ·q(x)).
Where the measures agree, almost none is kept.
"""

import math
from collections.abc import Iterator

from pdpstore.errors import LimitError
from pdpstore.scheme.sampling import confidence_against, damaged_count
from pdpstore.verifier.challenger import Challenger
from pdpstore.verifier.plan import MAX_SAMPLE, ROUNDING, Plan

MEASURES = ("bytes", "objects")
_AT_ONCE = 2048
_COIN = 1 << 53


def reached_by_blocks(challenger: Challenger, checked: int, damage: float) -> dict[str, float]:
    """What a uniform sample alone achieves by each measure, if the damage lies in as few blocks as it can."""
    population = challenger.population
    fewest = {
        "bytes": math.ceil(damaged_count(population.size, damage) / challenger.state.roster.block_size),
        "objects": damaged_count(population.objects - population.unshown, damage),
    }
    return {name: confidence_against(population.blocks, checked, count) for name, count in fewest.items()}


def lacking(challenger: Challenger, checked: int, plan: Plan) -> list[str]:
    """The measures for which a uniform sample of this size is not enough."""
    reached = reached_by_blocks(challenger, checked, plan.damage)
    return [name for name in MEASURES if reached[name] < plan.confidence - ROUNDING]


def extra_ranks(challenger: Challenger, checked: int, plan: Plan) -> set[int] | None:
    """The ranks to add to a uniform sample of `checked` blocks. None if the prover is too old to locate them."""
    population = challenger.population
    chance = challenger.chance
    measures = lacking(challenger, checked, plan)
    if "objects" in measures and population.unshown:  # deleted objects could then take the draws of live ones
        return None
    rate = -math.log1p(-plan.confidence) / plan.damage
    if measures and rate > MAX_SAMPLE:
        raise LimitError(f"a sample has at most {MAX_SAMPLE:,} blocks", advice="audit with --full")
    covered = -math.log1p(-checked / population.blocks) / rate  # the share that the uniform sample provides for

    def draws(measure: str, total: int, largest_share: float) -> Iterator[tuple[int, float]]:
        """Positions, each with the share above which its block is kept. One that no block reaches needs no lookup."""
        for _ in range(math.ceil(rate) if measure in measures else 0):
            threshold = covered / (1 - chance.below(_COIN) / _COIN)
            if threshold < largest_share:
                yield chance.below(total), threshold

    offsets = list(draws("bytes", population.size, challenger.state.roster.block_size / population.size))
    objects = list(draws("objects", population.objects, 1 / population.objects))
    ranks = set()
    for first in range(0, max(len(offsets), len(objects)), _AT_ONCE):
        some_offsets = offsets[first : first + _AT_ONCE]
        some_objects = objects[first : first + _AT_ONCE]
        found = challenger.locate([at for at, _ in some_offsets], [at for at, _ in some_objects])
        if found is None:
            return None
        for (rank, length), (_, threshold) in zip(found[0], some_offsets, strict=True):
            if threshold < length / population.size:
                ranks.add(rank)
        for hit, (_, threshold) in zip(found[1], some_objects, strict=True):
            if hit.ranks and threshold < 1 / (population.objects * len(hit.ranks)):
                ranks.add(hit.ranks[chance.below(len(hit.ranks))])
    return ranks
