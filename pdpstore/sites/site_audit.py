"""The audit of a vault on several sites, by one who can reach them: one report, each finding with its site."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.prepare import prepare
from pdpstore.audit.progress import CombinedProgress, Progress
from pdpstore.audit.report import Report, of_sites
from pdpstore.audit.run import Audit
from pdpstore.errors import Error, RecordsDamaged, StatusError, Unavailable, UsageError, ignoring
from pdpstore.protocol.messages import Channel, Opening, OpenRequest, Route, Scope
from pdpstore.protocol.sampled_blocks import SampledBlock
from pdpstore.prover.digest_check import DigestCheck
from pdpstore.records import trust
from pdpstore.records.codec import from_file, key_text, to_file
from pdpstore.records.commits import Pin
from pdpstore.records.pins import NoPins, Pins
from pdpstore.records.roster import Roster
from pdpstore.records.stripes import Stripes, is_spread
from pdpstore.sites import site_findings
from pdpstore.sites.admin import named
from pdpstore.sites.joint_proof import LocalPeer
from pdpstore.sites.leader import sites_of, via_leader
from pdpstore.sites.mirror_audit import hold_to_newest_head
from pdpstore.sites.organizer import Organizer
from pdpstore.sites.shards import placement_of
from pdpstore.sites.site_prover import SiteProver
from pdpstore.util.threads import parallel_map
from pdpstore.vault.handle import Handle
from pdpstore.verifier import journal
from pdpstore.verifier.expected_head import ExpectedHead
from pdpstore.verifier.open_findings import Finding
from pdpstore.verifier.subject import Subject
from pdpstore.verifier.verdict import combined

_AT_ONCE = 4
_FROM_ANOTHER = "`pdpstore repair` restores a site's records from the others."
_UNKNOWN_SITES = "The current list of sites could not be read, so some sites may not have been audited. Audit again."
_NEWER_SITES = "The vault has sites that were not on its list when the audit began. Audit again."
_LEFT_BEHIND = (
    "This site holds a write that never reached the log. Run `pdpstore repair`, "
    "or delete it there if the vault has no such key."
)


class SiteAuditor(Auditor):
    """Holds one site to its own key and, in a spread vault, to the blocks that were placed there."""

    def __init__(
        self,
        handle: Handle,
        roster: Roster,
        site: int,
        channel: Channel,
        owner: bytes,
        pins: Pins,
        also: Sequence[Pin | ExpectedHead],
    ) -> None:
        super().__init__(channel, owner, pins, also)
        self._handle = handle
        self._roster = roster
        self._site = site
        self.alone = is_spread(roster)

    def _take_head(self, opening: Opening, pins: Sequence[Pin | ExpectedHead]) -> bool:
        behind = super()._take_head(opening, pins)
        # By key, not by number: a site that is behind may have an older list.
        theirs = self.state.roster.sites
        ours = self._roster.sites
        claimed = theirs.sites[opening.site : opening.site + 1] if theirs and opening.site is not None else ()
        if ours is None or (claimed != (ours.sites[self._site],) and not behind):
            raise RecordsDamaged("another site answers in this one's place")
        self.site = ours.sites[self._site].name
        return behind

    def may_lag(self) -> bool:
        return self._roster.sites is not None and self._site != self._roster.sites.leader

    def site_name(self, number: int | None) -> str | None:
        return self._roster.sites.sites[self._site].name if self._roster.sites else None

    def answers_for(self, target: SampledBlock) -> bool:
        if not self.alone:
            return True
        stripes = Stripes.of(self._roster, target.run.segment, target.run.spread_size)
        return stripes.site_of(placement_of(self._handle), target.row) == self._site


class _Lost:
    """A channel on which a bucket that is gone is its site's failure, not the caller's mistake."""

    remote = False

    def __init__(self, prover: SiteProver) -> None:
        self._prover = prover
        self.read_errors = prover.read_errors

    def exchange(self, route: Route, request: bytes) -> bytes:
        try:
            return self._prover.exchange(route, request)
        except UsageError as error:
            raise Unavailable(str(error)) from None


def audit_sites(
    handle: Handle,
    options: AuditOptions,
    progress: Progress | None = None,
    provers: Sequence[Subject] = (),
    reads_others: bool = False,
) -> Report:
    """Through the sites' own `provers`, or else their stores. With `reads_others`, sites without a prover are read."""
    home = handle.home
    pinned = max((pin.roster.serial for pin in home.pins(handle.vault)), default=0) if home else 0
    openings = [_opening(subject, handle) for subject in provers]
    verified = _verified_roster(handle, provers)
    roster = _newest_signed_roster(handle, openings) if provers else verified
    is_current = roster is not None and roster == verified and roster.serial >= pinned
    if home and is_current and roster:
        site_findings.follow(home, handle.vault, roster.sites)
    report = _audit_listed(handle, roster, openings, options, progress, provers, reads_others)
    if not is_current:
        if report.verdict == "intact":
            report.notes.insert(0, _UNKNOWN_SITES)
        report.verdict = combined([report.verdict, "inconclusive"])
        site_findings.add_unexamined(report, home, handle.vault, options.scope(), lambda section, site: True)
    return report


