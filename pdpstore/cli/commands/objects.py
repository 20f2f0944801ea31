"""`cp`, `ls` and `rm`."""

import json
from collections.abc import Iterator
from itertools import chain, islice
from typing import Annotated, TypeVar

import typer

import pdpstore
from pdpstore.cli import terminal
from pdpstore.errors import NotFound, UsageError
from pdpstore.util.text import counted, size_text, time_text

Row = TypeVar("Row")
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
    if as_json and dest == "-":
        raise UsageError("--json and - both want standard output: choose one")
    with terminal.progress("copying", in_bytes=True) as bar:
        done = pdpstore.copy(
            source,
            dest,
            recursive=recursive,
            strict=strict,
            endpoint_url=endpoint_url,
            profile=profile,
            progress=lambda done, total: bar(done=done, total=total or None),
        )
    if as_json:
        terminal.say_json({"objects": done.objects, "bytes": done.size, "failed": [str(e) for e in done.errors]})
    elif dest != "-" and (done.objects or not done.errors):
        terminal.confirm(f"Copied {counted(done.objects, 'object')}, {size_text(done.size)}")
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
    vault, prefix = terminal.locate(place, endpoint_url, profile)
    rows = ((found.key, found.size, time_text(found.committed)) for found in _started(vault.list(prefix)))
    if not as_json:
        for key, size, committed in rows:
            terminal.say(f"{committed} {size:>14} {key}")
        return
    # Written as it goes, so that a million objects need no more memory than ten.
    print(f'{{"vault": {json.dumps(vault.place)}, "objects": [', end="")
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
    vault, key = terminal.locate(place, endpoint_url, profile)
    if recursive:
        with terminal.progress("deleting") as bar:
            removed = vault.delete_folder(key, progress=bar)
    elif key:
        vault.delete(key, missing_ok=False)
        removed = 1
    else:
        raise UsageError("name an object, or use -r to delete all that the vault tracks")
    if not removed:
        raise NotFound(f"no tracked object lies under {place}")
    if as_json:
        terminal.say_json({"vault": vault.place, "deleted": removed})
    else:
        terminal.confirm(f"Deleted {counted(removed, 'object')}")


def _started(rows: Iterator[Row]) -> Iterator[Row]:
    """Take the first row now, so that a vault which cannot be read fails before anything is printed."""
    return chain(list(islice(rows, 1)), rows)
