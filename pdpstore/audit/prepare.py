"""Set up an audit with what a home remembers of earlier audits."""

import time
from collections.abc import Sequence

from pdpstore.audit import journal
from pdpstore.audit.auditor import Auditor
from pdpstore.audit.findings import finding_of
from pdpstore.audit.open_findings import OpenFinding, within
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.progress import Progress
from pdpstore.audit.report import Report
from pdpstore.audit.run import Audit, MakeAuditor
from pdpstore.audit.subject import Subject
from pdpstore.audit.verdict import combined
from pdpstore.errors import Error
from pdpstore.home.home import Home
from pdpstore.records.pins import NoPins
from pdpstore.records.signatures import vault_id
from pdpstore.records.trust import State
from pdpstore.util.text import time_text


def prepare(
    subject: Subject,
    home: Home | None,
    options: AuditOptions,
    progress: Progress | None = None,
    *,
    site: str = "",
    auditor: MakeAuditor = Auditor,
    lanes: int = 1,
) -> Audit:
    """An audit that goes on from this home's earlier ones, and leaves its findings and its walk for the next."""
    kept = journal.Journal(home, vault_id(subject.owner), site, subject.endpoint) if home else None

    def check_head(state: State) -> None:
        if subject.check_head:
            subject.check_head(state)
        if kept:
            kept.follow(state.roster.sites)

    audit = Audit(
        subject.name,
        subject.channel(),
        subject.owner,
        home or NoPins(),
        options,
        also_pinned=subject.also_pinned,
        check_head=check_head,
        progress=progress,
        auditor=auditor,
        memory=kept.memory if kept else None,
        keep=kept.keep if kept else None,
        site=site or subject.prover,
        beside=subject.beside,
        lanes=lanes,
    )
    audit.use_digests(subject.digests() if subject.digests else None)
    return audit


def failure_report(name: str, error: Error, options: AuditOptions, earlier: Sequence[OpenFinding] = ()) -> Report:
    """The report of an audit that could not begin. What `earlier` ones found stays open."""
    found = [finding_of(error), *(one.dated() for one in within(options.scope(), earlier))]
    verdict = combined([], found)
    started = time_text(time.time())
    scope = options.scope_text()
    return Report(vault=name, verdict=verdict, damage_rate=options.damage, findings=found, started=started, scope=scope)
