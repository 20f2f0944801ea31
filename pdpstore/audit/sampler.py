"""Taking the sample within a budget, drawing again for blocks that left it, and the confidence that it earns."""

from collections.abc import Sequence
from dataclasses import replace

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.budget import Budget
from pdpstore.audit.options import AuditOptions
from pdpstore.errors import LimitError
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS
from pdpstore.records.codec import hashed
from pdpstore.scheme.sampling import confidence_of
from pdpstore.verifier import size_sample
from pdpstore.verifier.open_findings import Lap
from pdpstore.verifier.plan import MAX_SAMPLE
from pdpstore.verifier.verification import Verification

MAX_REDRAWS = 8


class Sampler:
    """`begin`, then `finish`. `closing` is the finished walk of a resumed full audit, which ends with a sample."""

    def __init__(
        self, verification: Verification[Auditor], options: AuditOptions, budget: Budget, closing: Lap | None = None
    ) -> None:
        self._auditor = verification.first
        self._options = replace(options, full=False) if closing else options
        self._budget = budget
        size = self._options.sample_size(self._auditor.population.blocks)
        if size > MAX_SAMPLE:
            raise LimitError(f"a sample has at most {MAX_SAMPLE:,} blocks, and this needs {size:,}: audit with --full")
        self.sample = verification.new_sample(size, closing)
        self.over_budget = False

    def begin(self) -> None:
        """The last challenge is left unsettled, for a batch to check."""
        sample = self.sample
        is_partial = 0 < sample.size < self._auditor.population.blocks
        if is_partial and not sample.extra and sample.size <= self._budget.room():
            self._budget.plan(sample.size)
            sample.ask(count=sample.size)
            self._budget.spend(sample.size)
            return
        uniform = sample.draw(sample.size)
        extra = sorted(sample.extra.difference(uniform))
        self._budget.plan(sample.size + len(extra))
        self._ask_for(uniform, extra)

    def finish(self) -> None:
        """For blocks that were excused or archived, others from the objects that were not."""
        sample = self.sample
        self._budget.settle()
        for _ in range(MAX_REDRAWS):
            if self.over_budget or self.is_complete():
                return
            count = self._shortfall()
            if self._auditor.ledger.set_aside:  # much of the vault may be archived
                count = min(count * len(sample.drawn) // max(1, sample.kept()), max(count, MAX_CHALLENGE_BLOCKS))
            self._ask_for(sample.draw(count))
            self._budget.settle()

    def is_complete(self) -> bool:
        return self._shortfall() <= 0 or self.sample.is_exhausted()

    def has_asked_for_all(self) -> bool:
        """A sample is exhausted sooner, since it draws no more from an object that is edited meanwhile."""
        return len(self.sample.drawn) == self._auditor.population.blocks

    def _shortfall(self) -> int:
        return max(self.sample.size, self._options.sample_size(self.sample.population())) - self.sample.kept()

    def _ask_for(self, uniform: list[int], extra: Sequence[int] = ()) -> None:
        """`extra` come last, because they do not count towards the confidence by blocks."""
        if len(uniform) + len(extra) > self._budget.room():
            # Shuffled, so that what a budget leaves is a fair sample too.
            seed = self._auditor.chance.seed()
            uniform.sort(key=lambda rank: hashed(b"sample order", seed + rank.to_bytes(8)))
        ranks = [*uniform, *extra]
        done = 0
        while done < len(ranks):
            if done:
                self._budget.settle()
            some = sorted(ranks[done : done + self._budget.room()])
            if not some:
                self.over_budget = True
                return
            self.sample.ask(ranks=some)
            self._budget.spend(len(some))
            done += len(some)

    def confidence(self) -> float:
        """What the sample has earned, if the host has answered for each of its blocks."""
        options = self._options
        if options.blocks is None and self.is_complete():
            return 1.0 if options.full else options.confidence
        if self.has_asked_for_all():
            return 1.0
        reached = confidence_of(self.sample.population(), self.sample.kept(), options.damage)
        return reached if options.blocks else min(reached, options.confidence)

    def confidence_by(self, blocks: float) -> dict[str, float | None]:
        """The chance of detecting damage to the stated share of each measure; None where nothing is claimed."""
        sample = self.sample
        by: dict[str, float | None] = {"blocks": blocks, **dict.fromkeys(size_sample.MEASURES)}
        if blocks and (self.has_asked_for_all() or (sample.by_size and sample.is_done())):
            return dict.fromkeys(by, blocks)
        if blocks:
            reached = size_sample.reached_by_blocks(self._auditor, sample.kept(), self._options.damage)
            by |= {name: min(blocks, chance) for name, chance in reached.items() if name not in sample.uncovered}
        return by
