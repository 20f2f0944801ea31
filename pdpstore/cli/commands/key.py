"""`key export`, `import`, `protect`, `unprotect` and `rotate`, and `identity`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

import pdpstore
from pdpstore.cli import terminal
from pdpstore.cli.commands import revoke
from pdpstore.errors import UsageError
from pdpstore.util.text import MAX_TEXT_BYTES, decode_text, read_text

KeyOwner = Annotated[str | None, typer.Argument(metavar="[VAULT]", help="The vault whose key it is.")]
OfIdentity = Annotated[bool, typer.Option("--identity", help="This home's identity, in place of a vault's key.")]


def register(app: typer.Typer) -> None:
    keys = terminal.group()
    keys.command("export")(export)
    keys.command("import")(import_)
    for command in (protect, unprotect, revoke.rotate):
        keys.command()(command)
    app.add_typer(keys, name="key", help="Move, protect and replace a vault's key.")
    app.command()(identity)


def export(
    vault: terminal.VaultPlace,
    public: Annotated[bool, typer.Option("--public", help="Only what is needed to read and audit.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a file that only you can read.")] = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Print the vault's key, with its place and head, for `key import` or PDPSTORE_KEY. It keeps its passphrase."""
    text = terminal.open_vault(vault, endpoint_url, profile).export_key(public=public, out=out)
    if as_json:
        terminal.say_json({"file": str(out)} if out else {"key": text})
    elif out:
        terminal.confirm(f"Wrote the {'public' if public else 'secret'} key to {out}")
    else:
        terminal.say(text)


def import_(
    file: Annotated[str, typer.Argument(metavar="FILE", help="What `key export` printed; - for standard input.")],
    as_json: terminal.AsJson = False,
) -> None:
    """Keep an exported key, secret or public, in this home."""
    text, source = read_line(file)
    imported = pdpstore.import_key(text, source=source)
    if as_json:
        terminal.say_json(imported._asdict())
    else:
        terminal.confirm(f"Imported the {imported.key} key of {imported.vault}")


def read_line(file: str) -> tuple[str, str]:
    """The text of a file, or of standard input for `-`, and what to call it."""
    if file != "-":
        return read_text(file), file
    return decode_text(sys.stdin.buffer.read(MAX_TEXT_BYTES), "standard input"), "standard input"


def protect(
    vault: KeyOwner = None,
    identity: OfIdentity = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Set or change a key file's passphrase: from a prompt, PDPSTORE_NEW_PASSPHRASE or PDPSTORE_PASSPHRASE."""
    from pdpstore.api import new_passphrase

    _set_passphrase(vault, identity, new_passphrase, endpoint_url, profile, as_json)


def unprotect(
    vault: KeyOwner = None,
    identity: OfIdentity = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Remove a key file's passphrase."""
    _set_passphrase(vault, identity, lambda: None, endpoint_url, profile, as_json)


def _set_passphrase(
    vault: str | None,
    identity: bool,
    choose: Callable[[], str | None],
    endpoint_url: str | None,
    profile: str | None,
    as_json: bool,
) -> None:
    from pdpstore.api import protect_identity

    if identity == (vault is not None):
        raise UsageError("name either a vault, or --identity")
    # The old passphrase is asked for before the new one.
    if vault is None:
        pdpstore.identity()
        path = protect_identity(passphrase := choose())
    else:
        opened = terminal.open_vault(vault, endpoint_url, profile)
        opened.unlock_key()
        path = opened.protect_key(passphrase := choose())
    if as_json:
        terminal.say_json({"file": str(path), "protected": passphrase is not None})
    else:
        terminal.confirm(f"{path} now has {'that' if passphrase else 'no'} passphrase; earlier exports are unchanged")


def identity(as_json: terminal.AsJson = False) -> None:
    """Print this home's public identity, creating it on first use."""
    from pdpstore.api import public_identity

    public = public_identity(pdpstore.identity())
    if as_json:
        terminal.say_json({"identity": public.text, "fingerprint": public.fingerprint})
    else:
        terminal.say(public.text)
