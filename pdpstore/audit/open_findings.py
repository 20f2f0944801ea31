"""What one audit leaves for the next: open findings, and how far each walk has come."""

import os
from collections.abc import Iterable, Iterator, Mapping

import msgspec
from msgspec import structs

from pdpstore.audit.findings import OF_WHOLE_OBJECTS, WHOLE_OBJECT, Finding, at_most
from pdpstore.protocol.messages import MAX_RANGES, Scope
from pdpstore.records.codec import encode, hashed, key_bytes
from pdpstore.records.excuses import CLOCK_SKEW
from pdpstore.records.listings import Listing
from pdpstore.util.ranges import merged
from pdpstore.util.text import time_text

MAX_OPEN_DAMAGE = 10_000
MAX_OPEN_DOUBTS = 1000
_OVERFLOW = (
    f"More objects were damaged than the {MAX_OPEN_DAMAGE:,} that the history holds. "
    "Repair or accept those named; only `pdpstore audit --full --restart` closes this."
)


class OpenFinding(msgspec.Struct, frozen=True, omit_defaults=True):
    """A finding that the home remembers until an audit shows that it is resolved."""

    finding: Finding
    first_seen: float
    last_seen: float
    attempt: str = ""
    """The write that was found wrong, in hex, where that is known."""
    size: int = 0
    unverified: list[tuple[int, int]] | None = None
    """The blocks still to be checked again, once some have been."""
    overflow: bool = False
    """It stands for findings that there was no room for."""
    suspect: list[tuple[int, int]] = []
    """The bytes that must be proven before it closes. The host's choice of a status cannot narrow them."""
    was_corrupt: bool = False
    """It was `corrupt` before the object was edited or removed. Following must not take that as the user's will."""
    is_unreported: bool = False
    """No audit has reported it yet, so `accept` takes it only by name."""
    moved_from: str = ""
    """The key that its object is being moved from. Until that key's finding closes, the object may be yet to arrive."""
    shape: str = ""
    """The hash of the blocks' names when it was found, in hex. It identifies the object under another key."""
    commit: int = 0
    """The head at which it was found with that shape; 0 if the first release saved it."""

    @property
    def due(self) -> list[tuple[int, int]]:
        """`suspect`, also for a finding that the first release saved without it."""
        whole = self.finding.status in OF_WHOLE_OBJECTS or not self.finding.ranges
        return [WHOLE_OBJECT] if whole else merged(self.suspect + self.finding.ranges)

    @property
    def name(self) -> str:
        return f"{self.finding.key}\0{self.finding.site or ''}"

    def at(self, site: str | None) -> "OpenFinding":
        """With this site, unless it names one."""
        return structs.replace(self, finding=structs.replace(self.finding, site=self.finding.site or site))

    def dated(self, now: float | None = None) -> Finding:
        """As the audit that began at `now` reports it."""
        return structs.replace(self.finding, since=None if self.first_seen == now else time_text(self.first_seen))

    @property
    def is_corrupt(self) -> bool:
        return self.was_corrupt or self.finding.status == "corrupt"

    @property
    def can_move(self) -> bool:
        """Whether a move would take the damage along. An object that only the sweep missed has shown no bad block."""
        return bool(self.commit) and (self.is_corrupt or (self.finding.is_damage and bool(self.shape)))

    def seen_as(self, listing: Listing, commit: int) -> "OpenFinding":
        shape = listing.shape.hash.hex()
        return self if self.shape == shape else structs.replace(self, shape=shape, commit=commit)

    def _first_sighting(self, other: "OpenFinding") -> tuple[str, int]:
        """The later finding's shape, and the earliest commit at which that was seen."""
        known = sorted((one for one in (self, other) if one.commit), key=lambda one: (bool(one.shape), one.last_seen))
        shape = known[-1].shape if known else ""
        return shape, min((one.commit for one in known if one.shape == shape), default=0)

    def joined(self, other: "OpenFinding") -> "OpenFinding":
        """Two findings on one key as one. Damage outranks doubt; otherwise the later names it."""
        lesser, greater = sorted((self, other), key=lambda one: (one.finding.is_damage, one.last_seen))
        rewritten = lesser.attempt and greater.attempt and lesser.attempt != greater.attempt
        suspect = [WHOLE_OBJECT] if rewritten else merged(self.due + other.due)
        if lesser.finding.is_damage != greater.finding.is_damage:
            return structs.replace(greater, suspect=suspect, unverified=None)
        named = lesser if lesser.overflow else greater
        ranges = merged(lesser.finding.ranges + greater.finding.ranges)
        return OpenFinding(
            structs.replace(named.finding, ranges=ranges),
            min(self.first_seen, other.first_seen),
            greater.last_seen,
            greater.attempt or lesser.attempt,
            max(self.size, other.size),
            None,
            self.overflow or other.overflow,
            suspect,
            any(one.was_corrupt or one.finding.status == "corrupt" != named.finding.status for one in (self, other)),
            self.is_unreported and other.is_unreported,
            other.moved_from or self.moved_from,
            *self._first_sighting(other),
        )


class Lap(msgspec.Struct, frozen=True, omit_defaults=True):
    """One walk over a scope, in key order."""

    began: float
    stepped: float
    key: str = ""
    block: int = 0
    """With `key`, the first block that has not been checked."""
    left: int = 0
    """Blocks from there to the end, at the last step."""
    done: int = 0
    unchecked: int = 0
    """Blocks that were passed over because they could not be read."""
    finished: bool = False
    covered_since: float | None = None
    """When the last walk that checked every block began."""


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


class Memory(msgspec.Struct, frozen=True):
    """What a home remembers of its audits of one site."""

    findings: dict[str, OpenFinding] = {}
    """By name."""
    laps: dict[str, Lap] = {}
    """By the kind of walk and its scope."""
    locates: bool = False
    """The endpoint has located positions before, so it cannot pass for an older version that is unable to."""
    inherited: list[str] = []
    """The findings of other places that this place has already taken on."""


def within(scope: Scope, findings: Iterable[OpenFinding]) -> Iterator[OpenFinding]:
    named = set(scope.keys)
    for one in findings:
        key = key_bytes(one.finding.key)
        if not key or (key.startswith(scope.prefix) and (not named or key in named)):
            yield one


def bounded(findings: Iterable[OpenFinding]) -> dict[str, OpenFinding]:
    """As many as the history holds, the oldest first. Damage is never dropped without a trace."""
    ordered = sorted(findings, key=lambda one: (one.finding.key != "", one.first_seen))
    damage = [one for one in ordered if one.finding.is_damage]
    doubts = [one for one in ordered if not one.finding.is_damage and one.finding.key]
    kept = {one.name: _coarse(one) for one in damage[:MAX_OPEN_DAMAGE] + doubts[:MAX_OPEN_DOUBTS]}
    if len(damage) > MAX_OPEN_DAMAGE:
        first = damage[MAX_OPEN_DAMAGE]
        finding = Finding("", first.finding.status, [], _OVERFLOW, first.finding.site)
        overflow = OpenFinding(finding, first.first_seen, first.last_seen, overflow=True)
        kept[overflow.name] = overflow
    return kept


def _coarse(one: OpenFinding) -> OpenFinding:
    finding = structs.replace(one.finding, ranges=at_most(MAX_RANGES, one.finding.ranges))
    return structs.replace(one, finding=finding, suspect=at_most(MAX_RANGES, one.suspect))
