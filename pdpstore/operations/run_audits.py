"""Run audits. The Python interface, the command line, `watch` and `repair` all come through `run_audits`.

targets = [vault_target(handle), grant_target(Path("acme.grant"), home)]
reports = run_audits(targets, AuditOptions())
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace

from pdpstore.audit import past_audits, saved_findings
from pdpstore.audit.batch import run_together
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.prepare import prepare
from pdpstore.audit.progress import CombinedProgress, Progress
from pdpstore.audit.report import Report, failure_report
from pdpstore.audit.run import Audit
from pdpstore.cluster.full_audit import audit_full
from pdpstore.errors import UsageError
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
) -> list[Report]:
    """Audit the targets, add each result to its home's history, and return one report for each target.

    The proofs of single-site vaults and of grants are verified in one batch. `recorder` captures the audits for a
    receipt; save it afterwards. With the address of a Dask `scheduler`, a full audit reads on that cluster.
    """
    if scheduler:
        _check_cluster_use(targets, recorder)
    else:
        check_sites(targets, options)
    if recorder:
        _check_recordable(targets)
    targets = [_leaving_out(target, options.skip_classes, scheduler) for target in targets]
    for target in targets:
        if target.handle:
            bucket_hazards.warn_of_costly_classes(target.handle, options.skip_classes)
        mirror_audit.pin_newest_head(target.subjects or target.site_provers, target.home)
    together = CombinedProgress(progress)
    audits = [[] if scheduler else _prepared(target, options, together) for target in targets]
    _run_batch([audit for of_target in audits for audit in of_target], options, recorder)
    reports = []
    for target, finished in zip(targets, audits, strict=True):
        if target.failure:
            report = failure_report(target.name, target.failure, options, _open_findings(target))
        elif target.handle and scheduler:
            report = audit_full(target.handle, options, scheduler, together.part())
        elif target.handle and not finished:
            report = audit_sites(target.handle, options, together.part(), target.site_provers, target.reads_other_sites)
        else:
            report = mirror_audit.report_of(finished)
            mirror_audit.add_owners_findings(report, finished, target.home)
        report.under_grant = target.under_grant
        if target.doubt and report.head:
            report.notes.insert(0, target.doubt)
            report.verdict = combined([report.verdict, "inconclusive"])
        _state_for_receipt(finished, report)
        if options.skip_classes:
            left_out = f"{report.blocks_set_aside:,} of the blocks that were drawn"
            report.notes.append(f"Left out, and shown as archived: {', '.join(options.skip_classes)}; {left_out}.")
        if target.handle and report.head:
            report.notes += bucket_hazards.lifecycle_warnings(target.handle)
        logger.debug("audit of %r: %s, %d findings", target.name, report.verdict, len(report.findings))
        if target.home and target.vault:
            past_audits.record(target.home, target.vault, report, time.time())
        reports.append(report)
    return reports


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


def _prepared(target: AuditTarget, options: AuditOptions, progress: CombinedProgress) -> list[Audit]:
    audits = [prepare(subject, target.home, options, progress.part()) for subject in target.subjects]
    for audit in audits:
        audit.stands_for_vault = bool(target.handle) and (audit.stands_for_vault or target.reads_other_sites)
    return audits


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


def _run_batch(audits: Sequence[Audit], options: AuditOptions, recorder: Recorder | None) -> None:
    if recorder:
        recorder.attach(audits)
    if options.full:  # it gains nothing from a batch, and only in the main thread does Ctrl-C stop it at once
        for audit in audits:
            audit.run()
    elif audits:
        run_together(audits)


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
