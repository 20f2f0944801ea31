"""`watch` and `report`."""

import json
import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import adopt_options, audit_options, terminal, typed_values, verbosity
from pdpstore.errors import UsageError
from pdpstore.util.text import counted

if TYPE_CHECKING:
    from pdpstore.api import Report

_GRACE = 300


def register(app: typer.Typer) -> None:
    app.command()(watch)
    app.command()(report)


def watch(
    vaults: audit_options.Vaults = None,
    every: Annotated[str, typer.Option(metavar="TIME", help="The time from one audit to the next.")] = "6h",
    once: Annotated[bool, typer.Option("--once", help="One round, for cron; exits as `audit` does.")] = False,
    adopt: Annotated[bool, typer.Option("--adopt", help="Adopt new objects before each audit.")] = False,
    include: adopt_options.Include = None,
    exclude: adopt_options.Exclude = None,
    follow: adopt_options.Follow = False,
    follow_deletes: adopt_options.FollowDeletes = False,
    retire_expired: adopt_options.RetireExpired = False,
    max_change: adopt_options.MaxChange = None,
    min_age: adopt_options.MinAge = None,
    overdue: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Alert if no audit succeeds for this long.  [default: 2 rounds + 5m]"),
    ] = None,
    webhook: Annotated[
        list[str] | None, typer.Option(metavar="URL", envvar="PDPSTORE_WEBHOOK", help="POST each event here as JSON.")
    ] = None,
    command: Annotated[
        list[str] | None, typer.Option(metavar="PROGRAM", help="Run this for each event, with JSON on standard input.")
    ] = None,
    metrics: Annotated[str | None, typer.Option(metavar="[HOST:]PORT", help="Serve Prometheus metrics.")] = None,
    metrics_file: Annotated[str | None, typer.Option(metavar="FILE", help="Write them to a file.")] = None,
    confidence: audit_options.Confidence = "99%",
    damage: audit_options.Damage = "1%",
    blocks: audit_options.Blocks = None,
    prefix: audit_options.Prefix = "",
    key_list: audit_options.KeyList = None,
    sites: audit_options.Sites = None,
    no_sweep: audit_options.NoSweep = False,
    skip_class: audit_options.SkipClass = None,
    cover: audit_options.Cover = None,
    max_bytes: audit_options.MaxBytes = None,
    max_time: audit_options.MaxTime = None,
    bwlimit: audit_options.Bandwidth = None,
    grants: audit_options.Grants = None,
    provers: audit_options.Provers = None,
    local: audit_options.Local = False,
    expect_head: audit_options.ExpectHead = None,
    max_age: audit_options.MaxAge = None,
    ca_file: audit_options.CaFile = None,
    timeout: audit_options.Timeout = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="One line of JSON for each audit; with --once, as `audit`.")
    ] = False,
) -> None:
    """Audit on a schedule, and alert on damage or when audits keep failing."""
    from pdpstore.api import AdoptOptions
    from pdpstore.api.watching import watcher
    from pdpstore.cli.commands.audit import conclude

    period = typed_values.parse_duration(every)
    options = audit_options.with_sample(
        audit_options.options(key_list, max_bytes, max_time, cover), confidence, damage, blocks
    )
    options = replace(
        options,
        prefix=prefix,
        sites=sites or (),
        sweep=not no_sweep,
        skip_classes=skip_class or (),
        every=period,
    )
    sources = audit_options.Sources(
        vaults, grants, provers, expect_head, max_age, ca_file, timeout, endpoint_url, profile
    )
    patience = audit_options.seconds(overdue) or 2 * period + _GRACE
    if patience <= period:
        raise UsageError("--overdue must be longer than --every, or each vault would be overdue before its next audit")
    if once and metrics:
        raise UsageError("a single round ends before the metrics could be scraped: use --metrics-file with --once")
    adoption = AdoptOptions(
        prefix=prefix,
        include=include or (),
        exclude=exclude or (),
        skip_classes=skip_class or (),
        follow=follow,
        follow_deletes=follow_deletes,
        retire_expired=retire_expired,
        max_change=None if max_change is None else typed_values.parse_share(max_change, "--max-change"),
        min_age=typed_values.parse_duration(min_age, may_be_zero=True) if min_age else 0,
    )
    if not (adopt or adoption.follows) and (include or exclude or min_age):
        raise UsageError("--include, --exclude and --min-age say what to adopt: add --adopt or --follow")
    if not (adopt or adoption.follows):
        adoption = replace(adoption, min_age=math.inf)  # --retire-expired alone takes in nothing
    rounds = watcher(
        sources.each(local or bool(skip_class or sites), bwlimit),
        options,
        _Output(as_json),
        overdue=patience,
        adopt=adoption if adopt or adoption.follows or retire_expired else None,
        webhooks=webhook or (),
        commands=command or (),
        metrics_file=metrics_file,
    )
    if once:
        code = conclude(rounds.once(), as_json)
        raise typer.Exit(code or (terminal.UNSURE if rounds.watch.undelivered else terminal.DONE))
    terminal.json_begun.set(True)  # every line is to be an audit's report
    rounds.keep_going(period, metrics)


class _Output:
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json

    def tell(self, line: str) -> None:
        if not verbosity.is_quiet():
            terminal.tell(line)

    def warn(self, line: str) -> None:
        terminal.warn(line)

    def report(self, report: "Report") -> None:
        from pdpstore.cli.show_report import show

        if self._as_json:
            print(json.dumps(report.to_json()))
        elif report.verdict != "intact" or not verbosity.is_quiet():
            show(report, f"{report.started} ")
        sys.stdout.flush()


def report(
    vaults: audit_options.Vaults = None,
    out: Annotated[str, typer.Option(metavar="FILE", help="The page; - is standard output.")] = "pdpstore-report.html",
    audit: Annotated[bool, typer.Option("--audit", help="Audit first, and exit as `audit` does.")] = False,
    checked: Annotated[bool, typer.Option("--checked", help="List when each object was last checked in full.")] = False,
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
    """Write this home's audit history as one HTML page: verdicts, coverage, and open findings."""
    from pdpstore.api import AuditOptions, audit_sources, combined, history_page

    if as_json and out == "-":
        raise UsageError("the page and the JSON cannot both go to standard output: name a file with --out")
    if not audit and (expect_head or max_age):
        raise UsageError("--expect-head and --max-age are checked by an audit: add --audit")
    sources = audit_options.Sources(
        vaults, grants, provers, expect_head, max_age, ca_file, timeout, endpoint_url, profile
    )
    each = sources.each()
    reports = audit_sources(each, AuditOptions()) if audit else []
    stories = [source.story(checked=checked) for source in each]
    html = history_page(stories)
    if out == "-":
        sys.stdout.write(html)
    else:
        Path(out).write_text(html, "ascii")
        summary = [{"vault": s.name, "verdict": s.verdict, "audits": len(s.history)} for s in stories]
        if as_json:
            terminal.say_json({"page": out, "vaults": summary})
        else:
            audits = counted(sum(len(story.history) for story in stories), "audit")
            terminal.confirm(f"Wrote {out}: {audits} of {counted(len(stories), 'vault')}")
    raise typer.Exit(terminal.EXIT_CODES[combined(one.verdict for one in reports)] if audit else terminal.DONE)
