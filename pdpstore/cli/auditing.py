"""`audit`."""

from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import shell
from pdpstore.text import size_text

if TYPE_CHECKING:
    from pdpstore.audit.report import Report


def register(app: typer.Typer) -> None:
    app.command()(audit)


def audit(
    vaults: Annotated[list[str], typer.Argument(metavar="VAULT...")],
    confidence: Annotated[float, typer.Option(help="The chance of meeting damage of the rate below.")] = 0.99,
    damage: Annotated[float, typer.Option(help="The smallest share of damaged blocks to catch.")] = 0.01,
    blocks: Annotated[int | None, typer.Option(metavar="N", help="Check this many blocks instead.")] = None,
    full: Annotated[bool, typer.Option("--full", help="Check every block.")] = False,
    prefix: Annotated[str, typer.Option(metavar="P", help="Only keys that begin so.")] = "",
    no_sweep: Annotated[bool, typer.Option("--no-sweep", help="Do not compare the listing with the records.")] = False,
    endpoint_url: shell.Endpoint = None,
    profile: shell.Profile = None,
    as_json: shell.AsJson = False,
) -> None:
    """Check that the data is still there, from a fresh random sample."""
    from pdpstore.audit import running
    from pdpstore.audit.report import worst

    options = running.Options(
        confidence=confidence, damage=damage, blocks=blocks, full=full, prefix=prefix, sweep=not no_sweep
    )
    reports = []
    for handle in [shell.open_vault(vault, endpoint_url, profile) for vault in vaults]:
        with shell.progress(f"auditing {handle.place}") as bar:
            reports.append(running.audit(handle, options, lambda done, total: bar(done=done, total=total)))
    verdict = worst(report.verdict for report in reports)
    if as_json:
        documents = [report.to_json() for report in reports]
        shell.say_json(documents[0] if len(documents) == 1 else {"verdict": verdict, "vaults": documents})
    else:
        for report in reports:
            show(report)
    raise typer.Exit(shell.EXIT_CODES[verdict])


def show(report: "Report") -> None:
    shell.say(f"{report.vault}: {report.verdict}")
    if report.blocks_checked:
        shell.say(
            f"  checked {report.blocks_checked:,} of {shell.counted(report.blocks, 'block')} in "
            f"{shell.counted(report.objects, 'object')} ({size_text(report.bytes)}); proof {report.proof_bytes:,} bytes"
        )
    for finding in report.findings:
        ranges = ", ".join(f"{start:,} to {end:,}" for start, end in finding.ranges[:8])
        shell.say(f"  {finding.status}: {finding.key or '(the vault)'}" + (f", bytes {ranges}" if ranges else ""))
        shell.say(f"    {finding.advice}")
    for note in report.notes:
        shell.say(f"  {note}")
