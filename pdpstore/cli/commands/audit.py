"""The `audit` command."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import audit_options, terminal, verbosity
from pdpstore.errors import UsageError
from pdpstore.util.text import counted

if TYPE_CHECKING:
    from pdpstore.api import Recorder, Report


def register(app: typer.Typer) -> None:
    app.command()(audit)


def audit(
    vaults: audit_options.Vaults = None,
    confidence: audit_options.Confidence = "99%",
    damage: audit_options.Damage = "1%",
    blocks: audit_options.Blocks = None,
    full: Annotated[bool, typer.Option("--full", help="Check every block; resumes where it was stopped.")] = False,
    prove: Annotated[
        bool, typer.Option("--prove", help="With --full or --cover: make a proof for every block.")
    ] = False,
    restart: Annotated[bool, typer.Option("--restart", help="With --full: do not resume.")] = False,
    copy: Annotated[bool, typer.Option("--copy", help="Check a backup or replica, at its own latest commit.")] = False,
    prefix: audit_options.Prefix = "",
    key_list: audit_options.KeyList = None,
    sites: audit_options.Sites = None,
    no_sweep: audit_options.NoSweep = False,
    skip_class: audit_options.SkipClass = None,
    cover: audit_options.Cover = None,
    max_bytes: audit_options.MaxBytes = None,
    max_time: audit_options.MaxTime = None,
    bwlimit: audit_options.Bandwidth = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="With --full: read on Dask workers.")] = None,
    grants: audit_options.Grants = None,
    provers: audit_options.Provers = None,
    local: audit_options.Local = False,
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
    from pdpstore.api import Recorder, audit_copy, audit_sources

    options = audit_options.options(key_list, max_bytes, max_time, cover)
    options = replace(
        audit_options.with_sample(options, confidence, damage, blocks), full=full, restart=restart, prove=prove
    )
    options = replace(options, prefix=prefix, sites=sites or (), sweep=not no_sweep, skip_classes=skip_class or ())
    sources = audit_options.Sources(
        vaults, grants, provers, expect_head, max_age, ca_file, timeout, endpoint_url, profile
    )
    if scheduler and (not full or grants or provers or receipt or expect_head or max_age):
        raise UsageError("--scheduler needs --full, and takes no grant, prover, receipt, --expect-head or --max-age")
    if copy and (grants or provers or receipt or scheduler or expect_head or max_age or sites or cover):
        raise UsageError("--copy takes no grant, prover, receipt, site, --expect-head, --max-age or --cover")
    chosen = sources.each(local or bool(scheduler or skip_class or sites), bwlimit)
    recorder = Recorder() if receipt else None
    with terminal.progress(f"auditing {counted(len(chosen), 'vault')}") as bar:

        def progress(done: int, total: int) -> None:
            bar(done=done, total=total)

        if copy:
            reports = [
                audit_copy(
                    one.place,
                    options,
                    endpoint_url=endpoint_url,
                    profile=profile,
                    bwlimit=one.bwlimit,
                    progress=progress,
                )
                for one in chosen
            ]
        else:
            reports = audit_sources(chosen, options, progress=progress, recorder=recorder, scheduler=scheduler)
    code = conclude(reports, as_json)
    if receipt and recorder:
        _save(recorder, Path(receipt), reports, code)
    raise typer.Exit(code)


def _save(recorder: "Recorder", path: Path, reports: Sequence["Report"], code: int) -> None:
    try:
        recorder.save(path)
    except UsageError as error:  # the report is out, and damage matters more than a file that was not written
        terminal.tell(f"pdpstore: {error}")
        raise typer.Exit(code if code == terminal.DAMAGED else terminal.WRONG) from None
    if any(finding.since for report in reports for finding in report.findings):
        terminal.warn("the receipt holds this audit's own sample and sweep, not the findings of earlier ones")


def conclude(reports: Sequence["Report"], as_json: bool) -> int:
    """Print the reports. Gives the exit code."""
    from pdpstore.api import combined
    from pdpstore.cli.show_report import show

    verdict = combined(report.verdict for report in reports)
    if as_json:
        documents = [report.to_json() for report in reports]
        terminal.say_json(documents[0] if len(documents) == 1 else {"verdict": verdict, "vaults": documents})
        return terminal.EXIT_CODES[verdict]
    for report in reports:
        if report.verdict != "intact" or not verbosity.is_quiet():
            show(report)
    if len(reports) > 1:
        counts = ((sum(report.verdict == name for report in reports), name) for name in terminal.EXIT_CODES)
        terminal.confirm(
            f"{len(reports):,} vaults: " + ", ".join(f"{count:,} {name}" for count, name in counts if count)
        )
    return terminal.EXIT_CODES[verdict]
