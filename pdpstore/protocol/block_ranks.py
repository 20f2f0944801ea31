"""Numbering the live blocks in a scope. Prover and auditor derive the same ranks from the same evidence."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate

from pdpstore.errors import RecordsDamaged
from pdpstore.protocol.messages import Scope
from pdpstore.records import merkle_tree
from pdpstore.records.entries import Listing, parse_listing
from pdpstore.records.merkle_tree import Placed, Step
from pdpstore.records.trust import State


class Population:
    """The catalogue's live blocks come first, in key order; then those written since, in key order."""

    def __init__(self, state: State, scope: Scope, evidence: Sequence[Step]) -> None:
        self._root = state.checkpoint.catalogue
        self._overridden = state.recent
        self._opened = merkle_tree.verify(self._root, evidence, parse_listing)
        self._keys = [placed.leaf.key for placed in self._opened]
        self.objects = self.size = 0
        self._spans: list[tuple[int, int]] = []
        self.recent: list[Listing] = []
        written = sorted(key for key, listing in state.recent.items() if listing)
        for start, end in scope.ranges():
            self._add_range(state, start, end)
            inside = written[bisect_left(written, start) : None if end is None else bisect_left(written, end)]
            self.recent += filter(None, map(state.recent.get, inside))
        self.objects += len(self.recent)
        self.size += sum(listing.shape.size for listing in self.recent)
        counts = [*(end - start for start, end in self._spans), *(listing.shape.blocks for listing in self.recent)]
        self._starts = list(accumulate(counts, initial=0))
        self.catalogued = self._starts[len(self._spans)]
        """How many ranks lie in the catalogue."""
        self.blocks = self._starts[-1]

    def _add_range(self, state: State, start: bytes, end: bytes | None) -> None:
        first = self._before(start)
        last = self._before(end)
        self.objects += last.leaves - first.leaves
        self.size += last.size - first.size
        at = first.blocks
        for placed in self._opened[
            bisect_left(self._keys, start) : None if end is None else bisect_left(self._keys, end)
        ]:
            if placed.leaf.key in state.recent:
                self._spans.append((at, placed.blocks))
                at = placed.blocks + placed.leaf.shape.blocks
                self.objects -= 1
                self.size -= placed.leaf.shape.size
        self._spans.append((at, last.blocks))

    def _before(self, bound: bytes | None) -> Placed[None]:
        """The counts of all entries before a key. The two on either side must be shown to be neighbours."""
        root = self._root
        if bound == b"":
            return Placed(None, 0, 0, 0)
        at = len(self._keys) if bound is None else bisect_left(self._keys, bound)
        counts = self._opened[at][1:] if at < len(self._keys) else (root.leaves, root.blocks, root.size)
        if bound is not None and counts[0] != (self._opened[at - 1].leaves + 1 if at else 0):
            raise RecordsDamaged("the prover did not show where the scope begins and ends")
        return Placed(None, *counts)

    def locate(self, rank: int) -> tuple[Listing | None, int]:
        """A recent write and a block's index in it, or None and the block's rank in the catalogue."""
        at = bisect_right(self._starts, rank) - 1
        offset = rank - self._starts[at]
        if at < len(self._spans):
            return None, self._spans[at][0] + offset
        return self.recent[at - len(self._spans)], offset

    def find(self, key: bytes) -> tuple[Listing, range] | None:
        """An object and its ranks. Only for a key that the scope names or starts at: no other need have been shown."""
        at = bisect_left(self.recent, key, key=lambda listing: listing.key)
        if at < len(self.recent) and self.recent[at].key == key:
            return self.recent[at], range(*self._starts[len(self._spans) + at :][:2])
        at = bisect_left(self._keys, key)
        if self._keys[at : at + 1] != [key] or key in self._overridden:
            return None
        placed = self._opened[at]
        span = max(0, bisect_right(self._spans, placed.blocks, key=lambda span: span[0]) - 1)
        first = self._starts[span] + placed.blocks - self._spans[span][0]
        return placed.leaf, range(first, first + placed.leaf.shape.blocks)