def _audit_listed(
    handle: Handle,
    roster: Roster | None,
    openings: Sequence[Opening | None],
    options: AuditOptions,
    progress: Progress | None,
    provers: Sequence[Subject],
    reads_others: bool,
) -> Report:
    name = os.fsdecode(handle.key.place)
    if roster is None or roster.sites is None:  # no site's records can be read, so any one says why
        first = provers[0] if provers else Subject(name, handle.key.owner, lambda: _Lost(SiteProver(handle)))
        return prepare(first, handle.home, options, progress).run()
    chosen = {named(handle, roster, site).number for site in options.sites}
    subjects = _remote(roster, provers, openings, chosen)
    if reads_others or not provers:
        subjects |= {number: one for number, one in _local(handle, roster, name).items() if number not in subjects}
    subjects = {number: subject for number, subject in subjects.items() if number in chosen or not chosen}
    if not subjects:
        raise UsageError("none of the provers answers for the sites that were named")
    joint = None
    if is_spread(roster) and not chosen:
        joint = prepare(_organizer(handle, roster, subjects, bool(provers)), handle.home, options, progress).run()
        if all(finding.key for finding in joint.findings) and not _open_at_sites(handle, roster):
            return joint
    apart = _each_site(handle, roster, subjects, options, progress)
    report = _merged(name, roster, apart, joint)
    audited = {roster.sites.sites[number].name for number in apart}

    def is_unexamined(section: str, site: str | None) -> bool:
        """Only the audit that made a finding closes it. A joint finding may concern any site, whoever was blamed."""
        return (not section or site in audited) if chosen else section == site and site not in audited

    if is_spread(roster):
        site_findings.add_unexamined(report, handle.home, handle.vault, options.scope(), is_unexamined)
    return report


def _opening(subject: Subject, handle: Handle) -> Opening | None:
    """Only to learn the roster, which may be an old one, and which site a prover claims to be."""
    try:
        reply = subject.channel().exchange("open", to_file(OpenRequest(handle.vault, (), Scope())))
        return from_file(reply, Opening, "the prover's reply")
    except StatusError:
        return None


def _verified_roster(handle: Handle, provers: Sequence[Subject]) -> Roster | None:
    """The roster of the newest head that descends from the pins."""
    states = []
    for subject in provers:
        with ignoring(StatusError):
            auditor = Auditor(subject.channel(), subject.owner, handle.home or NoPins(), subject.also_pinned)
            auditor.open()
            states += [] if auditor.is_behind else [auditor.state]
    if not provers:
        with ignoring(Error):
            states.append(via_leader(handle, fresh=True).log.view().state)
    return max(states, key=lambda state: state.head.number).roster if states else None


def _newest_signed_roster(handle: Handle, openings: Sequence[Opening | None]) -> Roster | None:
    """Its commit may have been refused, so it counts as current only if a verified head has it too."""
    rosters = []
    for opening in filter(None, openings):
        with ignoring(RecordsDamaged):
            rosters.append(trust.open_roster(handle.key.owner, opening.roster, opening.checkpoint.roster))
    return max(rosters, key=lambda roster: roster.serial, default=None)


def _local(handle: Handle, roster: Roster, name: str) -> dict[int, Subject]:
    def subject(site: Handle) -> Subject:
        digests = None if is_spread(roster) else partial(DigestCheck, site)
        return Subject(name, handle.key.owner, lambda: _Lost(SiteProver(site)), digests=digests)

    return {site.number: subject(site.handle) for site in sites_of(handle, roster)}


def _remote(
    roster: Roster, provers: Sequence[Subject], openings: Sequence[Opening | None], chosen: set[int]
) -> dict[int, Subject]:
    """A prover that does not say which site it is takes the first site that no other has claimed."""
    wanted = sorted(chosen) or list(range(len(roster.sites.sites) if roster.sites else 0))
    found: dict[int, Subject] = {}
    silent = []
    for subject, opening in zip(provers, openings, strict=True):
        if opening is None or opening.site not in wanted or opening.site in found:
            silent.append(subject)
        else:
            found[opening.site] = subject
    return found | dict(zip((number for number in wanted if number not in found), silent, strict=False))


