"""One grant taken to several provers, as for a vault's mirrors: an audit at each, and one report."""

from collections.abc import Sequence
from dataclasses import replace

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.report import Report, of_sites
from pdpstore.audit.run import Audit
from pdpstore.errors import StatusError, ignoring
from pdpstore.home.home import Home
from pdpstore.records.pins import NoPins
from pdpstore.util.threads import parallel_map
from pdpstore.verifier.subject import Subject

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


def side_by_side(subjects: Sequence[Subject], provers: Sequence[str]) -> Sequence[Subject]:
    if len(subjects) == 1:
        return subjects
    return [
        replace(subject, prover=url, endpoint="", beside=[other for other in provers if other != url])
        for subject, url in zip(subjects, provers, strict=True)
    ]


def report_of(audits: Sequence[Audit]) -> Report:
    """Of audits that have run. Damage at a mirror that did not answer this time stays in it."""
    if len(audits) == 1:
        return audits[0].report
    answered = {audit.verification.site for audit in audits}
    elsewhere = [audit.open_elsewhere() for audit in audits]
    # A finding that some audit took for its own is that one's to report or close.
    nobodys = set.intersection(*({(finding.key, finding.site) for finding in some} for some in elsewhere))
    left_open = [finding for finding in elsewhere[0] if (finding.key, finding.site) in nobodys]
    mirrors = dict.fromkeys(name for audit in audits for name in audit.verification.mirrors)
    left_out = [name for name in mirrors if name not in answered]
    report = of_sites([(audit.verification.site, audit.report) for audit in audits], left_open, left_out)
    if len(answered) < len(audits):
        report.notes.insert(0, _SAME_SITE)
    # Two provers may answer for one mirror.
    report.findings = list({(one.key, one.site, one.status): one for one in report.findings}.values())
    return report
