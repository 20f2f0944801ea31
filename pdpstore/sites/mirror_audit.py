"""One grant taken to several provers, as for a vault's mirrors: an audit at each, and one report."""

from collections.abc import Sequence
from dataclasses import replace

from msgspec import structs

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.findings import finding_of
from pdpstore.audit.report import Report, of_sites
from pdpstore.audit.run import Audit
from pdpstore.errors import StatusError, ignoring
from pdpstore.home.home import Home
from pdpstore.protocol.messages import WHOLE
from pdpstore.records.pins import NoPins
from pdpstore.sites.site_findings import add_unexamined, follow
from pdpstore.util.threads import parallel_map
from pdpstore.verifier.subject import Subject
from pdpstore.verifier.verdict import combined

_SAME_SITE = (
    "Two of the provers answered for the same mirror, so another mirror was not audited. Check their addresses."
)


def pin_newest_head(subjects: Sequence[Subject], home: Home | None) -> None:
    """Before mirrors are audited side by side, so that each of them must have reached the newest head of any."""

    def look(subject: Subject) -> None:
        with ignoring(StatusError):  # the audit itself reports it
            Auditor(subject.channel(), subject.owner, home or NoPins(), subject.also_pinned).open()

    if len(subjects) > 1:
        list(parallel_map(look, list(subjects), len(subjects)))


def hold_to_newest_head(audits: Sequence[Audit]) -> None:
    """After the audits, since a site may have shown the newest head only to its own audit."""
    heads = (audit.auditor.state.pin for audit in audits if audit.report.head)
    newest = max(heads, key=lambda pin: pin.number, default=None)
    for audit in audits:
        report = audit.report
        if report.verdict == "intact" and audit.auditor.state.pin != newest:
            try:
                found = audit.verification.open_another(WHOLE, after=newest).findings.sorted()
            except StatusError as error:
                found = [structs.replace(finding_of(error), site=audit.verification.site)]
            report.findings += found
            report.verdict = combined([report.verdict], found)


def side_by_side(subjects: Sequence[Subject], provers: Sequence[str]) -> Sequence[Subject]:
    if len(subjects) == 1:
        return subjects
    return [replace(subject, beside=[url for url in provers if url != subject.endpoint]) for subject in subjects]


def report_of(audits: Sequence[Audit]) -> Report:
    """Of audits that have run. Damage at a mirror that did not answer this time stays in it."""
    if len(audits) == 1:
        return audits[0].report
    hold_to_newest_head(audits)
    answers = [(audit.verification.site or audit.verification.endpoint, _naming_prover(audit)) for audit in audits]
    answered = {site for site, _ in answers}
    elsewhere = [audit.open_elsewhere() for audit in audits]
    # A finding that some audit took for its own is that one's to report or close.
    nobodys = set.intersection(*({(finding.key, finding.site) for finding in some} for some in elsewhere))
    left_open = [finding for finding in elsewhere[0] if (finding.key, finding.site) in nobodys]
    mirrors = dict.fromkeys(name for audit in audits for name in audit.verification.mirrors)
    left_out = [name for name in mirrors if name not in answered]
    report = of_sites(answers, left_open, left_out)
    if len(answered) < len(audits):
        report.notes.insert(0, _SAME_SITE)
    # Two provers may answer for one mirror.
    report.findings = list({(one.key, one.site, one.status): one for one in report.findings}.values())
    return report


def _naming_prover(audit: Audit) -> Report:
    """A prover that could not say which site it is gets its URL as its name."""
    found = [structs.replace(one, site=one.site or audit.verification.endpoint) for one in audit.report.findings]
    return structs.replace(audit.report, findings=found)


def add_owners_findings(report: Report, audits: Sequence[Audit], home: Home | None) -> None:
    """A home that also audits the vault directly keeps those findings by site. A grant's audit must not miss them."""
    covers_all = not any(audit.verification.mirrors for audit in audits)
    answered = {audit.verification.site for audit in audits}
    first = audits[0]

    def concerns(section: str, site: str | None) -> bool:
        return section == site and (covers_all or site in answered)

    add_unexamined(report, home, first.auditor.vault, first.options.scope(), concerns)
    if home and report.head and not first.verification.endpoint and first.auditor.state.roster.sites is None:
        follow(home, first.auditor.vault, None)  # after an accepted rollback, so that the next audit can close them
