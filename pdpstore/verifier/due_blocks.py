"""The blocks that are due for open findings. Only evidence takes one off, never a sample that missed it.

An audit describes its findings in the host's words, and chooses which blocks to ask for again. Whatever it describes
or chooses, a block stays due here until it has been asked for again, and a block that was not proven becomes due.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial

from msgspec import structs

from pdpstore.protocol.messages import WHOLE, Scope
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.util.ranges import Spans, merged
from pdpstore.verifier.challenger import Challenger
from pdpstore.verifier.moved_damage import destinations, shown_changes
from pdpstore.verifier.open_findings import Finding, OpenFinding, bounded, within


class DueBlocks:
    """The findings that earlier audits left open, and the blocks that this audit's `challengers` have given up."""

    def __init__(self, earlier: Mapping[str, OpenFinding], challengers: Sequence[Challenger], now: float) -> None:
        self.open = dict(earlier)
        self.other_sites: Collection[str | None] = ()
        """One mirror's blocks say nothing of another's, so the findings of these stay as they are."""
        self.excused: set[str] = set()
        """Findings whose object a signed change is replacing. They are kept until that change is in the log."""
        self._untraced = {name for name, one in earlier.items() if one.can_move}
        """Findings whose blocks may be under any key by now, so that they concern every scope."""
        self._challengers = challengers
        self._now = now
        self._closed: dict[str, OpenFinding] = {}
        self._closed_at: dict[str, int] = {}
        self._traced: dict[str, Challenger] = {}

    def hold_each_to_unnamed(self, mirrors: Sequence[str]) -> None:
        """A finding from before the mirrors were known may be about any of them, so each has to clear it."""
        if unnamed := [one for one in self.open.values() if not one.finding.site and (one.finding.key or one.overflow)]:
            named = [one for one in self.open.values() if one.finding.site or not (one.finding.key or one.overflow)]
            self.open = bounded([*named, *(one.at(mirror) for one in unnamed for mirror in mirrors)])
            self._untraced = {name for name, one in self.open.items() if one.can_move}

    def here(self, scope: Scope = WHOLE) -> list[OpenFinding]:
        return [one for one in within(scope, self.open.values()) if one.finding.site not in self.other_sites]

    def still_due(self, scope: Scope) -> list[OpenFinding]:
        due = [one for one in self.here(scope) if one.name not in self.excused]
        return due + [one for one in self.here() if one.name in self._untraced]

    def follow_moves(self, challenger: Challenger) -> list[OpenFinding]:
        """Open the findings on the keys that a scope names wherever their blocks have moved to, and return those."""
        for old in self.here(challenger.scope):
            if old.replaces and not _is_still_pending(old, challenger):
                self.open[old.name] = structs.replace(old, replaces=frozenset())
        left = [old for old in self.here(challenger.scope) if not old.replaces and _has_left(old, challenger)]
        self._untraced -= {old.name for old in self.here(challenger.scope)} - {old.name for old in left}
        followed = []
        unproven = {one.finding.key for one in self._unproven()} if left else set()
        found = destinations(left, challenger.state.head.number, partial(shown_changes, challenger)) if left else []
        for old, (keys, is_complete) in zip(left, found, strict=True):
            if is_complete:  # otherwise only a full audit closes it
                self._traced[old.name] = challenger
                self._untraced.discard(old.name)
            for key, written in keys.items():
                finding = structs.replace(old.finding, key=key_text(key))
                moved = structs.replace(old, finding=finding, unverified=None, moved_from="")
                closed = self._closed.get(moved.name)
                is_proven = closed and not closed.unverified and self._closed_at[moved.name] >= written
                if not is_proven or moved.finding.key in unproven:
                    self.open[moved.name] = self.open.get(moved.name, moved).joined(moved)
                    followed.append(moved)
        return followed

    def credit(self, challenger: Challenger, names: Collection[str]) -> None:
        """Take what a challenger has examined off these findings, and close those that have nothing left."""
        scope = challenger.scope
        is_comparable = challenger in self._challengers and challenger.site == self._challengers[0].site
        if not is_comparable or challenger.is_behind or scope.start:
            return
        asked_all = not challenger.ledger.unasked([(0, challenger.population.blocks)])
        proved_all = scope == WHOLE and challenger.ledger.is_clear and not challenger.pending
        for old in (one for one in self.here(scope) if one.name in names):
            key = key_bytes(old.finding.key)
            if old.replaces:  # the store may have put the older write back, and may yet let the newer one commit
                is_back = challenger.ledger.has_examined(key) and _is_still_pending(old, challenger)
                if is_back and not _unasked(challenger, old):
                    self.excused.add(old.name)
            elif not challenger.ledger.has_examined(key):
                may_be_moving = challenger.following.state.claims_on(key, "delete")  # a rename announces a delete
                is_being_replaced = key in challenger.pending and key in challenger.ledger.gone and not may_be_moving
                if is_being_replaced and (asked_all or (scope.keys and not _unasked(challenger, old))):
                    self.excused.add(old.name)
            elif key and scope.keys:
                self._credit_blocks(challenger, old)
            elif not key and not old.overflow:  # no block is due for it: it is about the head, or the host's report
                self._close(old, challenger)
            elif asked_all and (proved_all or not (old.overflow or old.can_move)):
                self._close(structs.replace(old, unverified=None), challenger)

    def _credit_blocks(self, challenger: Challenger, old: OpenFinding) -> None:
        if _has_left(old, challenger) and self._traced.get(old.name) is not challenger:
            return
        found = challenger.population.find(key_bytes(old.finding.key))
        if found is None:
            self._close(structs.replace(old, unverified=None), challenger)
            return
        seen = old.seen_as(found[0], challenger.state.head.number)
        if left := _unasked(challenger, old):
            self.open[old.name] = structs.replace(seen, unverified=left)
        else:
            self._close(seen, challenger)

    def _close(self, old: OpenFinding, challenger: Challenger) -> None:
        self._closed_at[old.name] = challenger.state.head.number
        del self.open[old.name]
        self._closed[old.name] = old

    def to_keep(self, described: Iterable[OpenFinding]) -> dict[str, OpenFinding]:
        """The findings that an audit describes, each with the blocks that are due for its key. None is left out."""
        due = _by_key([*self.here(), *self._unproven()])
        past = _by_key(one for one in self._closed.values() if one.finding.key)
        kept = {key: [one] for key, one in due.items()}
        for key, one in past.items():
            if one.moved_from in due:  # the object may be yet to arrive
                kept.setdefault(key, [one])
        named: dict[str, list[OpenFinding]] = {}
        for one in described:
            named.setdefault(_key_of(one), []).append(one)
        found = [_with_due(one, due.get(key), past.get(key)) for key, some in (kept | named).items() for one in some]
        return bounded([*found, *(one for one in self.open.values() if one.finding.site in self.other_sites)])

    def _unproven(self) -> Iterator[OpenFinding]:
        naming = {key: one for one in self._challengers if one.is_open for key in one.scope.keys}
        for challenger in self._challengers:
            for listing, blocks in challenger.ledger.unproven.items():
                one = self._undescribed(listing.key, challenger).seen_as(listing, challenger.state.head.number)
                if older := challenger.stands_in.get(listing.attempt):  # an edit shares blocks with it
                    shapes = one.shapes | one.seen_as(older, 0).shapes
                    one = structs.replace(one, replaces=frozenset([older.attempt.hex()]), shapes=shapes)
                yield structs.replace(one, unverified=merged(blocks))
            for key in filter(None, challenger.ledger.suspected):
                one = self._undescribed(key, challenger)
                found = naming[key].population.find(key) if key in naming else None
                yield one.seen_as(found[0], one.commit) if found else one

    def _undescribed(self, key: bytes, challenger: Challenger) -> OpenFinding:
        finding = Finding(key_text(key), "contested", [], "The object was not proven. Audit again.", challenger.site)
        return OpenFinding(finding, self._now, self._now, commit=challenger.state.head.number)


