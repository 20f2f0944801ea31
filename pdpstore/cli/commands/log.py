"""`log`."""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import terminal, typed_values
from pdpstore.errors import UsageError
from pdpstore.util.text import counted, time_text

if TYPE_CHECKING:
    from pdpstore.api import Event, Vault

_WHEN = "A date or time, in UTC unless it has a zone, or an age such as 7d."


def register(app: typer.Typer) -> None:
    app.command()(log)


def log(
    place: terminal.VaultOrKey,
    writer: Annotated[str | None, typer.Option(metavar="NAME", help="Only this writer's changes.")] = None,
    action: Annotated[list[str] | None, typer.Option(metavar="WORD", help="Such as put; may be repeated.")] = None,
    since: Annotated[str | None, typer.Option(metavar="WHEN", help=_WHEN)] = None,
    until: Annotated[
        str | None, typer.Option(metavar="WHEN", help="As --since; a date includes the whole day.")
    ] = None,
    limit: Annotated[
        int | None, typer.Option("--limit", "-n", min=0, max=2**62, metavar="N", help="The newest N.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Also claims, checkpoints and gc's commits.")] = False,
    verify: Annotated[bool, typer.Option("--verify", help="Replay the whole log, and check all of it.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Show who changed what, when and which bytes, newest first."""
    from pdpstore.api import ACTIONS, UPKEEP

    if verify and (writer or action or since or until or everything or limit is not None):
        raise UsageError("--verify checks the whole log, and takes no filter")
    vault, key = terminal.locate(place, endpoint_url, profile)
    if verify:
        _verify(vault, as_json)
        return
    actions = action or (ACTIONS + UPKEEP if everything else ACTIONS)
    events = vault.log(
        key,
        writer=writer,
        actions=actions,
        since=typed_values.parse_past(since, option="--since"),
        until=typed_values.parse_past(until, end_of_day=True, option="--until"),
    )
    found = islice(events, limit)
    if as_json:
        _print_json(vault.place, found)
        return
    shown = 0
    for event in found:
        terminal.say(_line(event))
        shown += 1
    if not shown:
        terminal.tell("No change in the log matches")


def _line(event: "Event") -> str:
    spans = [f"bytes {start}-{end}" for start, end in event.ranges or event.removed]
    if event.ranges and event.removed not in ([], event.ranges):
        spans.append("in place of {}-{}".format(*event.removed[0]))
    rolled = f"(committed by {event.committed_by})" if event.committed_by else ""
    accepted = ("(gone)" if event.size is None else "(new content)") if event.action == "accept" else ""
    what = "  ".join(filter(None, [event.key, accepted, " ".join(spans), event.detail, rolled]))
    return f"{event.commit:>6} {time_text(event.time)} {event.writer:<10} {event.action:<10} {what}".rstrip()


def _print_json(place: str, found: "Iterator[Event]") -> None:
    """Nothing is printed until all is verified, so that a failure leaves one document, and that an error."""
    with tempfile.SpooledTemporaryFile(8 << 20, "w+", encoding="ascii") as spool:
        spool.write(f'{{"vault": {json.dumps(place)}, "events": [')
        for count, event in enumerate(found):
            spool.write("," * bool(count) + "\n  " + json.dumps(asdict(event) | {"time": time_text(event.time)}))
        spool.write("\n]}\n")
        spool.seek(0)
        terminal.json_begun.set(True)
        shutil.copyfileobj(spool, sys.stdout)


def _verify(vault: "Vault", as_json: bool) -> None:
    with terminal.progress("replaying") as bar:
        replayed = vault.verify_log(progress=lambda done, total: bar(done=done, total=total))
    if as_json:
        terminal.say_json({"vault": vault.place, "verified": True, **asdict(replayed)})
        return
    commits = counted(replayed.commits, "commit")
    roots = counted(replayed.catalogue_roots, "catalogue root")
    terminal.say(f"The log is unbroken: {commits}, every signature and {roots} verified")
    terminal.say(f"head {replayed.head}")
