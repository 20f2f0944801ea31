"""Where a damaged object went, if its key no longer holds it. A move keeps the tags, and so keeps the damage."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from pdpstore.errors import RecordsDamaged, UsageError, ignoring
from pdpstore.records.codec import key_bytes
from pdpstore.records.commits import Claim, How, Listed, Note, PublicChange, Remove, VaultChange
from pdpstore.records.merkle_tree import Summary
from pdpstore.records.move_notes import move_in
from pdpstore.verifier.challenger import Challenger
from pdpstore.verifier.concurrent_writes import is_chain
from pdpstore.verifier.open_findings import OpenFinding

ChangesAfter = Callable[[int], Iterator[tuple[int, PublicChange]]]
Destinations = tuple[dict[bytes, int], bool]
"""Keys, each with the commit that last wrote it; and whether they are all."""

_MOST_ALIKE = 64
_MOVE_COMMITS = 256
"""A move stores its new key before it removes the old one, so it may have begun this long before the finding."""


@dataclass(eq=False)
class _Trail:
    """What the log says of one finding's object."""

    old: OpenFinding
    same: set[bytes] = field(default_factory=set)
    """The keys that were given these very blocks."""
    alike: set[bytes] = field(default_factory=set)
    """Other copies of the same size. A copy in parts cuts the extents differently, so its shape is another."""
    is_explained: bool = False
    """The log shows a change of its key since the finding. It need not, if a rollback has undone a move."""

    def destinations(self, written: dict[bytes, int]) -> Destinations:
        own = {key_bytes(self.old.finding.key)}
        origin = set() if own <= self.same and self.is_explained else {key_bytes(self.old.moved_from)} - {b""}
        if self.old.shapes and not self.is_explained and not self.same - own:
            return {key: written.get(key, 0) for key in origin}, bool(origin)
        if len(self.alike) > _MOST_ALIKE:
            return {key: written[key] for key in self.same - own if key in written}, False
        return {key: written.get(key, 0) for key in (self.same | self.alike | origin) - own}, True


class _Tracer:
    """Reads changes in order. The trails are indexed, since a renamed folder makes many findings and many changes."""

    def __init__(self, olds: Sequence[OpenFinding]) -> None:
        self.trails = [_Trail(old) for old in olds]
        self.by_key: defaultdict[bytes, set[_Trail]] = defaultdict(set)
        self._by_shape: defaultdict[str, set[_Trail]] = defaultdict(set)
        self._by_size: defaultdict[int, set[_Trail]] = defaultdict(set)
        self._shapeless = {trail for trail in self.trails if not trail.old.shapes}
        """The audit ended before it could look their objects up, so any copy may be of one."""
        for trail in self.trails:
            self.by_key[key_bytes(trail.old.finding.key)].add(trail)
            for shape, size in trail.old.shapes.items():
                self._by_shape[shape].add(trail)
                self._by_size[size].add(trail)

    def take(self, number: int, change: PublicChange) -> None:
        for trail in () if isinstance(change, VaultChange) else self.by_key.get(change.key, ()):
            trail.is_explained |= number > trail.old.commit or isinstance(change, Claim)
        if isinstance(change, Listed):
            self._take_write(change.key, change.listing.shape, change.how)
        elif isinstance(change, Note) and (move := move_in(change)):
            with ignoring(UsageError):  # a member's note may name a key that cannot exist
                self._reach(key_bytes(move[1]), self.by_key.get(key_bytes(move[0]), set()))

    def _take_write(self, key: bytes, shape: Summary, how: How) -> None:
        self._reach(key, self._by_shape.get(shape.hash.hex(), set()))
        if how in ("edit", "copy") and key in self.by_key:  # an append in parts is a copy from the key itself
            self._by_shape[shape.hash.hex()] |= self.by_key[key]
            self._by_size[shape.size] |= self.by_key[key]
        if how == "copy":
            self._suspect(key, self._shapeless)
            self._suspect(key, self._by_size[shape.size] if shape.leaves > 1 else set())

    def _suspect(self, key: bytes, trails: set[_Trail]) -> None:
        for trail in list(trails):
            trail.alike.add(key)
            self.by_key[key].add(trail)
            if len(trail.alike) > _MOST_ALIKE:
                trails.remove(trail)

    def _reach(self, key: bytes, trails: set[_Trail]) -> None:
        for trail in list(trails):
            trail.same.add(key)
            self.by_key[key].add(trail)


def destinations(olds: Sequence[OpenFinding], head: int, changes_after: ChangesAfter) -> list[Destinations]:
    """For each finding, the other keys that may hold its blocks now, and whether the log rules out any more."""
    since = min(head, *(old.commit for old in olds))  # a rollback may have been accepted
    tracer = _Tracer(olds)
    written: dict[bytes, int] = {}
    with ignoring(RecordsDamaged):
        for number, change in changes_after(max(since - _MOVE_COMMITS, 0)):
            tracer.take(number, change)
            if isinstance(change, Listed) and change.key in tracer.by_key:
                written[change.key] = number
            elif isinstance(change, Remove):
                written.pop(change.key, None)
        return [trail.destinations(written) for trail in tracer.trails]
    return [({}, False)] * len(olds)


def shown_changes(challenger: Challenger, number: int) -> Iterator[tuple[int, PublicChange]]:
    """Only the hash chain to the verified head authenticates these, so they count only once all have been taken."""
    head = challenger.state.head
    last_hash = None
    while number < head.number:
        commits = [one for one in challenger.commits_after(number) if one.header.number <= head.number]
        if not commits or commits[0].header.number != number + 1 or last_hash not in (None, commits[0].header.previous):
            raise RecordsDamaged("the prover did not show the commits since a finding")
        number = commits[-1].header.number
        last_hash = commits[-1].header.hash
        if number < commits[0].header.number or not is_chain(commits, last_hash):
            raise RecordsDamaged("the commits since a finding do not form a chain")
        yield from ((commit.header.number, change) for commit in commits for change in commit.changes)
    if last_hash not in (None, head.hash):
        raise RecordsDamaged("the commits since a finding do not lead to the head")
