"""The fresh random sample: drawing it, drawing again for blocks that left it, and the confidence that it earns."""

from collections.abc import Sequence
from typing import Protocol

from pdpstore.errors import LimitError
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS
from pdpstore.protocol.sampled_blocks import Pick
from pdpstore.records.codec import hashed
from pdpstore.scheme.sampling import confidence_of, draw
from pdpstore.util.ranges import merged
from pdpstore.verifier import size_sample
from pdpstore.verifier.challenger import Challenger
from pdpstore.verifier.plan import ANY_SIZE, MAX_SAMPLE, Plan

MAX_REDRAWS = 8


class Pace(Protocol):
    """An audit's budget. It can stop a sample short, but it has no say in which blocks are drawn."""

    def plan(self, blocks: int) -> None: ...
    def room(self) -> int: ...
    def spend(self, blocks: int) -> None: ...
    def settle(self) -> None: ...


class Sample:
    """The random sample of one audit."""

    def __init__(self, pace: Pace, challenger: Challenger, plan: Plan) -> None:
        self._pace = pace
        self._challenger = challenger
        self._plan = plan
        self._blocks = challenger.population.blocks
        self._drawn: dict[int, bytes] = {}
        self._objects: dict[bytes, range] = {}
        """The ranks of each object that was met."""
        self.over_budget = False
        self.needed = 0
        """How many blocks the sample was planned to have."""
        self.uncovered: list[str] = []
        """The measures that the sample does not cover, because the prover cannot locate their draws."""
        self.has_located = False
        self._by_size = False

    def begin(self) -> None:
        """The last challenge is left unsettled, for a batch to check."""
        wanted = self._plan.sample_size(self._blocks)
        if wanted > MAX_SAMPLE:
            raise LimitError(
                f"a sample has at most {MAX_SAMPLE:,} blocks, and this needs {wanted:,}: audit with --full"
            )
        self.needed = wanted
        extra = self._extra_ranks(wanted)
        if extra:
            uniform = self._fresh_ranks(wanted)
            extra.difference_update(uniform)
            self.needed += len(extra)
            self._pace.plan(self.needed)
            self._ask_for(uniform, sorted(extra))
            return
        self._pace.plan(wanted)
        if 0 < wanted < self._blocks and wanted <= self._pace.room():
            self._note(self._ask(count=wanted))
        else:
            self._ask_for(self._fresh_ranks(wanted))

    def _extra_ranks(self, wanted: int) -> set[int]:
        plan = self._plan
        if wanted >= self._blocks or plan.blocks is not None or not plan.by_size:
            return set()
        located = self._challenger.located
        extra = size_sample.extra_ranks(self._challenger, wanted, plan)
        self._by_size = extra is not None
        self.has_located = self._by_size and self._challenger.located > located
        if extra is None:
            self.uncovered = size_sample.lacking(self._challenger, wanted, plan)
        return extra or set()

    def finish(self) -> None:
        """For blocks that were excused or archived, others from the objects that were not."""
        self._pace.settle()
        for _ in range(MAX_REDRAWS):
            if self.over_budget or self.is_complete():
                return
            count = self._wanted() - self._kept()
            if self._challenger.ledger.set_aside:  # much of the vault may be archived
                count = min(count * len(self._drawn) // max(1, self._kept()), max(count, MAX_CHALLENGE_BLOCKS))
            self._ask_for(self._fresh_ranks(count))
            self._pace.settle()

    def is_done(self) -> bool:
        return self.is_complete() and not self.over_budget

    def is_complete(self) -> bool:
        return self._kept() >= self._wanted() or self.is_whole()

    def is_whole(self) -> bool:
        return sum(end - start for start, end in self._taken()) == self._blocks

    def confidence(self) -> float:
        """What the sample has earned, if the host has answered for each of its blocks."""
        plan = self._plan
        if plan.blocks is None and self.is_complete():
            return 1.0 if plan.full else plan.confidence
        if self.is_whole():
            return 1.0
        reached = confidence_of(self._population(), self._kept(), plan.damage)
        return reached if plan.blocks else min(reached, plan.confidence)

    def confidence_by(self, blocks: float) -> dict[str, float | None]:
        """The chance of detecting damage to the stated share of each measure; None where nothing is claimed."""
        by: dict[str, float | None] = {"blocks": blocks, **dict.fromkeys(size_sample.MEASURES)}
        if blocks and (self.is_whole() or (self._by_size and self.is_done())):
            return dict.fromkeys(by, blocks)
        if blocks:
            reached = size_sample.reached_by_blocks(self._challenger, self._kept(), self._plan.damage)
            by |= {name: min(blocks, chance) for name, chance in reached.items() if name not in self.uncovered}
        return by

    def _population(self) -> int:
        """How many blocks are left is unknown once some have gone, and fewer blocks can need a larger sample."""
        return ANY_SIZE if self._challenger.ledger.gone else self._blocks

    def _wanted(self) -> int:
        return self._plan.sample_size(self._population())

    def _kept(self) -> int:
        """The drawn blocks of objects that are still part of the audit."""
        ledger = self._challenger.ledger
        kept = sum(key not in ledger.gone for key in self._drawn.values())
        return min(kept, ledger.held + ledger.given_up)

    def _ask_for(self, ranks: list[int], extra: Sequence[int] = ()) -> None:
        """`extra` are not uniform, so they come last and do not count towards the confidence by blocks."""
        if len(ranks) + len(extra) > self._pace.room():
            # Shuffled, so that what a budget leaves is a fair sample too.
            seed = self._challenger.chance.seed()
            ranks.sort(key=lambda rank: hashed(b"sample order", seed + rank.to_bytes(8)))
        uniform = set(ranks)
        ranks = [*ranks, *extra]
        done = 0
        while done < len(ranks):
            if done:
                self._pace.settle()
            room = self._pace.room()
            if not room:
                self.over_budget = True
                return
            picks = self._ask(ranks=sorted(ranks[done : done + room]))
            self._note({rank: pick for rank, pick in picks.items() if rank in uniform})
            done += room

    def _ask(self, count: int = 0, ranks: Sequence[int] = ()) -> dict[int, Pick]:
        picks = self._challenger.challenge(count, ranks)
        self._pace.spend(len(picks))
        return picks

    def _note(self, picks: dict[int, Pick]) -> None:
        for rank, (listing, block) in picks.items():
            self._drawn[rank] = listing.key
            self._objects[listing.key] = range(rank - block, rank - block + listing.shape.blocks)

    def _taken(self) -> list[tuple[int, int]]:
        gone = [self._objects[key] for key in self._challenger.ledger.gone if key in self._objects]
        return merged([*((span.start, span.stop) for span in gone), *((rank, rank + 1) for rank in self._drawn)])

    def _fresh_ranks(self, count: int) -> list[int]:
        holes = self._taken()[::-1]
        left = self._blocks - sum(end - start for start, end in holes)
        ranks = []
        skipped = 0
        for rank in draw(self._challenger.chance.seed(), left, count):
            while holes and holes[-1][0] <= rank + skipped:
                start, end = holes.pop()
                skipped += end - start
            ranks.append(rank + skipped)
        return ranks
