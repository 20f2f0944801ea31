"""Asking again for the blocks of open findings."""

import itertools
from collections import deque
from collections.abc import Sequence

from msgspec import structs

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.budget import Budget
from pdpstore.audit.findings import WHOLE_OBJECT, Finding
from pdpstore.audit.open_findings import OpenFinding
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS
from pdpstore.records.listings import Listing
from pdpstore.util.ranges import merged

Spans = list[tuple[int, int]]

_FEW = 64


def ask_again(checker: Budget, auditor: Auditor, cases: Sequence["Case"]) -> None:
    """One block of each first, so that damage which is still there costs little."""
    for each in itertools.chain((1, _FEW), itertools.repeat(MAX_CHALLENGE_BLOCKS)):
        waiting = deque(case for case in cases if case.goes_on())
        if not waiting:
            return
        while waiting:
            room = checker.room()
            taken = list[tuple[Case, int]]()
            if not room:
                return
            ranks: list[int] = []
            while waiting and len(ranks) < room:
                some = waiting[0].next_ranks(min(each, room - len(ranks)))
                taken.append((waiting.popleft(), len(some)))
                ranks += some
            checker.check(auditor, sorted(set(ranks)))
            for case, count in taken:
                case.passed(count)


class Case:
    """One open finding, and the blocks that remain to be proven for it."""

    def __init__(self, auditor: Auditor, old: OpenFinding, listing: Listing, ranks: range) -> None:
        self.old = old
        self._auditor = auditor
        self._listing = listing
        self._ranks = ranks
        self._rewritten = old.attempt != listing.attempt.hex()
        """Or perhaps so: the sweep does not say which write it saw."""
        self._asked = False
        self._left = self._blocks_of(old.due)
        if self._rewritten and (old.finding.is_damage or old.attempt):
            self._left = self._blocks_of([])  # an edit may have kept the bad blocks, and moved them anywhere
        elif old.unverified and not self._rewritten:
            self._left = [(start, min(end, len(ranks))) for start, end in old.unverified if start < len(ranks)]

    def _blocks_of(self, ranges: Spans) -> Spans:
        """Every block that can hold these bytes. Short blocks inside an object make that a bound, not a division."""
        shape = self._listing.shape
        block_size = self._auditor.state.roster.block_size
        slack = shape.blocks - shape.size // block_size if shape.leaves > 1 else 0
        inside = [(start, end) for start, end in ranges if start < shape.size]
        spans = [(start // block_size, min(shape.blocks, (end - 1) // block_size + slack + 1)) for start, end in inside]
        return merged(spans) or [(0, shape.blocks)]

    def _found(self) -> Finding | None:
        return self._auditor.findings.get(self._listing.key, self.old.finding.site)

    def is_excused(self) -> bool:
        tally = self._auditor.tally
        key = self._listing.key
        return self._asked and key in tally.gone and key in tally.pending and self._found() is None

    def goes_on(self) -> bool:
        found = self._found()
        if not self._left or self._listing.key in self._auditor.tally.gone:
            return False
        if found is None:
            return True
        is_mapped = self.old.finding.status == "corrupt" and not self._rewritten
        return found.status == "corrupt" and (not is_mapped or sum(b - a for a, b in self._left) <= _FEW)

    def next_ranks(self, count: int) -> list[int]:
        return [rank for start, end in _first(self._left, count) for rank in self._ranks[start:end]]

    def passed(self, count: int) -> None:
        reached = _first(self._left, count)[-1][1]
        self._left = [(max(start, reached), end) for start, end in self._left if end > reached]
        self._asked = True

    def outcome(self, now: float) -> OpenFinding | None:
        old = self.old
        found = self._found()
        listing = self._listing
        if not self._asked or (old.finding.is_damage and found and not found.is_damage):
            return old
        if listing.key in self._auditor.tally.gone and found is None:
            return old  # a writer is at it: the next audit sees what was committed
        known = structs.replace(
            old.seen_as(listing, self._auditor.state.head.number),
            attempt=listing.attempt.hex(),
            size=listing.shape.size,
        )
        if found is None:
            if not self._auditor.tally.ledger.has_proven(listing.key):
                return old
            return structs.replace(known, unverified=self._left) if self._left else None
        suspect = self._auditor.findings.suspect(listing.key)
        if not self._left:
            return structs.replace(known, finding=found, last_seen=now, unverified=None, suspect=suspect)
        ranges = merged(found.ranges + ([] if self._rewritten else old.finding.ranges))
        return structs.replace(
            known,
            finding=structs.replace(found, ranges=ranges),
            last_seen=now,
            unverified=merged(self._blocks_of(suspect) + self._left),
            suspect=[WHOLE_OBJECT] if self._rewritten else merged(suspect + old.due),
        )


def _first(spans: Spans, count: int) -> Spans:
    taken = []
    for start, end in spans:
        if count > 0:
            taken.append((start, min(end, start + count)))
        count -= end - start
    return taken
