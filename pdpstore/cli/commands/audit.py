"""`audit`, and an audit's report as text."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import audit_options, terminal
from pdpstore.errors import UsageError
from pdpstore.util.text import counted, size_text

if TYPE_CHECKING:
    from pdpstore.audit.report import Report
    from pdpstore.remote.receipts import Recorder

FINDINGS_SHOWN = 50


def register(app: typer.Typer) -> None:
    app.command()(audit)


def audit(
    vaults: audit_options.Vaults = None,
    confidence: audit_options.Confidence = 0.99,
    damage: audit_options.Damage = 0.01,
    blocks: audit_options.Blocks = None,
    full: Annotated[bool, typer.Option("--full", help="Check every block; resumes where it was stopped.")] = False,
    restart: Annotated[bool, typer.Option("--restart", help="With --full: do not resume.")] = False,
    prefix: audit_options.Prefix = "",
    key_list: audit_options.KeyList = None,
    sites: audit_options.Sites = None,
    no_sweep: audit_options.NoSweep = False,
    cover: audit_options.Cover = None,
    max_bytes: audit_options.MaxBytes = None,
    max_time: audit_options.MaxTime = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="With --full: read on Dask workers.")] = None,
    grants: audit_options.Grants = None,
    provers: audit_options.Provers = None,
    expect_head: audit_options.ExpectHead = None,
    max_age: audit_options.MaxAge = None,
    ca_file: audit_options.CaFile = None,
    timeout: audit_options.Timeout = None,
    receipt: Annotated[str | None, typer.Option(metavar="FILE", help="Save a signed transcript.")] = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Check that the data is still there, from a fresh random sample."""
    from pdpstore.operations.run_audits import run_audits
    from pdpstore.remote.receipts import Recorder

    options = audit_options.options(key_list, max_bytes, max_time, cover)
    options = replace(options, confidence=confidence, damage=damage, blocks=blocks, full=full, restart=restart)
    options = replace(options, prefix=prefix, sites=sites or (), sweep=not no_sweep)
    sources = audit_options.Sources(
        vaults, grants, provers, expect_head, max_age, ca_file, timeout, endpoint_url, profile
    )
    if scheduler and (not full or grants or provers or receipt or expect_head or max_age):
        raise UsageError("--scheduler goes with --full on your own vaults: no grant, prover, receipt or head check")
    chosen = [source.resolve() for source in sources.each()]
    recorder = Recorder() if receipt else None
    with terminal.progress("auditing " + (chosen[0].name if len(chosen) == 1 else f"{len(chosen)} vaults")) as bar:

        def progress(done: int, total: int) -> None:
            bar(done=done, total=total)

        reports = run_audits(chosen, options, progress=progress, recorder=recorder, scheduler=scheduler)
    code = conclude(reports, as_json)
    if receipt and recorder:
        _save(recorder, Path(receipt), reports, code)
    raise typer.Exit(code)


def _save(recorder: "Recorder", path: Path, reports: Sequence["Report"], code: int) -> None:
    from pdpstore.home.home import Home

    try:
        recorder.save(path, Home())
    except UsageError as error:  # the report is out, and damage matters more than a file that was not written
        terminal.tell(f"pdpstore: {error}")
        raise typer.Exit(code if code == terminal.DAMAGED else terminal.WRONG) from None
    if any(finding.since for report in reports for finding in report.findings):
        terminal.warn("the receipt holds this audit's own sample and sweep, not the findings of earlier ones")


def conclude(reports: Sequence["Report"], as_json: bool) -> int:
    """Print the reports. Gives the exit code."""
    from pdpstore.audit.report import worst

    verdict = worst(report.verdict for report in reports)
    if as_json:
        documents = [report.to_json() for report in reports]
        terminal.say_json(documents[0] if len(documents) == 1 else {"verdict": verdict, "vaults": documents})
        return terminal.EXIT_CODES[verdict]
    for report in reports:
        show(report)
    if len(reports) > 1:
        counts = ((sum(report.verdict == name for report in reports), name) for name in terminal.EXIT_CODES)
        terminal.say(f"{len(reports):,} vaults: " + ", ".join(f"{count:,} {name}" for count, name in counts if count))
    return terminal.EXIT_CODES[verdict]


