"""Numbering the live blocks in a scope. Prover and auditor derive the same ranks from the same evidence."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, Literal

from pdpstore.errors import RecordsDamaged
from pdpstore.protocol.messages import Scope
from pdpstore.records import merkle_tree
from pdpstore.records.listings import Listing, parse_listing
from pdpstore.records.merkle_tree import Placed, Step
from pdpstore.records.trust import State

Measure = Literal["leaves", "blocks", "size"]
"""What positions are counted in: objects, blocks or bytes."""
_MEASURES: tuple[Measure, ...] = ("leaves", "blocks", "size")


class Population:
    """The catalogue's live objects come first, in key order; then those written since, in key order."""

    def __init__(self, state: State, scope: Scope, evidence: Sequence[Step]) -> None:
        self._root = state.checkpoint.catalogue
        self._overridden = state.recent
        self._opened = merkle_tree.verify(self._root, evidence, parse_listing)
        self._keys = [placed.leaf.key for placed in self._opened]
        self._spans: list[tuple[Placed[Any], Placed[Any]]] = []
        """The stretches of the catalogue that are in the scope and have not been overwritten."""
        self.recent: list[Listing] = []
        self.unshown = 0
        """Changed keys whose older entries, if they have any, were left closed. Those count in `objects` wrongly."""
        changed = sorted(state.recent)
        for start, end in scope.ranges():
            self._add_range(start, end)
            inside = changed[bisect_left(changed, start) : None if end is None else bisect_left(changed, end)]
            self.unshown += sum(not self._is_shown(key) for key in inside)
            self.recent += filter(None, map(state.recent.get, inside))
        self._starts = {measure: list(accumulate(self._lengths(measure), initial=0)) for measure in _MEASURES}
        self.objects, self.blocks, self.size = (self._starts[measure][-1] for measure in _MEASURES)
        self.catalogued = self._starts["blocks"][len(self._spans)]
        """How many ranks lie in the catalogue."""

    def _lengths(self, measure: Measure) -> Iterator[int]:
        yield from (getattr(end, measure) - getattr(start, measure) for start, end in self._spans)
        yield from (getattr(listing.summary(), measure) for listing in self.recent)

    def _add_range(self, start: bytes, end: bytes | None) -> None:
        at = self._before(start)
        last = self._before(end)
        inside = self._opened[bisect_left(self._keys, start) : None if end is None else bisect_left(self._keys, end)]
        for placed in inside:
            if placed.leaf.key in self._overridden:
                self._spans.append((at, placed))
                shape = placed.leaf.shape
                at = Placed(None, placed.leaves + 1, placed.blocks + shape.blocks, placed.size + shape.size)
        self._spans.append((at, last))

    def _before(self, bound: bytes | None) -> Placed[None]:
        """The counts of all entries before a key."""
        root = self._root
        if bound == b"":
            return Placed(None, 0, 0, 0)
        if bound is not None and not self._is_shown(bound):
            raise RecordsDamaged("the prover did not show where the scope begins and ends")
        at = len(self._keys) if bound is None else bisect_left(self._keys, bound)
        return Placed(None, *(self._opened[at][1:] if at < len(self._keys) else (root.leaves, root.blocks, root.size)))

    def _is_shown(self, key: bytes) -> bool:
        """Whether the key's entry is open, or else the open entries on either side of it are neighbours."""
        at = bisect_left(self._keys, key)
        after = self._opened[at].leaves if at < len(self._keys) else self._root.leaves
        return self._keys[at : at + 1] == [key] or after == (self._opened[at - 1].leaves + 1 if at else 0)

    def locate(self, position: int, measure: Measure = "blocks") -> tuple[Listing | None, int]:
        """A recent write and the position inside it, or None and the position in the catalogue."""
        starts = self._starts[measure]
        at = bisect_right(starts, position) - 1
        offset = position - starts[at]
        if at < len(self._spans):
            return None, getattr(self._spans[at][0], measure) + offset
        return self.recent[at - len(self._spans)], offset

    def find(self, key: bytes) -> tuple[Listing, range] | None:
        """An object and its ranks. Only for a key that the scope names or starts at: no other need have been shown."""
        at = bisect_left(self.recent, key, key=lambda listing: listing.key)
        if at < len(self.recent) and self.recent[at].key == key:
            first = self._starts["blocks"][len(self._spans) + at]
            return self.recent[at], range(first, first + self.recent[at].shape.blocks)
        at = bisect_left(self._keys, key)
        if self._keys[at : at + 1] != [key] or key in self._overridden:
            return None
        return self._opened[at].leaf, self.ranks_of(self._opened[at])

    def ranks_of(self, placed: Placed[Listing]) -> range:
        """The ranks of a catalogue entry that lies in the scope."""
        span = max(0, bisect_right(self._spans, placed.blocks, key=lambda span: span[0].blocks) - 1)
        first = self._starts["blocks"][span] + placed.blocks - self._spans[span][0].blocks
        return range(first, first + placed.leaf.shape.blocks)
