"""Run audits. The Python interface, the command line, `watch` and `repair` all come through `run_audits`.

targets = [vault_target(handle), grant_target(Path("acme.grant"), home)]
reports = run_audits(targets, AuditOptions())
"""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from pdpstore.audit import past_audits, saved_findings
from pdpstore.audit.batch import run_together
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.prepare import prepare
from pdpstore.audit.progress import CombinedProgress, Progress
from pdpstore.audit.report import Report, failure_report
from pdpstore.audit.run import Audit
from pdpstore.cluster.full_audit import audit_full
from pdpstore.errors import Error, UsageError
from pdpstore.operations import bucket_hazards
from pdpstore.operations.audit_targets import AuditTarget, local_subject, vault_target
from pdpstore.remote.receipts import Recorder
from pdpstore.sites import mirror_audit
from pdpstore.sites.site_audit import audit_sites
from pdpstore.vault.handle import Handle
from pdpstore.verifier.open_findings import OpenFinding
from pdpstore.verifier.verdict import combined

logger = logging.getLogger(__name__)


def run_audits(
    targets: Sequence[AuditTarget],
    options: AuditOptions,
    *,
    progress: Progress | None = None,
    recorder: Recorder | None = None,
    scheduler: str | None = None,
    as_failure: Callable[[Exception], Error] | None = None,
) -> list[Report]:
    """Audit the targets, add each result to its home's history, and return one report for each target.

    The proofs of single-site vaults and of grants are verified in one batch. `recorder` captures the audits for a
    receipt; save it afterwards. With the address of a Dask `scheduler`, a full audit reads on that cluster.
    With `as_failure`, an error becomes its own target's report. Running the batch again would give hosts a new sample.
    """
    if scheduler:
        _check_cluster_use(targets, recorder)
    else:
        check_sites(targets, options)
    if recorder:
        _check_recordable(targets)
    together = CombinedProgress(progress)
    runs = [_Run(target, options, together, scheduler, as_failure) for target in targets]
    for run in runs:
        run.prepare()
    audits = [audit for run in runs for audit in run.audits]
    if recorder:
        recorder.attach(audits)
    errors = run_together(audits)
    return [run.conclude(errors) for run in runs]


@dataclass
class _Run:
    """One target's way through a batch."""

    target: AuditTarget
    options: AuditOptions
    progress: CombinedProgress
    scheduler: str | None
    as_failure: Callable[[Exception], Error] | None
    audits: Sequence[Audit] = ()

    def prepare(self) -> None:
        with self._failing_alone():
            self.target = target = _leaving_out(self.target, self.options.skip_classes, self.scheduler)
            if target.handle:
                bucket_hazards.warn_of_costly_classes(target.handle, self.options.skip_classes)
            mirror_audit.pin_newest_head(target.subjects or target.site_provers, target.home)
            subjects = () if self.scheduler else target.subjects
            self.audits = [prepare(subject, target.home, self.options, self.progress.part()) for subject in subjects]
            for audit in self.audits:
                audit.stands_for_vault = bool(target.handle) and (audit.stands_for_vault or target.reads_other_sites)

    def conclude(self, errors: Mapping[Audit, Exception]) -> Report:
        with self._failing_alone():
            for audit in filter(errors.__contains__, self.audits):
                raise errors[audit]
            return self._recorded(self._report())
        return self._recorded(self._report())

    @contextmanager
    def _failing_alone(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.as_failure is None:
                raise
            self.target = self.target.failed(self.as_failure(error))
            self.audits = ()

    def _report(self) -> Report:
        target = self.target
        options = self.options
        if target.failure:
            return failure_report(target.name, target.failure, options, _open_findings(target))
        if target.handle and self.scheduler:
            self.audits = [audit_full(target.handle, options, self.scheduler, self.progress.part())]
        if target.handle and not self.audits:
            progress = self.progress.part()
            return audit_sites(target.handle, options, progress, target.site_provers, target.reads_other_sites)
        report = mirror_audit.report_of(self.audits)
        mirror_audit.add_owners_findings(report, self.audits, target.home)
        return report

    def _recorded(self, report: Report) -> Report:
        target = self.target
        report.under_grant = target.under_grant
        if target.doubt and report.head:
            report.notes.insert(0, target.doubt)
            report.verdict = combined([report.verdict, "inconclusive"])
        _state_for_receipt(self.audits, report)
        if classes := self.options.skip_classes:
            left_out = f"{report.blocks_set_aside:,} of the blocks that were drawn"
            report.notes.append(f"Left out, and shown as archived: {', '.join(classes)}; {left_out}.")
        if target.handle and report.head:
            report.notes += bucket_hazards.lifecycle_warnings(target.handle)
        logger.debug("audit of %r: %s, %d findings", target.name, report.verdict, len(report.findings))
        if target.home and target.vault:
            past_audits.record(target.home, target.vault, report, time.time())
        return report


def audit_vault(handle: Handle, options: AuditOptions, progress: Progress | None = None) -> Report:
    """Audit one open vault, with its provers in this process. A vault on one site ignores `options.sites`."""
    target = vault_target(handle)
    if target.subjects:
        options = replace(options, sites=())
    return run_audits([target], options, progress=progress)[0]


def check_sites(targets: Sequence[AuditTarget], options: AuditOptions) -> None:
    """Refuse a choice of sites for a target that offers none."""
    if options.sites and any(target.subjects for target in targets):
        raise UsageError("--site is for the owner of a vault on several sites")


def _leaving_out(target: AuditTarget, classes: Sequence[str], scheduler: str | None) -> AuditTarget:
    if not classes or target.failure:
        return target
    if scheduler or not target.handle or not target.subjects or target.subjects[0].channel().remote:
        raise UsageError("--skip-class needs an audit that reads one site itself: no grant, prover or scheduler")
    local = local_subject(bucket_hazards.without_classes(target.handle, classes))
    return replace(target, subjects=[replace(target.subjects[0], channel=local.channel, digests=local.digests)])


def _check_cluster_use(targets: Sequence[AuditTarget], recorder: Recorder | None) -> None:
    """Dask workers take the place of a target's subjects, so refuse whatever those would have carried."""
    subjects = (subject for target in targets for subject in (*target.subjects, *target.site_provers))
    if recorder or any(one.also_pinned or one.check_head or one.channel().remote for one in subjects):
        raise UsageError("--scheduler needs --full, and takes no grant, prover, receipt, --expect-head or --max-age")


def _check_recordable(targets: Sequence[AuditTarget]) -> None:
    for target in targets:
        if not target.subjects:
            raise target.failure or UsageError(f"{target.name} is on several sites, so a receipt needs a grant")


def _state_for_receipt(audits: Sequence[Audit], joined: Report) -> None:
    """A receipt records each audit's verdict, and together they must be no better than the joined report's."""
    if combined(audit.report.verdict for audit in audits) != joined.verdict:
        for audit in audits:
            audit.report.verdict = combined([audit.report.verdict, joined.verdict])


def _open_findings(target: AuditTarget) -> list[OpenFinding]:
    if not (target.home and target.vault):
        return []
    try:
        return saved_findings.remembered(target.home, target.vault, under_grant=target.under_grant)
    except UsageError as error:  # this may be the very failure that is being reported
        logger.debug("reporting without the open findings: %r", error)
        return []