def _unasked(challenger: Challenger, old: OpenFinding) -> Spans:
    """The due blocks of a finding that a challenger has not asked for. Its scope must name the key."""
    found = challenger.population.find(key_bytes(old.finding.key))
    if found is None:
        return []
    listing, ranks = found
    due = [ranks[start:end] for start, end in old.seen_as(listing, 0).unverified or [(0, len(ranks))]]
    unasked = challenger.ledger.unasked([(span.start, span.stop) for span in due])
    return [(start - ranks.start, end - ranks.start) for start, end in unasked]


def _is_still_pending(old: OpenFinding, challenger: Challenger) -> bool:
    found = challenger.population.find(key_bytes(old.finding.key))
    return found is not None and found[0].attempt.hex() in old.replaces


def _has_left(old: OpenFinding, challenger: Challenger) -> bool:
    """Or is about to: a move announces the delete of its source, and commits that only after its destination."""
    key = key_bytes(old.finding.key)
    found = None if challenger.state.claims_on(key, "delete") else challenger.population.find(key)
    is_same_write = found and old.attempt in ("", found[0].attempt.hex())
    return old.can_move and not (found and is_same_write and list(old.shapes) == [found[0].shape.hash.hex()])


def _key_of(one: OpenFinding) -> str:
    return one.finding.key or one.name


def _by_key(findings: Iterable[OpenFinding]) -> dict[str, OpenFinding]:
    found: dict[str, OpenFinding] = {}
    for one in findings:
        key = _key_of(one)
        found[key] = found[key].also_due(one) if key in found else one
    return found


def _with_due(one: OpenFinding, due: OpenFinding | None, past: OpenFinding | None) -> OpenFinding:
    """A finding that was closed and is found again keeps its `past`, by which moves are traced."""
    due = due or structs.replace(one, unverified=None)
    if past:
        due = structs.replace(due.also_due(past), attempt=due.attempt, unverified=due.unverified)
    return structs.replace(
        due,
        finding=one.finding,
        first_seen=one.first_seen,
        last_seen=one.last_seen,
        is_unreported=one.is_unreported,
        was_corrupt=due.is_corrupt and one.finding.status != "corrupt",
    )
