"""`key export`, `key import` and `identity`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from pdpstore.cli import shell
from pdpstore.errors import NoKey


def register(app: typer.Typer) -> None:
    keys = shell.group()
    keys.command("export")(export)
    keys.command("import")(import_)
    app.add_typer(keys, name="key", help="Move a vault's key between homes.")
    app.command()(identity)


def export(
    vault: shell.VaultPlace,
    public: Annotated[bool, typer.Option("--public", help="Only what is needed to read and audit.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a file that only you can read.")] = None,
    endpoint_url: shell.Endpoint = None,
    profile: shell.Profile = None,
    as_json: shell.AsJson = False,
) -> None:
    """Print the vault's key, with its place and head, for `key import` or PDPSTORE_KEY."""
    from pdpstore.vault import carrying
    from pdpstore.vault.home import write_private

    key = carrying.exported(shell.open_vault(vault, endpoint_url, profile))
    if key.secret is None and not public:
        raise NoKey("this home has only the vault's public key: export that with --public")
    text = (key.public() if public else key).to_text()
    if out:
        write_private(out, text)
    if as_json:
        shell.say_json({"file": str(out)} if out else {"key": text})
    elif not out:
        shell.say(text)


def import_(
    file: Annotated[str, typer.Argument(metavar="FILE", help="What `key export` printed; - for standard input.")],
    as_json: shell.AsJson = False,
) -> None:
    """Keep an exported key, secret or public, in this home."""
    import os

    from pdpstore.text import MAX_TEXT_BYTES, decode_text, read_text
    from pdpstore.vault import carrying
    from pdpstore.vault.home import Home
    from pdpstore.vault.keys import VaultKey

    source = "standard input" if file == "-" else file
    text = decode_text(sys.stdin.buffer.read(MAX_TEXT_BYTES), source) if file == "-" else read_text(file)
    key = VaultKey.parse(text, source)
    carrying.take_in(Home(), key)
    place, kind = os.fsdecode(key.place), "secret" if key.secret else "public"
    if as_json:
        shell.say_json({"vault": place, "id": key.vault.hex(), "key": kind})
    else:
        shell.say(f"Imported the {kind} key of {place}")


def identity(as_json: shell.AsJson = False) -> None:
    """Print this home's public identity, making it if need be."""
    from pdpstore.vault.home import Home

    text = str(Home().identity().identity())
    if as_json:
        shell.say_json({"identity": text})
    else:
        shell.say(text)
