"""`sync` and `gc`."""

from dataclasses import asdict
from typing import Annotated

import typer

from pdpstore.cli import terminal, typed_values
from pdpstore.errors import UsageError
from pdpstore.util.text import counted, size_text, time_text


def register(app: typer.Typer) -> None:
    app.command()(sync)
    app.command()(gc)


def sync(
    vault: terminal.VaultPlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Commit the writes that reached the store but not the log. This changes no object."""
    opened = terminal.open_vault(vault, endpoint_url, profile)
    with terminal.progress("comparing") as bar:
        synced = opened.sync(progress=bar)
    done = {
        "Rolled {} forward": (synced.rolled_forward, "write"),
        "Settled {}": (synced.claims_settled, "announced change"),
        "Recorded {}, of objects whose bytes are unchanged": (synced.etags_refreshed, "new ETag"),
    }
    if as_json:
        counts = {name: count for name, count in vars(synced).items() if name != "errors"}
        terminal.say_json({"vault": opened.place, **counts, "failed": [str(error) for error in synced.errors]})
    else:
        lines = [line.format(counted(*amount)) for line, amount in done.items() if amount[0]]
        for line in lines or ([] if synced.errors else ["Nothing was pending"]):
            terminal.confirm(line)
    for error in synced.errors:
        terminal.tell(f"pdpstore: {error}")
    if synced.errors:
        raise typer.Exit(min(map(terminal.exit_code, synced.errors)))


def gc(
    vault: terminal.VaultPlace,
    grace: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Time from marking a record to deleting it.  [default and minimum: 1d]"),
    ] = None,
    now: Annotated[bool, typer.Option("--now", help="Delete at once. Only while nothing else uses the vault.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be done.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Mark unneeded records for deletion, and delete those marked a day ago. This touches no object."""
    if now and grace:
        raise UsageError("--now means no grace period: give --now or --grace")
    seconds = typed_values.parse_duration(grace or "1d")
    opened = terminal.open_vault(vault, endpoint_url, profile)
    with terminal.progress("marking") as bar:
        collected = opened.gc(seconds, dry_run=dry_run, now=now, progress=bar)
    due = time_text(collected.due) if collected.due else None
    if as_json:
        terminal.say_json({"vault": opened.place, "dry_run": dry_run, **asdict(collected), "due": due})
        return
    amounts = {
        "Would delete {}" if dry_run else "Deleted {}": collected.deleted,
        ("Would mark" if dry_run else "Marked") + " unused records for deletion: {}": collected.condemned,
        "Still in their grace period: {}": collected.waiting,
        "Left for a later run: {}": collected.left,
    }
    lines = [t.format(f"{counted(a.files, 'file')}, {size_text(a.bytes)}") for t, a in amounts.items() if a.files]
    for line in lines or ["Nothing to collect"]:
        terminal.confirm(line)
    if due:
        terminal.confirm(f"Run gc again after {due} to delete what is marked")
