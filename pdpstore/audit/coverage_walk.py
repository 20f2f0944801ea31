"""Checking every block in key order, from a position that outlives the audit and the head."""

import math
import os
import time
from collections import deque
from collections.abc import Iterator, Mapping

from msgspec import structs

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.budget import Budget
from pdpstore.errors import Unavailable
from pdpstore.protocol.messages import Scope
from pdpstore.records.codec import encode, hashed, key_bytes, key_text
from pdpstore.records.excuses import CLOCK_SKEW
from pdpstore.verifier.open_findings import Lap
from pdpstore.verifier.verification import Verification

_FIRST_SHARE = 0.01
_KEYS_AT_ONCE = 1024


def quota(lap: Lap, left: int, period: float, every: float | None, now: float) -> int:
    """The blocks to walk now, so that the lap ends within its period if audits keep their pace."""
    gap = every or max(0.0, now - lap.stepped) or period * _FIRST_SHARE
    time_left = lap.began + period - now
    return left if time_left < 1.5 * gap else math.ceil(left * gap / time_left)


class Walk:
    """The auditor's scope starts at the lap's key.

    Ranks put the catalogue first and newer writes after it, each in key order. The walk takes from whichever of
    the two lags, and its position is that of the one behind.
    """

    def __init__(self, verification: Verification[Auditor], budget: Budget, auditor: Auditor, lap: Lap) -> None:
        self._verification = verification
        self._replaced: set[bytes] = set()
        self._budget = budget
        self.auditor = auditor
        population = auditor.population
        start = key_bytes(lap.key)
        first = population.find(start) if lap.block else None
        self._begun_again = start if first and lap.shape != first[0].shape.hash.hex() else None
        """An edit may shift unchecked blocks behind the position. Only once, or a busy object would hold the walk."""
        if self._begun_again and lap.shape:
            lap = structs.replace(lap, block=0, done=max(0, lap.done - lap.block))
        self._lap = lap
        self._last_in_catalogue = first[0] if first else None
        self._catalogue = range(population.catalogued)
        self._reached = (start, lap.block)
        """The catalogue's blocks before this are checked."""
        self._ahead: deque[tuple[bytes, int]] = deque()
        """Those of them that lie past an unchecked newer write."""
        self._newer: deque[tuple[bytes, range, int]] = deque()
        """Each with its ranks, and how many of those are checked."""
        at = population.catalogued
        for listing in population.recent:
            done = lap.block if listing.key == start else 0
            if done < listing.shape.blocks:
                self._newer.append((listing.key, range(at, at + listing.shape.blocks), done))
            at += listing.shape.blocks
        if first and first[1].start < population.catalogued:
            self._catalogue = self._catalogue[min(lap.block, len(first[1])) :]
        self.over_budget = self.cut_off = False
        self._left_at_first = self.left

    @property
    def checked(self) -> int:
        return self.auditor.ledger.held + self.auditor.tally.failed

    @property
    def left(self) -> int:
        return len(self._catalogue) + len(self._ahead) + sum(len(ranks) - done for _, ranks, done in self._newer)

    def steps(self, blocks: int) -> Iterator[Lap]:
        """Move on by so many blocks, or as far as the budget and the store allow, giving each position reached."""
        goal = max(0, self.left - blocks)
        tally = self.auditor.tally
        self._budget.plan(self.left - goal)
        while self.left > goal:
            room = self._budget.room(walking=True)
            if not room:
                self.over_budget = True
                return
            before = self._budget.asked - tally.undecided
            count = self.left - goal
            keys = self._check_newer(min(room, count)) if self._newer_lags() else self._check_catalogue(room, count)
            if self._budget.asked - tally.undecided == before and self._is_outage(keys):
                self.cut_off = True
                return
            self._see_which_were_committed()
            yield self.position()

    def _is_outage(self, keys: set[bytes]) -> bool:
        """One object that never answers must not hold the walk for ever: it stays an open finding."""
        found = [self.auditor.findings.get(key) for key in keys]
        return len(keys) > 1 and all(finding and finding.status == "unreachable" for finding in found)

    def _newer_lags(self) -> bool:
        return bool(self._newer) and (not self._catalogue or self._newer[0][0] <= self._reached[0])

    def _check_newer(self, count: int) -> set[bytes]:
        asked: list[int] = []
        while len(asked) < count and self._newer_lags():
            key, ranks, done = self._newer.popleft()
            some = ranks[done : done + count - len(asked)]
            asked += some
            if done + len(some) < len(ranks):
                self._newer.appendleft((key, ranks, done + len(some)))
        return {pick.listing.key for pick in self._budget.walk_over(self.auditor, asked)}

    def _check_catalogue(self, room: int, count: int) -> set[bytes]:
        count = min(count, max(1, room // 2) if self._newer else room)  # newer writes in between need room too
        picks = self._budget.walk_over(self.auditor, self._catalogue[:count])
        self._catalogue = self._catalogue[count:]
        self._ahead.extend((pick.listing.key, pick.block) for pick in picks)
        self._reached = (picks[-1].listing.key, picks[-1].block + 1)
        self._last_in_catalogue = picks[-1].listing
        return {pick.listing.key for pick in picks}

    def _uncommitted(self) -> set[bytes]:
        """Keys that were passed over for a pending change. The store may yet drop it, and keep the old blocks."""
        return self.auditor.pending.keys() - self._replaced

    def _see_which_were_committed(self) -> None:
        if self._verification.journal and (keys := sorted(self._uncommitted())[:_KEYS_AT_ONCE]):
            now = self._verification.open_another(Scope(keys=tuple(keys)))
            for key in keys if now.state.head.number >= self.auditor.state.head.number else ():
                found = now.population.find(key)
                if found is None or found[0].attempt != self.auditor.pending[key]:
                    self._replaced.add(key)

    def position(self) -> Lap:
        key, block = (self._newer[0][0], self._newer[0][2]) if self._newer_lags() else self._reached
        while self._ahead and self._ahead[0] < (key, block):
            self._ahead.popleft()
        lap = self._lap
        tally = self.auditor.tally
        left = self.left
        unchecked = lap.unchecked + tally.undecided + self.auditor.ledger.set_aside + len(self._uncommitted())
        done = lap.done + self._left_at_first - left
        covered_since = lap.covered_since if left or unchecked else lap.began
        reached = Lap(lap.began, time.time(), key_text(key), block, left, done, unchecked, not left, covered_since)
        return reached if key == self._begun_again else structs.replace(reached, shape=self._shape_at(key))

    def _shape_at(self, key: bytes) -> str:
        listings = (*self.auditor.population.recent, self._last_in_catalogue)
        return next((one.shape.hash.hex() for one in listings if one and one.key == key), "")


def opened_at(verification: Verification[Auditor], lap: Lap) -> Auditor:
    """For the rest of a walk. Another mirror, or an older head with fewer objects, would let it skip blocks."""
    first = verification.first
    auditor = verification.open_another(Scope(first.scope.prefix, key_bytes(lap.key), first.scope.keys))
    if auditor.site != first.site or auditor.state.head.number < first.state.head.number:
        raise Unavailable("the prover changed its site or went back to an older commit during the audit")
    return auditor


def lap_name(kind: str, scope: Scope, site: str) -> str:
    return f"{kind} {hashed(b'scope', encode((scope, os.fsencode(site)))).hex()[:16]}"


def without_future(laps: Mapping[str, Lap], now: float) -> dict[str, Lap]:
    """Times that a wrong clock saved would stall a walk, so they count as now, or as never."""
    latest = now + CLOCK_SKEW
    return {
        name: structs.replace(
            lap,
            began=now if lap.began > latest else lap.began,
            stepped=min(lap.began, now) if lap.stepped > latest else lap.stepped,
            covered_since=None if (lap.covered_since or 0) > latest else lap.covered_since,
        )
        for name, lap in laps.items()
    }