def _organizer(handle: Handle, roster: Roster, subjects: dict[int, Subject], remote: bool) -> Subject:
    first = next(iter(subjects.values()))
    if remote:
        return first
    leader = roster.sites.leader if roster.sites else 0
    sites = [site.handle for site in sites_of(handle, roster)]
    own = sites.pop(leader)
    return replace(first, channel=lambda: _Lost(Organizer(own, [LocalPeer(SiteProver(site)) for site in sites], True)))


def _open_at_sites(handle: Handle, roster: Roster) -> bool:
    """Whether an audit of the sites apart has left findings, which only another such can close."""
    home = handle.home
    listed = roster.sites.sites if roster.sites else ()
    return home is not None and any(journal.Journal(home, handle.vault, site.name).memory.findings for site in listed)


def _each_site(
    handle: Handle, roster: Roster, subjects: dict[int, Subject], options: AuditOptions, progress: Progress | None
) -> dict[int, Report]:
    listed = roster.sites.sites if roster.sites else ()
    together = CombinedProgress(progress)
    # The advice for a vault on one site would give up too much.
    steps = {"records-damaged": _FROM_ANOTHER}
    options = replace(options, sites=tuple(listed[number].name for number in subjects))
    if is_spread(roster) and options.blocks is None and not options.full and options.confidence < 1:
        # Each site draws for itself, which is sampling with replacement across sites; this many make up for it.
        options = replace(options, min_blocks=math.ceil(-math.log1p(-options.confidence) / options.damage))

    def run(number: int) -> Audit:
        auditor = partial(SiteAuditor, handle, roster, number)
        audit = prepare(
            subjects[number], handle.home, options, together.part(), site=listed[number].name, auditor=auditor
        )
        audit.steps = steps
        report = audit.run()
        report.blocks_checked -= audit.auditor.ledger.delegated
        if audit.auditor.may_lag() and (left := _stranded_writes(audit.auditor, listed[number].name, report)):
            report.findings += left
            report.verdict = combined([report.verdict], left)
        return audit

    audits = list(parallel_map(run, list(subjects), _AT_ONCE))
    hold_to_newest_head(audits)
    for audit in audits:
        if audit.report.head and _has_newer_sites(audit.auditor.state.roster, roster):
            audit.report.notes.insert(0, _NEWER_SITES)
            audit.report.verdict = combined([audit.report.verdict, "inconclusive"])
    return {number: audit.report for number, audit in zip(subjects, audits, strict=True)}


def _has_newer_sites(shown: Roster, listed: Roster) -> bool:
    """A host may show an old list of sites first, and the present one only to the audit."""
    audited = listed.sites.sites if listed.sites else ()
    return shown.serial >= listed.serial and shown.sites is not None and not set(shown.sites.sites) <= set(audited)


def _stranded_writes(auditor: Auditor, site: str, report: Report) -> list[Finding]:
    """Only the leader's pending writes are rolled forward. A follower's are left from when it led."""
    known = {finding.key for finding in report.findings}
    keys = (key_text(key) for key in sorted(auditor.tally.pending) if not auditor.state.claims_on(key, "delete"))
    return [Finding(key, "contested", [], _LEFT_BEHIND, site) for key in keys if key not in known]


def _merged(name: str, roster: Roster, apart: dict[int, Report], joint: Report | None) -> Report:
    reports = list(apart.values())
    listed = roster.sites.sites if roster.sites else ()
    found = [finding for report in reports for finding in report.findings]
    more = _unexplained(joint, found) if joint else []
    answers = [(listed[number].name, report) for number, report in apart.items()]
    report = of_sites(answers, more, [site.name for number, site in enumerate(listed) if number not in apart])
    report.vault = name
    if joint:  # the sites' own audits only add blame. Otherwise a refusal would earn the host a second sample
        report.verdict = combined([report.verdict, joint.verdict])
        report.notes = list(dict.fromkeys([*joint.notes, *report.notes]))
        if report.verdict == "inconclusive":
            report.confidence = joint.confidence
            report.confidence_by = joint.confidence_by
    if is_spread(roster):
        report.blocks_checked = sum(one.blocks_checked for one in reports)
    return report


def _unexplained(joint: Report, found: Sequence[Finding]) -> list[Finding]:
    """What the joint audit found and the sites' own audits did not."""
    named_already = {(finding.key, finding.site) for finding in found}
    explained = any(finding.is_damage for finding in found)
    return [
        finding
        for finding in joint.findings
        if (finding.key, finding.site) not in named_already
        and (finding.key or not (explained if finding.is_damage else found))
    ]
