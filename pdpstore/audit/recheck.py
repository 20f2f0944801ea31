"""Open findings close only on evidence, never because a later sample missed them."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from msgspec import structs

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.budget import Budget
from pdpstore.audit.findings import OF_WHOLE_OBJECTS, Finding, Findings
from pdpstore.audit.moved_damage import destinations
from pdpstore.audit.open_findings import OpenFinding, bounded, within
from pdpstore.audit.options import Followed
from pdpstore.audit.recheck_blocks import Case, Spans, ask_again
from pdpstore.protocol.messages import WHOLE, Scope
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.key_patterns import selector

_KEYS_AT_ONCE = 1024
_BEING_WRITTEN = "Another program is changing the object. A later round will record the change."


class Rechecker:
    """The findings that earlier audits left open, beside those of this one."""

    def __init__(self, earlier: Mapping[str, OpenFinding], checker: Budget, now: float, site: str | None) -> None:
        self._earlier = earlier
        self._open = dict(earlier)
        self._checker = checker
        self._now = now
        self._site = site
        self._rechecking: list[Auditor] = []
        self._elsewhere: dict[str, OpenFinding] = {}
        self._excused: set[str] = set()
        """Findings whose object a signed change is replacing. They are kept until that change is in the log."""
        self._followed: dict[str, OpenFinding] = {}
        """Findings that this audit has opened under an object's new key."""

    def narrow(self, site: str | None, others: Collection[str | None]) -> None:
        """Put other mirrors' findings aside, for one mirror's blocks say nothing of another's."""
        everything = self._elsewhere | self._open
        self._site = site
        self._elsewhere = {name: one for name, one in everything.items() if one.finding.site in others}
        self._open = {name: one for name, one in everything.items() if name not in self._elsewhere}

    def elsewhere(self, scope: Scope) -> list[Finding]:
        return [one.dated(self._now) for one in within(scope, self._elsewhere.values())]

    def review(self, scope: Scope, opened: Callable[[Scope], Auditor], checked_all: bool, swept_all: bool) -> None:
        """Close what this audit has already decided, and ask again for the blocks of the rest."""
        by_key: dict[bytes, list[OpenFinding]] = {}
        for old in list(within(scope, self._open.values())):
            if self._is_decided(old, checked_all, swept_all) and not self._still_lacks_commits(old, opened):
                del self._open[old.name]
            elif old.finding.key:
                by_key.setdefault(key_bytes(old.finding.key), []).append(old)
        try:
            self._recheck_all(by_key, opened)
            followed = (self._open[name] for name in self._followed)
            self._recheck_all({key_bytes(one.finding.key): [one] for one in followed}, opened)
        finally:
            self._keep_for_moves_under_way()

    def _recheck_all(self, by_key: Mapping[bytes, list[OpenFinding]], opened: Callable[[Scope], Auditor]) -> None:
        keys = sorted(by_key)
        for at in range(0, len(keys), _KEYS_AT_ONCE):
            if not self._checker.out_of_time():
                some = keys[at : at + _KEYS_AT_ONCE]
                self._recheck(opened(Scope(keys=tuple(some))), [old for key in some for old in by_key[key]])

    def _follow_moves(self, auditor: Auditor, olds: Sequence[OpenFinding]) -> Sequence[OpenFinding]:
        """Open each finding under the keys that its blocks have moved to. Returns those that may then be rechecked."""

        def has_left(old: OpenFinding) -> bool:
            found = auditor.population.find(key_bytes(old.finding.key))
            return not found or found[0].shape.hash.hex() != old.shape

        left = [old for old in olds if old.can_move and has_left(old)]
        untraced = set()
        for old, keys in zip(left, destinations(auditor, left) if left else (), strict=True):
            if keys is None:  # only a full audit closes it
                untraced.add(old.name)
            for key in keys or ():
                finding = structs.replace(old.finding, key=key_text(key))
                moved = structs.replace(old, finding=finding, unverified=None, moved_from="")
                if not any(moved.name in known for known in (self._open, self._earlier, self._followed)):
                    self._open[moved.name] = self._followed[moved.name] = moved
        return [old for old in olds if old.name not in untraced]

    def _was_corrupt(self, name: str) -> bool:
        old = self._earlier.get(name) or self._followed.get(name)
        return old is not None and old.is_corrupt

    def _still_lacks_commits(self, old: OpenFinding, opened: Callable[[Scope], Auditor]) -> bool:
        """The sweep's sample of the log may have missed the commit whose loss an earlier sweep found."""
        if old.finding.key or old.finding.status != "records-damaged":
            return False
        auditor = opened(WHOLE)
        if is_lacking := auditor.reports_lost_commits():
            auditor.findings.add(b"", "records-damaged", site=old.finding.site)
        return is_lacking

    def _keep_for_moves_under_way(self) -> None:
        closed = [one for name, one in self._earlier.items() if name not in self._open and name not in self._elsewhere]
        if carried := [one for one in closed if one.moved_from]:
            still_open = {one.finding.key for one in self._all()}
            for one in carried:
                if one.moved_from in still_open and one.finding.key not in still_open:
                    self._open[one.name] = one
                    self._excused.add(one.name)

    def _is_decided(self, old: OpenFinding, checked_all: bool, swept_all: bool) -> bool:
        auditor = self._checker.auditors[0]
        key = key_bytes(old.finding.key)
        status = old.finding.status
        if not key:  # the pin is checked whenever a head is opened; only the sweep sees all the records
            return swept_all and checked_all if old.overflow else swept_all or status == "rolled-back"
        fresh = auditor.findings.get(key, old.finding.site)
        # A fresh finding takes the old one's place only if it leaves at least the same bytes due.
        if fresh and key in auditor.tally.gone and fresh.status not in OF_WHOLE_OBJECTS:
            return False
        if fresh and fresh.is_damage:
            return checked_all or (fresh.status in OF_WHOLE_OBJECTS and (fresh.site or self._site) == old.finding.site)
        if fresh:
            return not old.finding.is_damage and (checked_all or fresh.status in OF_WHOLE_OBJECTS)
        if old.can_move and not swept_all:  # it may have been moved out of this scope
            return False
        return checked_all and auditor.tally.ledger.has_proven(key) and status != "rolled-back"

    def _recheck(self, auditor: Auditor, olds: Sequence[OpenFinding]) -> None:
        self._rechecking.append(auditor)
        if auditor.findings.get(b"") or auditor.site != self._checker.auditors[0].site:
            return  # a head that lags, or another mirror, closes nothing
        cases = []
        blockless = []
        for old in self._follow_moves(auditor, olds):
            found = auditor.population.find(key_bytes(old.finding.key))
            if found and found[1]:
                cases.append(Case(auditor, old, *found))
            elif found or old.finding.status in ("rolled-back", "contested"):
                blockless.append(old)
            else:
                del self._open[old.name]
        try:
            ask_again(self._checker, auditor, cases)
        finally:
            self._replace([(case.old, case.outcome(self._now)) for case in cases])
        self._excused.update(case.old.name for case in cases if case.is_excused())
        if blockless:  # an empty object, or one that should be gone: only the sweep can tell
            seen = Findings()
            for sighting in auditor.sweep(0).sightings:
                seen.add(sighting.key, sighting.status, sighting.ranges)
            fresh = [(old, seen.get(key_bytes(old.finding.key))) for old in blockless]
            self._replace([(old, old.joined(self._opened(new, [])) if new else None) for old, new in fresh])

    def _replace(self, outcomes: Sequence[tuple[OpenFinding, OpenFinding | None]]) -> None:
        for old, _ in outcomes:
            del self._open[old.name]
        _join(self._open, (new.at(self._site) for _, new in outcomes if new))

    def _opened(self, finding: Finding, suspect: Spans) -> OpenFinding:
        listing = self._checker.listings.get(key_bytes(finding.key))
        attempt, size = (listing.attempt.hex(), listing.shape.size) if listing else ("", 0)
        new = OpenFinding(finding, self._now, self._now, attempt, size, suspect=suspect).at(self._site)
        old = self._earlier.get(new.name)
        if old and old.commit:
            new = structs.replace(new, shape=old.shape, commit=old.commit, size=new.size or old.size)
        elif finding.key:
            new = structs.replace(new, commit=self._checker.auditors[0].state.head.number)
        if listing:
            new = new.seen_as(listing, self._checker.auditors[0].state.head.number)
        is_same = old is not None and old.finding.is_damage == finding.is_damage
        return structs.replace(new, first_seen=old.first_seen) if old and is_same else new

    def _all(self) -> list[OpenFinding]:
        fresh = Findings()
        for auditor in self._checker.auditors:
            fresh.false_proof |= auditor.findings.false_proof
            if auditor not in self._rechecking:
                for finding in auditor.findings.sorted():
                    fresh.take(finding)
                    fresh.suspect_also(key_bytes(finding.key), auditor.findings.suspect(key_bytes(finding.key)))
        found = dict(self._open)
        new = [self._opened(finding, fresh.suspect(key_bytes(finding.key))) for finding in fresh.sorted()]
        _join(found, (one for one in new if not self._stands_beside(one)))
        return [*found.values(), *filter(self._stands_beside, new)]

    def _stands_beside(self, one: OpenFinding) -> bool:
        """Why this audit stopped must show beside older damage to the records: neither may take the other's place."""
        old = self._open.get(one.name)
        hides_damage = old is not None and old.finding.status == "records-damaged" != one.finding.status
        return not one.finding.key and (hides_damage or not one.finding.is_damage)

    def to_keep(self) -> dict[str, OpenFinding]:
        lasting = (one for one in self._all() if not self._stands_beside(one))
        return bounded([*map(self._with_past, lasting), *self._elsewhere.values()])

    def _with_past(self, one: OpenFinding) -> OpenFinding:
        was_corrupt = self._was_corrupt(one.name)
        is_unreported = one.is_unreported and one.last_seen != self._now
        return structs.replace(
            one, was_corrupt=was_corrupt and one.finding.status != "corrupt", is_unreported=is_unreported
        )

    def awaiting_follow(self, findings: Iterable[Finding], followed: Followed) -> list[Finding]:
        """A change that following has yet to record is a doubt, not damage."""
        is_selected = selector(followed.include, followed.exclude)

        def is_awaited(finding: Finding) -> bool:
            was_corrupt = self._was_corrupt(f"{finding.key}\0{finding.site or ''}")
            return finding.status in followed.statuses and is_selected(key_bytes(finding.key)) and not was_corrupt

        return [
            structs.replace(one, status="contested", advice=_BEING_WRITTEN) if is_awaited(one) else one
            for one in findings
        ]

    def to_report(self, scope: Scope) -> tuple[list[Finding], list[str]]:
        """The findings in a scope, and notes on those that this audit did not look at."""
        everything = [one for one in self._all() if one.name not in self._excused or one.last_seen == self._now]
        inside = sorted(within(scope, everything), key=lambda one: key_bytes(one.finding.key))
        notes = []
        if unseen := sum(one.last_seen != self._now for one in inside):
            notes.append(
                f"{unseen:,} of the findings come from earlier audits, and this audit could not show them fixed. "
                "An audit of the whole vault, with the sweep and no budget, checks them again."
            )
        if outside := len(everything) - len(inside):
            notes.append(f"Outside this scope, {outside:,} of the vault's findings are still open.")
        return [one.dated(self._now) for one in inside], notes


def _join(found: dict[str, OpenFinding], more: Iterable[OpenFinding]) -> None:
    for one in more:
        found[one.name] = found[one.name].joined(one) if one.name in found else one
