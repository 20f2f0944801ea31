"""Checking open findings again, and describing those that remain. `DueBlocks` decides which of them close."""

from collections.abc import Container, Iterable, Iterator, Sequence

from msgspec import structs

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.budget import Budget
from pdpstore.audit.findings import OF_WHOLE_OBJECTS, Findings, dated
from pdpstore.audit.options import Followed
from pdpstore.audit.recheck_blocks import Case, ask_again
from pdpstore.protocol.messages import WHOLE, Scope
from pdpstore.records.codec import key_bytes
from pdpstore.records.key_patterns import selector
from pdpstore.verifier.journal import read_sections
from pdpstore.verifier.open_findings import Finding, OpenFinding, within
from pdpstore.verifier.verification import Verification

_KEYS_AT_ONCE = 1024
_BEING_WRITTEN = "Another program is changing the object. A later round will record the change."


class Rechecker:
    """The findings that earlier audits left open, beside those of this one."""

    def __init__(self, verification: Verification[Auditor], budget: Budget) -> None:
        self._verification = verification
        self._due = verification.due
        self._earlier = dict(verification.memory.findings)
        self._expects_head = any(verification.memory.expected)
        self._budget = budget
        self._now = verification.now
        self._given_site = verification.site
        self._rechecking: list[Auditor] = []
        self._outdated: set[str] = set()
        """Open findings that a finding of this audit describes better."""

    @property
    def _site(self) -> str | None:
        """The prover's word on which site it is counts only once a proof has shown it."""
        return self._given_site or self._verification.first.site

    def elsewhere(self, scope: Scope) -> list[Finding]:
        inside = within(scope, self._due.open.values())
        return [dated(one, self._now) for one in inside if one.finding.site in self._due.other_sites]

    def review(self, scope: Scope, checked_all: bool, swept_all: bool) -> None:
        """Close what this audit has already decided, and ask again for the blocks of the rest."""
        first = self._verification.first
        self._follow_into(scope)
        olds = self._due.here(scope)
        decided = {old.name for old in olds if self._is_decided(old, checked_all, swept_all)}
        self._outdated.update(old.name for old in olds if self._is_outdated(old, checked_all))
        self._due.credit(first, decided | self._outdated if checked_all else decided)
        followed = self._recheck_all(self._due.here(scope))
        self._recheck_all([self._due.open[name] for name in followed if name in self._due.open])
        self._look_up_suspects()

    def _look_up_suspects(self) -> None:
        """The sweep names only keys. A finding also needs its object's verified shape, by which moves are traced."""
        first = self._verification.first
        named = {key for auditor in self._verification.challengers for key in auditor.scope.keys}
        unnamed = first.ledger.suspected - named - {listing.key for listing in first.ledger.unproven} - {b""}
        if self._verification.journal:
            list(self._opened_for(sorted(unnamed)))

    def _follow_into(self, scope: Scope) -> None:
        """A damaged object may have been moved into the scope from outside it."""
        inside = {old.name for old in self._due.here(scope)}
        outside = (old for old in self._due.here() if old.can_move and old.name not in inside)
        for auditor in self._opened_for(sorted({key_bytes(old.finding.key) for old in outside} - {b""})):
            self._earlier = {one.name: one for one in self._due.follow_moves(auditor)} | self._earlier

    def _opened_for(self, keys: Sequence[bytes]) -> Iterator[Auditor]:
        for at in range(0, len(keys), _KEYS_AT_ONCE):
            if self._budget.out_of_time():
                return
            auditor = self._verification.open_another(Scope(keys=tuple(keys[at : at + _KEYS_AT_ONCE])))
            self._rechecking.append(auditor)
            # A head that lags, or another mirror, closes nothing.
            if not auditor.is_behind and auditor.site == self._verification.first.site:
                yield auditor

    def _is_decided(self, old: OpenFinding, checked_all: bool, swept_all: bool) -> bool:
        """Whether the sample and the sweep have shown it to be over."""
        first = self._verification.first
        status = old.finding.status
        if old.finding.key:
            is_sound = checked_all and not first.findings.get(key_bytes(old.finding.key))
            return is_sound and status != "rolled-back" and (swept_all or not old.can_move)
        if old.overflow:
            return swept_all and checked_all and first.ledger.is_clear and not self._still_lacks_commits(old)
        # The pin is checked whenever a head is opened. Only the sweep sees all the records.
        return status == "rolled-back" or (swept_all and not self._still_lacks_commits(old))

    def _is_outdated(self, old: OpenFinding, checked_all: bool) -> bool:
        fresh = self._verification.first.findings.get(key_bytes(old.finding.key), old.finding.site)
        if not old.finding.key or fresh is None or old.finding.is_damage > fresh.is_damage:
            return False
        is_same_site = (fresh.site or self._site) == old.finding.site
        return checked_all or (fresh.status in OF_WHOLE_OBJECTS and (is_same_site or not fresh.is_damage))

    def _still_lacks_commits(self, old: OpenFinding) -> bool:
        """The sweep's sample of the log may have missed the commit whose loss an earlier sweep found."""
        if old.finding.status != "records-damaged":
            return False
        auditor = self._verification.open_another(WHOLE)
        if is_lacking := auditor.reports_lost_commits():
            auditor.findings.add(b"", "records-damaged", site=old.finding.site)
        return is_lacking

    def _recheck_all(self, olds: Iterable[OpenFinding]) -> set[str]:
        """Returns the findings that were opened under keys which had had their turn, or which have none."""
        keys = sorted({key_bytes(old.finding.key) for old in olds if old.name not in self._outdated} - {b""})
        waiting: set[str] = set()
        for auditor in self._opened_for(keys):
            followed = {one.name: one for one in self._due.follow_moves(auditor)}
            self._earlier = followed | self._earlier
            self._outdated -= set(followed)  # what has moved here may be graver than what this audit found here
            due = [old for old in self._due.here(auditor.scope) if old.finding.key and old.name not in self._outdated]
            waiting = (waiting | set(followed)) - {old.name for old in due}
            self._recheck(auditor, due)
        return waiting

    def _recheck(self, auditor: Auditor, olds: Sequence[OpenFinding]) -> None:
        cases = []
        blockless = []
        removed = set()
        for old in olds:
            found = auditor.population.find(key_bytes(old.finding.key))
            if not found and auditor.state.claims_on(key_bytes(old.moved_from), "delete"):
                continue  # its old key is excused for now, and the sweep cannot judge an object that has no record
            if found and found[1]:
                cases.append(Case(auditor, old, *found))
            elif found or old.moved_from or not old.shapes or old.finding.status in ("rolled-back", "contested"):
                blockless.append(old)
            else:
                removed.add(old.name)
        self._due.credit(auditor, removed)
        try:
            ask_again(self._budget, auditor, cases)
        finally:
            self._take_outcomes(auditor, cases)
        if blockless:
            self._sweep_again(auditor, blockless)

    def _take_outcomes(self, auditor: Auditor, cases: Iterable[Case]) -> None:
        answered = set()
        for case in cases:
            old = case.old
            found = case.found()
            if not case.was_asked or (found and old.finding.is_damage > found.is_damage):
                continue
            answered.add(old.name)
            if found and (not case.left or case.is_rewritten or (found.site or self._site) != old.finding.site):
                self._outdated.add(old.name)
        self._due.credit(auditor, answered)

    def _sweep_again(self, auditor: Auditor, olds: Sequence[OpenFinding]) -> None:
        """For an empty object, one that should be gone, or one that is not in the log yet: only the sweep can tell."""
        keys = {key_bytes(old.finding.key) for old in olds}
        may_be_pending = any(old.is_corrupt for old in olds)  # only reading such a write shows its damage
        for sighting in auditor.sweep(self._budget.bytes_left() if may_be_pending else 0).sightings:
            if sighting.key in keys:
                auditor.suspect(sighting.key, sighting.status, sighting.ranges, sighting.site)
        self._due.credit(auditor, {old.name for old in olds if not auditor.findings.get(key_bytes(old.finding.key))})

    def _opened(self, finding: Finding) -> OpenFinding:
        new = OpenFinding(finding, self._now, self._now).at(self._site)
        old = self._earlier.get(new.name)
        is_same = old is not None and old.finding.is_damage == finding.is_damage
        return structs.replace(new, first_seen=old.first_seen) if old and is_same else new

    def _all(self) -> list[OpenFinding]:
        fresh = Findings()
        for auditor in self._verification.challengers:
            fresh.false_proof |= auditor.findings.false_proof
            for finding in auditor.findings.sorted():
                if finding.key or auditor not in self._rechecking:
                    fresh.take(finding)
        found = {one.name: one for one in self._due.here() if one.name not in self._outdated}
        new = [self._opened(finding) for finding in fresh.sorted()]
        for one in new:
            if not self._stands_beside(one):
                found[one.name] = found[one.name].joined(one) if one.name in found else one
        return [*found.values(), *filter(self._stands_beside, new)]

    def _stands_beside(self, one: OpenFinding) -> bool:
        """Why this audit stopped must show beside older damage to the records: neither may take the other's place."""
        old = self._due.open.get(one.name)
        hides_damage = old is not None and old.finding.status == "records-damaged" != one.finding.status
        return not one.finding.key and (hides_damage or not one.finding.is_damage)

    def lasting(self) -> list[OpenFinding]:
        """The findings for the home to remember."""
        return [one for one in self._all() if not self._stands_beside(one)]

    def awaiting_follow(self, findings: Iterable[Finding], followed: Followed) -> list[Finding]:
        """A change that following has yet to record is a doubt, not damage."""
        is_selected = selector(followed.include, followed.exclude)

        def is_awaited(finding: Finding) -> bool:
            old = self._earlier.get(f"{finding.key}\0{finding.site or ''}")
            was_corrupt = old is not None and old.is_corrupt
            return finding.status in followed.statuses and is_selected(key_bytes(finding.key)) and not was_corrupt

        return [
            structs.replace(one, status="contested", advice=_BEING_WRITTEN) if is_awaited(one) else one
            for one in findings
        ]

    def _opened_meanwhile(self, reported: Container[str]) -> list[OpenFinding]:
        """What other processes of this home have found while this audit ran."""
        journal = self._verification.journal
        if journal is None:
            return []
        saved = journal.own(read_sections(journal.home, journal.vault)).findings
        new = (one for name, one in saved.items() if one != self._verification.memory.findings.get(name))
        theirs = (one for one in new if one.name not in journal.memory.findings and one.name not in reported)
        return [one for one in theirs if one.finding.site not in self._due.other_sites]

    def to_report(self, scope: Scope) -> tuple[list[Finding], list[str]]:
        """The findings in a scope, and notes on those that this audit did not look at."""
        everything = [one for one in self._all() if one.name not in self._due.excused or one.last_seen == self._now]
        everything += self._opened_meanwhile({one.name for one in everything})
        inside = sorted(within(scope, everything), key=lambda one: key_bytes(one.finding.key))
        notes = []
        if unseen := sum(one.last_seen != self._now for one in inside):
            notes.append(
                f"{unseen:,} of the findings come from earlier audits, and this audit could not show them fixed. "
                "An audit of the whole vault, with the sweep and no budget, checks them again."
            )
        is_rolled_back = any((one.finding.key, one.finding.status) == ("", "rolled-back") for one in inside)
        if is_rolled_back and self._expects_head:
            notes.append(
                "The log must reach the head that an earlier audit was given in a grant or with --expect-head. "
                "If that head was wrong or has been given up, audit once with the right --expect-head."
            )
        if outside := len(everything) - len(inside):
            notes.append(f"Outside this scope, {outside:,} of the vault's findings are still open.")
        if {one.name for one in self._due.still_due(scope)} - {one.name for one in self._due.here(scope)}:
            notes.append("A damaged object may have been moved into this scope. Audit the whole vault with --full.")
        return [dated(one, self._now) for one in inside], notes
