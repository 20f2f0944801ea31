"""`watch` and `report`."""

import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import audit_options, terminal
from pdpstore.errors import UsageError
from pdpstore.util.text import counted

if TYPE_CHECKING:
    from pdpstore.watch.alerts import Hook

_GRACE = 300


def register(app: typer.Typer) -> None:
    app.command()(watch)
    app.command()(report)


def watch(
    vaults: audit_options.Vaults = None,
    every: Annotated[str, typer.Option(metavar="TIME", help="The time from one audit to the next.")] = "6h",
    once: Annotated[bool, typer.Option("--once", help="One round, for cron; exits as `audit` does.")] = False,
    adopt: Annotated[bool, typer.Option("--adopt", help="Adopt new objects before each audit.")] = False,
    overdue: Annotated[
        str | None, typer.Option(metavar="TIME", help="So long without a result is an event.  [default: 2 rounds + 5m]")
    ] = None,
    webhook: Annotated[
        list[str] | None, typer.Option(metavar="URL", envvar="PDPSTORE_WEBHOOK", help="POST each event here as JSON.")
    ] = None,
    command: Annotated[
        list[str] | None, typer.Option(metavar="PROGRAM", help="Run this for each event, with JSON on standard input.")
    ] = None,
    metrics: Annotated[str | None, typer.Option(metavar="[HOST:]PORT", help="Serve Prometheus metrics.")] = None,
    metrics_file: Annotated[str | None, typer.Option(metavar="FILE", help="Write them to a file.")] = None,
    confidence: audit_options.Confidence = 0.99,
    damage: audit_options.Damage = 0.01,
    blocks: audit_options.Blocks = None,
    prefix: audit_options.Prefix = "",
    key_list: audit_options.KeyList = None,
    sites: audit_options.Sites = None,
    no_sweep: audit_options.NoSweep = False,
    cover: audit_options.Cover = None,
    max_bytes: audit_options.MaxBytes = None,
    max_time: audit_options.MaxTime = None,
    grants: audit_options.Grants = None,
    provers: audit_options.Provers = None,
    expect_head: audit_options.ExpectHead = None,
    max_age: audit_options.MaxAge = None,
    ca_file: audit_options.CaFile = None,
    timeout: audit_options.Timeout = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: Annotated[bool, typer.Option("--json", help="A line of JSON an audit; with --once, as `audit`.")] = False,
) -> None:
    """Audit on a schedule, and tell someone of damage and of audits that do not get through."""
    from pdpstore.cli.commands.audit import conclude
    from pdpstore.watch.loop import Rounds

    period = terminal.parse_duration(every)
    options = replace(audit_options.options(key_list, max_bytes, max_time, cover), confidence=confidence, damage=damage)
    options = replace(options, blocks=blocks, prefix=prefix, sites=sites or (), sweep=not no_sweep, every=period)
    sources = audit_options.Sources(
        vaults, grants, provers, expect_head, max_age, ca_file, timeout, endpoint_url, profile
    )
    patience = audit_options.seconds(overdue) or 2 * period + _GRACE
    if patience <= period:
        raise UsageError("--overdue must be longer than --every, or each vault would be overdue before its next audit")
    if once and metrics:
        raise UsageError("one round ends before anything could scrape it: use --metrics-file with --once")
    rounds = Rounds(
        [source.resolve for source in sources.each()], options, adopt, patience, _hooks(webhook, command), metrics_file
    )
    if once:
        code = conclude(rounds.once(), as_json)
        raise typer.Exit(code or (terminal.UNSURE if rounds.watch.undelivered else terminal.DONE))
    rounds.keep_going(period, metrics, as_json)


def _hooks(webhooks: list[str] | None, commands: list[str] | None) -> list["Hook"]:
    from pdpstore.watch.alerts import Command, Webhook

    return [*map(Webhook, webhooks or ()), *map(Command, commands or ())]


def report(
    vaults: audit_options.Vaults = None,
    out: Annotated[str, typer.Option(metavar="FILE", help="The page; - is standard output.")] = "pdpstore-report.html",
    audit: Annotated[bool, typer.Option("--audit", help="Audit first, and exit as `audit` does.")] = False,
    grants: audit_options.Grants = None,
    provers: audit_options.Provers = None,
    expect_head: audit_options.ExpectHead = None,
    max_age: audit_options.MaxAge = None,
    ca_file: audit_options.CaFile = None,
    timeout: audit_options.Timeout = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Write this home's audit history as one HTML page: verdicts, coverage, and where damage lies."""
    from pdpstore.audit import journal
    from pdpstore.audit.options import AuditOptions
    from pdpstore.audit.report import worst
    from pdpstore.home.home import Home
    from pdpstore.operations.run_audits import run_audits
    from pdpstore.watch import report_page

    if as_json and out == "-":
        raise UsageError("the page and the JSON cannot both go to standard output: name a file with --out")
    if not audit and (expect_head or max_age):
        raise UsageError("--expect-head and --max-age are checked by an audit: add --audit")
    sources = audit_options.Sources(
        vaults, grants, provers, expect_head, max_age, ca_file, timeout, endpoint_url, profile
    )
    home = Home()
    each = sources.each()
    named = [_named(source) for source in each]
    reports = run_audits([source.resolve() for source in each], AuditOptions()) if audit else []
    stories = [report_page.Story(name, journal.history(home, id), journal.remembered(home, id)) for name, id in named]
    html = report_page.render(stories, time.time())
    if out == "-":
        sys.stdout.write(html)
    else:
        Path(out).write_text(html, "ascii")
        summary = [{"vault": s.name, "verdict": s.verdict, "audits": len(s.history)} for s in stories]
        if as_json:
            terminal.say_json({"page": out, "vaults": summary})
        else:
            audits = counted(sum(len(story.history) for story in stories), "audit")
            terminal.say(f"Wrote {out}: {audits} of {counted(len(stories), 'vault')}")
    raise typer.Exit(terminal.EXIT_CODES[worst(one.verdict for one in reports)] if audit else terminal.DONE)


def _named(source: audit_options.Sources) -> tuple[str, bytes]:
    """A vault's name and id. Neither needs a prover."""
    from pdpstore.records.signatures import vault_id
    from pdpstore.remote.grants import Grant

    if source.grants:
        terms = Grant.load(Path(source.grants[0])).terms
        return terms.name, vault_id(terms.owner)
    handle = terminal.open_vault(source.split()[0][0], source.endpoint_url, source.profile)
    return handle.place, handle.vault
