"""`cp`, `ls` and `rm`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import terminal
from pdpstore.errors import NotFound, UsageError
from pdpstore.util.text import counted, size_text, time_text

if TYPE_CHECKING:
    from pdpstore.vault.handle import Handle

Recursive = Annotated[bool, typer.Option("--recursive", "-r", help="Everything under a folder or prefix.")]
ObjectPlace = Annotated[str, typer.Argument(metavar="VAULT[/key]")]


def register(app: typer.Typer) -> None:
    app.command()(cp)
    app.command()(ls)
    app.command()(rm)


def cp(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A file, a folder, VAULT/key, or - for input.")],
    dest: Annotated[str, typer.Argument(metavar="DEST", help="A file, a folder, VAULT/key, or - for output.")],
    recursive: Recursive = False,
    strict: Annotated[bool, typer.Option("--strict", help="Refuse to read objects that are not tracked.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Copy into a vault, tagging, or out of one, verifying."""
    from pdpstore.operations import copy

    if as_json and dest == "-":
        raise UsageError("--json and - both want standard output: choose one")
    plan = copy.plan(source, dest, recursive, strict, terminal.connection(endpoint_url, profile))
    with terminal.progress("copying", in_bytes=True) as bar:
        done = copy.carry_out(plan, bar)
    if as_json:
        terminal.say_json({"objects": done.objects, "bytes": done.size, "failed": [str(e) for e in done.errors]})
    elif dest != "-" and (done.objects or not done.errors):
        terminal.say(f"Copied {counted(done.objects, 'object')}, {size_text(done.size)}")
    if done.errors:
        for error in done.errors:
            terminal.tell(f"pdpstore: {error}")
        codes = {terminal.exit_code(error) for error in done.errors}
        raise typer.Exit(terminal.DAMAGED if terminal.DAMAGED in codes else max(codes))


def ls(
    place: ObjectPlace,
    recursive: Annotated[bool, typer.Option("--recursive", "-r", hidden=True)] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """List the tracked objects whose keys begin so, from the signed records."""
    import json

    from pdpstore.records.codec import key_bytes, key_text
    from pdpstore.util.ranges import prefix_end

    handle, prefix = terminal.locate(place, endpoint_url, profile)
    items = handle.log.view().items(key_bytes(prefix), prefix_end(key_bytes(prefix)))
    rows = ((key_text(key), tracked.entry.size, time_text(tracked.time)) for key, tracked in items)
    if not as_json:
        for key, size, committed in rows:
            terminal.say(f"{committed} {size:>14} {key}")
        return
    # Written as it goes, so that a million objects need no more memory than ten.
    print(f'{{"vault": {json.dumps(handle.place)}, "objects": [', end="")
    for count, (key, size, committed) in enumerate(rows):
        print("," * bool(count), json.dumps({"key": key, "size": size, "committed": committed}), sep="\n  ", end="")
    print("\n]}")


def rm(
    place: ObjectPlace,
    recursive: Recursive = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Delete an object, or with -r the tracked objects under a prefix, and log it."""
    from itertools import islice

    from pdpstore.vault.delete import KEYS_AT_ONCE, delete

    handle, key = terminal.locate(place, endpoint_url, profile)
    keys = _tracked_under(handle, key) if recursive else iter([_existing(handle, key)])
    removed = 0
    with terminal.progress("deleting") as bar:
        while batch := list(islice(keys, KEYS_AT_ONCE)):
            delete(handle, batch)
            removed += len(batch)
            bar(len(batch))
    if not removed:
        raise NotFound(f"no tracked object lies under {place}")
    if as_json:
        terminal.say_json({"vault": handle.place, "deleted": removed})
    else:
        terminal.say(f"Deleted {counted(removed, 'object')}")


def _existing(handle: "Handle", key: str) -> str:
    from pdpstore.vault.match_object import stat

    if not key:
        raise UsageError("name an object, or use -r to delete all that the vault tracks")
    raw = handle.checked_key(key)
    if handle.log.lookup(raw)[1] is None and stat(handle, raw) is None:
        raise NotFound(f"there is no object {key!r} in {handle.place}; use -r for a prefix")
    return key


def _tracked_under(handle: "Handle", key: str) -> Iterator[str]:
    from pdpstore.records.codec import key_bytes, key_text
    from pdpstore.util.ranges import prefix_end

    view = handle.log.view()
    folder = key_bytes(key if key.endswith("/") or not key else key + "/")
    if key and not key.endswith("/") and view.get(key_bytes(key)):
        yield key
    yield from (key_text(found) for found, _ in view.items(folder, prefix_end(folder)))
