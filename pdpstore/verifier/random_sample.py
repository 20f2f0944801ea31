"""The fresh random sample. Its caller chooses how many blocks to draw and when to ask, but never which blocks."""

from collections.abc import Sequence

from pdpstore.scheme.sampling import draw
from pdpstore.util.ranges import Spans, merged
from pdpstore.verifier import size_sample
from pdpstore.verifier.challenger import Challenger
from pdpstore.verifier.plan import ANY_SIZE, Plan


class Sample:
    """A uniform sample of at least `size` blocks, and the `extra` ranks by which it also covers bytes and objects."""

    def __init__(self, challenger: Challenger, plan: Plan, size: int) -> None:
        self._challenger = challenger
        self._plan = plan
        self.size = size
        self._blocks = challenger.population.blocks
        self._unasked: set[int] = set()
        self.drawn: dict[int, bytes] = {}
        """The key at each rank of the uniform sample that has been asked for."""
        self._objects: dict[bytes, range] = {}
        """The ranks of each of those objects."""
        located = challenger.located
        needs_extra = size < self._blocks and plan.blocks is None and plan.by_size
        extra = size_sample.extra_ranks(challenger, size, plan) if needs_extra else None
        self.extra = frozenset(extra or ())
        self.by_size = extra is not None
        self.has_located = self.by_size and challenger.located > located
        self.uncovered = size_sample.lacking(challenger, size, plan) if needs_extra and extra is None else []
        """The measures that the sample does not cover, because the prover cannot locate their draws."""

    def draw(self, count: int) -> list[int]:
        """Fresh ranks, each of which must then be asked for. They avoid the objects that have left the audit."""
        holes = self._taken()[::-1]
        left = self._blocks - sum(end - start for start, end in holes)
        ranks = []
        skipped = 0
        for rank in draw(self._challenger.chance.seed(), left, count):
            while holes and holes[-1][0] <= rank + skipped:
                start, end = holes.pop()
                skipped += end - start
            ranks.append(rank + skipped)
        self._unasked.update(ranks)
        return ranks

    def ask(self, count: int = 0, ranks: Sequence[int] = ()) -> None:
        """Ask for `count` blocks that the challenge's seed draws, or for given ranks. Only drawn ranks count."""
        for rank, (listing, block) in self._challenger.challenge(count, ranks).items():
            if not ranks or rank in self._unasked:
                self._unasked.discard(rank)
                self.drawn[rank] = listing.key
                self._objects[listing.key] = range(rank - block, rank - block + listing.shape.blocks)

    def is_done(self) -> bool:
        if self._unasked or self._challenger.ledger.unasked([(rank, rank + 1) for rank in self.extra]):
            return False
        kept = self.kept()
        return self.is_exhausted() or (kept >= self.size and self._plan.is_met_by(kept, self.population()))

    def is_exhausted(self) -> bool:
        return sum(end - start for start, end in self._taken()) == self._blocks

    def population(self) -> int:
        """How many blocks are left is unknown once some have gone, and fewer blocks can need a larger sample."""
        return ANY_SIZE if self._challenger.ledger.gone else self._blocks

    def kept(self) -> int:
        """The drawn blocks of objects that are still part of the audit."""
        ledger = self._challenger.ledger
        return min(sum(key not in ledger.gone for key in self.drawn.values()), ledger.held + ledger.given_up)

    def _taken(self) -> Spans:
        gone = [self._objects[key] for key in self._challenger.ledger.gone if key in self._objects]
        return merged([*((span.start, span.stop) for span in gone), *((rank, rank + 1) for rank in self.drawn)])
