"""What one audit leaves for the next: open findings, and how far each walk has come."""

from collections.abc import Iterable, Iterator

import msgspec
from msgspec import structs

from pdpstore.protocol.messages import DAMAGE, MAX_RANGES, Scope
from pdpstore.records.codec import key_bytes
from pdpstore.records.listings import Listing
from pdpstore.util.ranges import Spans, at_most, merged

MAX_OPEN_DAMAGE = 10_000
MAX_OPEN_DOUBTS = 1000
_OVERFLOW = (
    f"More objects were damaged than the {MAX_OPEN_DAMAGE:,} that the history holds. "
    "Repair or accept those named; only `pdpstore audit --full --restart` closes this."
)


class Finding(msgspec.Struct, omit_defaults=True):
    """What is wrong, or could not be checked, about one object or about the vault."""

    key: str
    """Empty where it concerns the vault as a whole."""
    status: str
    ranges: list[tuple[int, int]]
    """Byte ranges, each with its end excluded."""
    advice: str
    site: str | None = None
    since: str | None = None
    """When it was first found, if an earlier audit did that."""

    @property
    def is_damage(self) -> bool:
        return self.status in DAMAGE


class OpenFinding(msgspec.Struct, frozen=True, omit_defaults=True):
    """A finding that the home remembers, with the blocks that must be proven before it closes."""

    finding: Finding
    first_seen: float
    last_seen: float
    attempt: str = ""
    """The write that was found wrong, in hex, where that is known."""
    size: int = 0
    unverified: Spans | None = None
    """The blocks of that write that are due. None for all of them."""
    overflow: bool = False
    """It stands for findings that there was no room for."""
    was_corrupt: bool = False
    """It was `corrupt` before the object was edited or removed. Following must not take that as the user's will."""
    is_unreported: bool = False
    """No audit has reported it yet, so `accept` takes it only by name."""
    moved_from: str = ""
    """The key that its object is being moved from. Until that key's finding closes, the object may be yet to arrive."""
    shapes: dict[str, int] = {}
    """Sizes, by the hash of the blocks' names in hex. These identify the object under another key."""
    commit: int = 0
    """The head at which it was first found with one of those shapes; 0 if the first release saved it."""
    replaces: frozenset[str] = frozenset()
    """If it was found in a pending write: the committed write that this would replace, whose proofs cannot close it."""

    @property
    def name(self) -> str:
        return f"{self.finding.key}\0{self.finding.site or ''}"

    @property
    def is_corrupt(self) -> bool:
        return self.was_corrupt or self.finding.status == "corrupt"

    @property
    def can_move(self) -> bool:
        """Whether a move would take the fault along. The status is the host's word, so it has no say."""
        return bool(self.commit and self.finding.key)

    def at(self, site: str | None) -> "OpenFinding":
        """With this site, unless it names one."""
        return structs.replace(self, finding=structs.replace(self.finding, site=self.finding.site or site))

    def seen_as(self, listing: Listing, commit: int) -> "OpenFinding":
        """For the write that its key holds now. An edit may have moved a bad block anywhere, so then all are due."""
        shapes = {listing.shape.hash.hex(): listing.shape.size}
        return structs.replace(
            self,
            attempt=listing.attempt.hex(),
            size=listing.shape.size,
            unverified=self.unverified if self.attempt == listing.attempt.hex() else None,
            shapes=shapes,
            commit=self.commit if shapes == self.shapes else commit,
        )

    def also_due(self, other: "OpenFinding") -> "OpenFinding":
        """With all that is due for either."""
        ours = self.unverified if self.attempt == other.attempt else None
        return structs.replace(
            self,
            attempt=self.attempt or other.attempt,
            size=max(self.size, other.size),
            unverified=merged(ours + other.unverified) if ours and other.unverified else None,
            overflow=self.overflow or other.overflow,
            was_corrupt=self.was_corrupt or other.is_corrupt,
            moved_from=self.moved_from or other.moved_from,
            replaces=self.replaces | other.replaces,
            shapes=self.shapes | other.shapes,
            commit=min(filter(None, (self.commit, other.commit)), default=0),
        )

    def joined(self, other: "OpenFinding") -> "OpenFinding":
        """Two findings on one key as one. Damage outranks doubt; otherwise the later names it."""
        lesser, greater = sorted((self, other), key=lambda one: (one.finding.is_damage, one.last_seen))
        if lesser.finding.is_damage != greater.finding.is_damage:
            return greater.also_due(lesser)
        named = lesser if lesser.overflow else greater
        return structs.replace(
            greater.also_due(lesser),
            finding=structs.replace(named.finding, ranges=merged(lesser.finding.ranges + greater.finding.ranges)),
            first_seen=min(self.first_seen, other.first_seen),
            is_unreported=self.is_unreported and other.is_unreported,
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
    by_digests: bool = False
    shape: str = ""
    """Of the object at `key`, in hex, to tell if it is edited. Empty once the walk has begun that object again."""


class Memory(msgspec.Struct, frozen=True):
    """What a home remembers of its audits of one site."""

    findings: dict[str, OpenFinding] = {}
    """By name."""
    laps: dict[str, Lap] = {}
    """By the kind of walk and its scope."""
    locates: bool = False
    """The endpoint has located positions before, so it cannot pass for an older version that is unable to."""
    expected: tuple[int, str] = (0, "")
    """The number and hash of a head that an audit was given in a grant or an option, and none has verified yet."""
    inherited: list[str] = []
    """The findings of other places that this place has already taken on."""


def within(scope: Scope, findings: Iterable[OpenFinding]) -> Iterator[OpenFinding]:
    named = set(scope.keys)
    for one in findings:
        key = key_bytes(one.finding.key)
        if not key or (key.startswith(scope.prefix) and (not named or key in named)):
            yield one


def bounded(findings: Iterable[OpenFinding]) -> dict[str, OpenFinding]:
    """As many as the history holds for each site, the oldest first. Damage is never dropped without a trace."""
    by_site: dict[str | None, dict[str, OpenFinding]] = {}
    for one in findings:
        named = by_site.setdefault(one.finding.site, {})
        named[one.name] = named[one.name].joined(one) if one.name in named else one
    return {name: one for named in by_site.values() for name, one in _bounded_at_site(named.values()).items()}


def _bounded_at_site(findings: Iterable[OpenFinding]) -> dict[str, OpenFinding]:
    ordered = sorted(findings, key=lambda one: (one.finding.key != "", one.first_seen))
    damage = [one for one in ordered if one.finding.is_damage]
    doubts = [one for one in ordered if not one.finding.is_damage and one.finding.key]
    kept = {one.name: _coarse(one) for one in damage[:MAX_OPEN_DAMAGE] + doubts[:MAX_OPEN_DOUBTS]}
    if len(damage) > MAX_OPEN_DAMAGE:
        first = damage[MAX_OPEN_DAMAGE]
        finding = Finding("", first.finding.status, [], _OVERFLOW, first.finding.site)
        was_corrupt = any(one.is_corrupt for one in damage[MAX_OPEN_DAMAGE:] + [one for one in damage if one.overflow])
        overflow = OpenFinding(finding, first.first_seen, first.last_seen, overflow=True, was_corrupt=was_corrupt)
        kept[overflow.name] = overflow
    return kept


def _coarse(one: OpenFinding) -> OpenFinding:
    finding = structs.replace(one.finding, ranges=at_most(MAX_RANGES, one.finding.ranges))
    return structs.replace(one, finding=finding, unverified=one.unverified and at_most(MAX_RANGES, one.unverified))
