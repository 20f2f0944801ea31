"""`edit`."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import IO, Annotated

import typer

import pdpstore
from pdpstore.cli import terminal, typed_values
from pdpstore.errors import NoKey, NoVault, UsageError, ignoring
from pdpstore.util.text import counted

Pair = tuple[str, str] | None


def register(app: typer.Typer) -> None:
    app.command()(edit)


def edit(
    place: Annotated[str, typer.Argument(metavar="VAULT/key")],
    insert: Annotated[Pair, typer.Option(metavar="AT FILE", help="Put the file's bytes in at this offset.")] = None,
    replace: Annotated[Pair, typer.Option(metavar="AT FILE", help="Overwrite as many bytes as the file has.")] = None,
    delete: Annotated[Pair, typer.Option(metavar="AT LENGTH", help="Take so many bytes out.")] = None,
    append: Annotated[str | None, typer.Option(metavar="FILE", help="Add the file's bytes at the end.")] = None,
    confirm: Annotated[bool, typer.Option("--confirm", help="Then audit the blocks that were written.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Change part of an object, tagging only the blocks that change.

    AT and LENGTH are bytes, as 4096 or 4KiB, counted from 0. FILE may be - for standard input.
    """
    if sum(option is not None for option in (insert, replace, delete, append)) != 1:
        raise UsageError("give one of --insert AT FILE, --replace AT FILE, --delete AT LENGTH and --append FILE")
    pair = insert or replace or delete
    at = _exact(pair[0]) if pair else None
    removed = _exact(delete[1]) if delete else None if replace else 0
    file = None if delete else pair[1] if pair else append
    vault, key = terminal.locate(place, endpoint_url, profile)
    with ExitStack() as closing, terminal.progress("editing", in_bytes=True) as bar:
        data = b"" if file is None else _opened(file, closing)
        edited = vault.splice(key, at, removed, data, confirm=confirm, progress=bar)
    span = edited.span
    blocks = len(edited.tagged)
    if as_json:
        facts = {"at": span.at, "removed": span.removed, "added": span.added, "size": edited.size}
        terminal.say_json({"vault": vault.place, "key": key, **facts, "blocks_tagged": blocks, "confirmed": confirm})
        return
    verb = "Inserted" if insert else "Replaced" if replace else "Deleted" if delete else "Appended"
    terminal.confirm(
        f"{verb} {counted(max(span.added, span.removed), 'byte')} at {span.at:,}; {key} now has "
        f"{counted(edited.size, 'byte')}; {counted(blocks, 'block')} tagged{' and audited' * confirm}"
    )


def _exact(text: str) -> int:
    """A size may be rounded, but not an offset: 1.000 must not become 1."""
    if "." in text:
        raise UsageError(f"{text!r} is not a whole number of bytes: write it as 1536 or 4KiB")
    return typed_values.parse_size(text)


def _opened(file: str, closing: ExitStack) -> IO[bytes]:
    if file == "-" and sys.stdin is None:
        raise UsageError("standard input is closed: pipe the data in, or name a file")
    if file == "-":
        return sys.stdin.buffer
    tracked = _in_vault(file)
    return closing.enter_context(_verified_copy(*tracked)) if tracked else closing.enter_context(open(file, "rb"))


@contextmanager
def _verified_copy(vault: "pdpstore.Vault", key: str) -> Iterator[IO[bytes]]:
    """Otherwise the edit would sign whatever damage its source has."""
    with tempfile.TemporaryFile() as copy:
        vault.download(key, copy)
        copy.seek(0)
        yield copy


def _in_vault(file: str) -> "tuple[pdpstore.Vault, str] | None":
    with ignoring(NoVault, NoKey):
        vault, key = pdpstore.locate(os.path.join(os.curdir, file))
        if any(found.key == key for found in islice(vault.list(key), 1)):
            return vault, key
    return None
