"""Asking again for the blocks of open findings."""

import itertools
from collections import deque
from collections.abc import Sequence

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.budget import Budget
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS
from pdpstore.records.listings import Listing
from pdpstore.util.ranges import Spans
from pdpstore.verifier.open_findings import Finding, OpenFinding

_FEW = 64


def ask_again(budget: Budget, auditor: Auditor, cases: Sequence["Case"]) -> None:
    """One block of each first, so that damage which is still there costs little."""
    for each in itertools.chain((1, _FEW), itertools.repeat(MAX_CHALLENGE_BLOCKS)):
        waiting = deque(case for case in cases if case.goes_on())
        if not waiting:
            return
        while waiting:
            room = budget.room()
            taken = list[tuple[Case, int]]()
            if not room:
                return
            ranks: list[int] = []
            while waiting and len(ranks) < room:
                some = waiting[0].next_ranks(min(each, room - len(ranks)))
                taken.append((waiting.popleft(), len(some)))
                ranks += some
            budget.check(auditor, sorted(set(ranks)))
            for case, count in taken:
                case.passed(count)


class Case:
    """One open finding, and the blocks that remain to be asked for."""

    def __init__(self, auditor: Auditor, old: OpenFinding, listing: Listing, ranks: range) -> None:
        self.old = old
        self._auditor = auditor
        self._listing = listing
        self._ranks = ranks
        self.is_rewritten = old.attempt != listing.attempt.hex()
        """Or perhaps so: the sweep does not say which write it saw."""
        self.was_asked = False
        due = old.seen_as(listing, 0).unverified or [(0, len(ranks))]
        self.left = [(start, min(end, len(ranks))) for start, end in due if start < len(ranks)]

    def found(self) -> Finding | None:
        return self._auditor.findings.get(self._listing.key, self.old.finding.site)

    def goes_on(self) -> bool:
        found = self.found()
        key = self._listing.key
        # A pending edit may have replaced one bad block and kept another.
        if not self.left or (key in self._auditor.ledger.gone and (found or key not in self._auditor.pending)):
            return False
        if found is None:
            return True
        is_mapped = self.old.finding.status == "corrupt" and not self.is_rewritten
        return found.status == "corrupt" and (not is_mapped or sum(b - a for a, b in self.left) <= _FEW)

    def next_ranks(self, count: int) -> list[int]:
        return [rank for start, end in _first(self.left, count) for rank in self._ranks[start:end]]

    def passed(self, count: int) -> None:
        reached = _first(self.left, count)[-1][1]
        self.left = [(max(start, reached), end) for start, end in self.left if end > reached]
        self.was_asked = True


def _first(spans: Spans, count: int) -> Spans:
    taken = []
    for start, end in spans:
        if count > 0:
            taken.append((start, min(end, start + count)))
        count -= end - start
    return taken
