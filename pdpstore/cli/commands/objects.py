"""`cp`, `mv`, `ls`, `rm`, `untrack` and `manifest`."""

import json
import sys
from collections.abc import Iterator
from itertools import chain, islice
from typing import Annotated, TypeVar

import typer

import pdpstore
from pdpstore.cli import terminal
from pdpstore.errors import NotFound, UsageError
from pdpstore.util.text import counted, size_text, time_text

_FORMATS = ["sha256sum", "bagit", "csv"]
Row = TypeVar("Row")
Recursive = Annotated[bool, typer.Option("--recursive", "-r", help="Everything under a folder or prefix.")]
ObjectPlace = Annotated[str, typer.Argument(metavar="VAULT[/key]")]


def register(app: typer.Typer) -> None:
    app.command()(cp)
    app.command()(mv)
    app.command()(ls)
    app.command()(rm)
    app.command()(untrack)
    app.command()(manifest)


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


def mv(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="VAULT/key.")],
    dest: Annotated[str, typer.Argument(metavar="DEST", help="A key in the same vault, or a folder/ there.")],
    recursive: Recursive = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Rename inside a vault, overwriting any object at DEST. The tags stay, so nothing is read or tagged again."""
    vault, old = terminal.locate(source, endpoint_url, profile)
    other, new = terminal.locate(dest, endpoint_url, profile)
    if other.place != vault.place:
        raise UsageError("mv renames inside one vault", advice="between vaults, use `pdpstore cp` and `pdpstore rm`")
    if not recursive and new and vault.is_folder(new):
        new = new.removesuffix("/") + "/"
    with terminal.progress("moving") as bar:
        moved = vault.move(old, new, recursive=recursive, progress=bar)
    _conclude(vault, "moved", moved, as_json)


def ls(
    place: terminal.VaultOrKey,
    recursive: Annotated[bool, typer.Option("--recursive", "-r", hidden=True)] = False,
    untracked: Annotated[bool, typer.Option("--untracked", help="List the objects that no record covers.")] = False,
    checked: Annotated[bool, typer.Option("--checked", help="Show when each object was last checked in full.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """List the tracked objects under a prefix, from the signed records."""
    vault, prefix = terminal.locate(place, endpoint_url, profile)
    rows = _started(_untracked_rows(vault, prefix) if untracked else _tracked_rows(vault, prefix, checked))
    if not as_json:
        for row in rows:
            times = " ".join(f"{row[name] or 'never':<20}" for name in row if name not in ("key", "size"))
            terminal.say(f"{times} {row['size']:>14} {row['key']}")
        return
    # Written as it goes, so that a million objects need no more memory than ten.
    terminal.json_begun.set(True)
    print(f'{{"vault": {json.dumps(vault.place)}, "objects": [', end="")
    for count, row in enumerate(rows):
        print("," * bool(count), json.dumps(row), sep="\n  ", end="")
    print("\n]}")


def _tracked_rows(vault: "pdpstore.Vault", prefix: str, checked: bool) -> Iterator[dict[str, object]]:
    last_checked = vault.last_checked() if checked else None
    for found in vault.list(prefix):
        row: dict[str, object] = {"key": found.key, "size": found.size, "committed": time_text(found.committed)}
        if last_checked:
            row["checked"] = (moment := last_checked(found)) and time_text(moment)
        yield row


def _untracked_rows(vault: "pdpstore.Vault", prefix: str) -> Iterator[dict[str, object]]:
    for found in vault.list_untracked(prefix):
        yield {"key": found.key, "size": found.size, "modified": time_text(found.modified)}


def rm(
    place: ObjectPlace,
    recursive: Recursive = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list what would be deleted.")] = False,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Do not ask before deleting a whole vault's objects.")
    ] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Delete an object, or with -r the tracked objects under a prefix, and log it."""
    vault, key = terminal.locate(place, endpoint_url, profile)
    if dry_run:
        _show_doomed(vault, key, recursive, as_json)
        return
    if recursive and not key and not yes and sys.stdin.isatty():
        question = f"Delete all {counted(vault.status().objects, 'object')} in {vault.place}? [y/N]"
        terminal.tell(question)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise UsageError("nothing was deleted")
    if recursive:
        with terminal.progress("deleting") as bar:
            removed = vault.delete_folder(key, progress=bar)
    elif key:
        vault.delete(key, missing_ok=False)
        removed = 1
    else:
        raise UsageError("name an object, or use -r to delete all that the vault tracks")
    if not removed:
        raise NotFound(f"there is no tracked object under {place}")
    _conclude(vault, "deleted", removed, as_json)


def _show_doomed(vault: "pdpstore.Vault", key: str, recursive: bool, as_json: bool) -> None:
    count = 0
    tracked = (found.key for found in vault.list_folder(key) if recursive or found.key == key)
    untracked = () if recursive else (found.key for found in vault.list_untracked(key) if found.key == key)
    for doomed in chain(tracked, untracked):
        count += 1
        if not as_json:
            terminal.say(f"would delete {doomed}")
    if not count:
        raise NotFound(
            f"there is no object {key!r} in {vault.place}", advice="" if recursive else "use -r for a prefix"
        )
    if as_json:
        terminal.say_json({"vault": vault.place, "deleted": 0, "would_delete": count, "dry_run": True})


def untrack(
    place: ObjectPlace,
    recursive: Recursive = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Stop tracking an object, and log it. The object stays; list it in .pdpstoreignore so that adopt skips it."""
    vault, key = terminal.locate(place, endpoint_url, profile)
    _conclude(vault, "untracked", vault.untrack(key, recursive=recursive), as_json)


def manifest(
    vault: terminal.VaultPlace,
    format: Annotated[
        str, typer.Option(metavar="|".join(_FORMATS), help="The file's format.", autocompletion=lambda: _FORMATS)
    ] = "sha256sum",
    out: Annotated[str, typer.Option(metavar="FILE", help="Where to write it; - is standard output.")] = "-",
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Write the SHA-256 of every object, from verified reads. On damage, nothing is written."""
    if as_json and out == "-":
        raise UsageError("the manifest and the JSON cannot both go to standard output: name a file with --out")
    opened = terminal.open_vault(vault, endpoint_url, profile)
    with terminal.progress("reading", in_bytes=True) as bar:
        opened.manifest(sys.stdout.buffer if out == "-" else out, format=format.lower(), progress=bar)
    if as_json:
        terminal.say_json({"vault": opened.place, "manifest": out})
    elif out != "-":
        terminal.confirm(f"Wrote {out}")


def _conclude(vault: "pdpstore.Vault", done: str, count: int, as_json: bool) -> None:
    if as_json:
        terminal.say_json({"vault": vault.place, done: count})
    else:
        terminal.confirm(f"{done.capitalize()} {counted(count, 'object')}")


def _started(rows: Iterator[Row]) -> Iterator[Row]:
    """Take the first row now, so that a vault which cannot be read fails before anything is printed."""
    return chain(list(islice(rows, 1)), rows)