def show(report: "Report", stamp: str = "") -> None:
    from pdpstore.audit.report_text import coverage_text

    terminal.say(f"{stamp}{report.vault}: {report.verdict}" + (f" ({report.scope})" if report.scope else ""))
    walked = report.coverage if report.blocks_checked + report.blocks_set_aside < report.blocks else None
    sections = {
        "found": _found(report),
        "shown": _shown(report),
        "not shown": _not_shown(report),
        "coverage": [coverage_text(walked)] if walked else [],
        "cost": _cost(report),
        "note": report.notes,
        "next": _next_steps(report),
    }
    for label, lines in sections.items():
        for at, line in enumerate(lines):
            terminal.say(f"  {'' if at else label:<9}  {line}")


def _found(report: "Report") -> Iterator[str]:
    from pdpstore.audit.report_text import minute, ranges_text

    for finding in sorted(report.findings, key=lambda finding: not finding.is_damage)[:FINDINGS_SHOWN]:
        site = finding.site and f"at {finding.site}"
        since = finding.since and f"open since {minute(finding.since)}"
        details = filter(None, [finding.key or "the vault as a whole", site, ranges_text(finding), since])
        yield f"{finding.status}: {', '.join(details)}"
    if len(report.findings) > FINDINGS_SHOWN:
        yield f"and {len(report.findings) - FINDINGS_SHOWN:,} more; --json lists them all"


def _shown(report: "Report") -> Iterator[str]:
    from pdpstore.audit.report_text import claim

    if report.blocks_checked:
        whole = report.blocks_checked >= report.blocks
        amount = f"checked {report.blocks_checked:,} of {counted(report.blocks, 'block')}"
        yield f"{amount} in {counted(report.objects, 'object')} ({size_text(report.bytes)})"
        if report.confidence and not whole:
            rest = ", archived and expired objects apart" if report.blocks_set_aside else ""
            yield claim(report.confidence, report.damage_rate) + rest
    if report.blocks_walked:
        yield f"{counted(report.blocks_walked, 'block')} more in key order"
    if report.blocks_rechecked:
        yield f"{counted(report.blocks_rechecked, 'block')} of open findings again"
    if report.swept:
        yield "the listing was compared with the records, on the host's word"


def _not_shown(report: "Report") -> Iterator[str]:
    from pdpstore.audit.report_text import percent

    if not report.head:
        yield "anything about the data: the records could not be verified"
        return
    if report.blocks and not report.confidence:
        yield "anything about the other blocks: no confidence is claimed"
    elif report.confidence < 1 and report.blocks_checked + report.blocks_excused < report.blocks:
        yield f"damage to under {percent(report.damage_rate)} of the blocks, which takes --full or --cover"
    if report.blocks_excused:
        yield f"{counted(report.blocks_excused, 'block')} that writers replaced during the audit"
    if report.pending:
        changes = counted(report.pending, "signed change")
        yield f"all the bytes of {changes} not yet in the log; `pdpstore sync` logs them"
    if not report.swept:
        yield "that every object is listed: there was no sweep"
    if report.untracked:
        yield f"{counted(report.untracked, 'untracked object')}; `pdpstore adopt` tracks them"


def _cost(report: "Report") -> Iterator[str]:
    from pdpstore.audit.report_text import duration

    if report.head:
        received = (
            f", {size_text(report.bytes_received)} received" if report.bytes_received != report.bytes_read else ""
        )
        read = f"{size_text(report.bytes_read)} of data read{received}"
        took = f"{duration(report.seconds)}, " if report.started else ""
        yield f"{took}{read}, proof {report.proof_bytes:,} bytes"


def _next_steps(report: "Report") -> list[str]:
    ordered = sorted(report.findings, key=lambda finding: not finding.is_damage)
    steps = list(dict.fromkeys(f"{finding.status}: {finding.advice}" for finding in ordered))[:FINDINGS_SHOWN]
    if report.confidence < 1 and report.blocks_checked < report.blocks and any(f.key and f.is_damage for f in ordered):
        steps.append("There may be more damage than this audit met: `pdpstore audit --full` maps all of it.")
    return steps
