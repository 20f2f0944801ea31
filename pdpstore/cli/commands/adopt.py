"""`adopt`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import adopt_options, audit_options, terminal, typed_values, verbosity
from pdpstore.util.advice import ADOPT_THE_REST, with_vault
from pdpstore.util.text import counted, size_text

if TYPE_CHECKING:
    from pdpstore.api import Adopted, Estimate, Remark

_LOG_EVERY = 10.0
_SHOWN = 50


def register(app: typer.Typer) -> None:
    app.command()(adopt)


def adopt(
    vault: terminal.VaultPlace,
    prefix: Annotated[str, typer.Option(metavar="P", help="Only keys with this prefix.")] = "",
    include: adopt_options.Include = None,
    exclude: adopt_options.Exclude = None,
    follow: adopt_options.Follow = False,
    follow_deletes: adopt_options.FollowDeletes = False,
    retire_expired: adopt_options.RetireExpired = False,
    max_change: adopt_options.MaxChange = None,
    min_age: adopt_options.MinAge = None,
    manifest: Annotated[
        list[str] | None, typer.Option(metavar="PATH", help="Compare with a checksum file, a bag or an OCFL object.")
    ] = None,
    skip_class: audit_options.SkipClass = None,
    bwlimit: audit_options.Bandwidth = None,
    accept_changes: Annotated[
        bool, typer.Option("--accept-changes", help="Tag changed and damaged objects as they are now; logged.")
    ] = False,
    refresh_expiry: Annotated[
        bool, typer.Option("--refresh-expiry", help="Record each tracked object's expiry date, after a new rule.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only estimate the bytes, requests and cost.")] = False,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Processes that tag; one a core by default.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Tag what is already there, in place. It resumes, and a second run reads only what is new."""
    opened = terminal.open_vault(vault, endpoint_url, profile, typed_values.parse_rate(bwlimit))
    with reading_progress(f"adopting {opened.place}") as progress:
        done = opened.adopt(
            prefix=prefix,
            include=include or (),
            exclude=exclude or (),
            accept_changes=accept_changes,
            refresh_expiry=refresh_expiry,
            dry_run=dry_run,
            workers=workers,
            scheduler=scheduler,
            manifests=manifest or (),
            skip_classes=skip_class or (),
            follow=follow,
            follow_deletes=follow_deletes,
            retire_expired=retire_expired,
            max_change=None if max_change is None else typed_values.parse_share(max_change, "--max-change"),
            min_age=typed_values.parse_duration(min_age, may_be_zero=True) if min_age else 0,
            progress=progress,
        )
    for warning in done.warnings:
        terminal.warn(warning)
    if done.estimate and not as_json:
        _show_estimate(done.vault, done.estimate)
    elif not as_json:
        terminal.confirm(f"{done.vault}: adopted {counted(done.adopted, 'object')} ({size_text(done.bytes)} read)")
    conclude(done, as_json)


@contextmanager
def reading_progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere a line now and then, for the log of a run that takes days."""
    times: list[float] = []

    def log(done: int, total: int) -> None:
        now = time.monotonic()
        if not times:
            times.extend((now, now))
        elif done and now - times[1] >= _LOG_EVERY:
            times[1], rate = now, done / (now - times[0])
            left = timedelta(seconds=min(round((total - done) / rate), 10**10))
            terminal.tell(f"{label}: {size_text(done)} of {size_text(total)}, {size_text(rate)}/s, {left} left")

    with terminal.progress(label, in_bytes=True) as bar:
        yield (lambda done, total: bar(done=done, total=total)) if sys.stderr.isatty() or verbosity.is_quiet() else log


def _show_estimate(vault: str, estimate: "Estimate") -> None:
    terminal.say(f"{vault}: would read {counted(estimate.objects, 'object')} ({size_text(estimate.bytes)})")
    terminal.say(f"  about {counted(estimate.requests, 'request')}: {_dollars(estimate.dollars)}")
    for name, size in estimate.bytes_by_class.items():
        terminal.say(
            f"  {size_text(size)} in {name}" + (f": {estimate.caveats[name]}" if name in estimate.caveats else "")
        )
    if estimate.retrieval_dollars:
        terminal.say(f"  retrieval fees: {_dollars(estimate.retrieval_dollars)}")
    if estimate.egress_dollars:
        terminal.say(f"  from outside the bucket's region, {_dollars(estimate.egress_dollars)} more for the transfer")
    terminal.say(f"  about {size_text(estimate.record_bytes)} of records: {_dollars(estimate.monthly_dollars)} a month")


def _dollars(amount: float) -> str:
    return "under $0.01" if 0 < amount < 0.01 else f"${amount:,.2f}"


def conclude(done: "Adopted", as_json: bool) -> None:
    """Print all but the first line, and exit."""
    if as_json:
        terminal.say_json(done.to_json())
    else:
        _show(done)
    raise typer.Exit(terminal.DAMAGED if done.damaged else terminal.UNSURE if done.undecided else terminal.DONE)


def _show(done: "Adopted") -> None:
    counts = {
        "matched the store's checksum": done.checksummed,
        "matched the manifest": done.listed,
        "not listed in the manifest": done.unlisted,
        "too recently written, and left for later": done.young,
        "already tracked": done.unchanged,
        "with the same bytes under a new ETag or expiry date": done.refreshed,
        "pending from a writer": done.rolled_forward,
        "excluded by .pdpstoreignore or by an option": done.excluded,
        with_vault(f"untracked; {ADOPT_THE_REST}", done.vault): done.untracked,
    }
    for what, count in counts.items():
        if count:
            terminal.confirm(f"  {count:,} {what}")
    if followed := done.followed_text():
        terminal.confirm(f"  followed {followed}")
    if done.halted:
        terminal.say(f"  {done.halted}")
    if not done.edited and done.estimate:
        _show_remarks([_in_prospect(remark) for remark in done.acceptances], done.accepted, "would accept ")
    elif not done.edited:
        _show_remarks(done.acceptances, done.accepted, "accepted ")
    _show_remarks(done.skips, done.skipped)
    _show_remarks(done.findings, done.damaged + done.undecided)
    for note in done.notes:
        terminal.say(f"  {note}")


def _in_prospect(remark: "Remark") -> "Remark":
    is_gone = remark.status in ("missing", "expired")
    return replace(remark, reason="it would no longer be tracked" if is_gone else "its present bytes would be tagged")


def _show_remarks(remarks: "list[Remark]", count: int, lead: str = "") -> None:
    for remark in remarks[:_SHOWN]:
        reason = with_vault(remark.reason, terminal.subject.get())
        reason = reason.removeprefix(f"{remark.key!r} ")  # the line names the key already
        terminal.say(f"  {lead}{remark.status}: {remark.key or '(the vault)'}: {reason}")
    if count > _SHOWN:
        terminal.say(f"  and {count - _SHOWN:,} more like these; --json lists up to {len(remarks):,}")
