"""`key export`, `import`, `protect`, `unprotect` and `rotate`, and `identity`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from pdpstore.cli import terminal
from pdpstore.cli.commands import revoke
from pdpstore.errors import NoKey, UsageError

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
    from pdpstore.vault import key_export

    handle = terminal.open_vault(vault, endpoint_url, profile)
    key = key_export.exported(handle)
    if key.secret is None and not public:
        raise NoKey("this home has only the vault's public key: export that with --public")
    key = key.public() if public else key
    if out:
        key_export.export_to(out, handle, key)
    if as_json:
        terminal.say_json({"file": str(out)} if out else {"key": key.to_text()})
    elif not out:
        terminal.say(key.to_text())


def import_(
    file: Annotated[str, typer.Argument(metavar="FILE", help="What `key export` printed; - for standard input.")],
    as_json: terminal.AsJson = False,
) -> None:
    """Keep an exported key, secret or public, in this home."""
    import os

    from pdpstore.home.home import Home
    from pdpstore.home.keys import VaultKey
    from pdpstore.vault import key_export

    key = VaultKey.parse(*read_line(file))
    home = Home()
    held = home.saved_key(key.vault)
    key_export.take_in(home, key)
    if held and held.secret and key.secret and held.secret.public != key.secret.public:
        if held.is_owner:
            terminal.warn("this home keeps the owner's key, and takes only the head: a member needs a home of its own")
        elif not key.is_owner:
            terminal.warn(
                "that replaces another member's key in this home, which `pdpstore member join` can bring back"
            )
    place = os.fsdecode(key.place)
    kind = "secret" if key.secret else "public"
    if as_json:
        terminal.say_json({"vault": place, "id": key.vault.hex(), "key": kind})
    else:
        terminal.say(f"Imported the {kind} key of {place}")


def read_line(file: str) -> tuple[str, str]:
    """The text of a file, or of standard input for `-`, and what to call it."""
    from pdpstore.util.text import MAX_TEXT_BYTES, decode_text, read_text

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
    from pdpstore.home import passphrases

    _set_passphrase(vault, identity, passphrases.new, endpoint_url, profile, as_json)


def unprotect(
    vault: KeyOwner = None,
    identity: OfIdentity = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Take a key file's passphrase off."""
    _set_passphrase(vault, identity, lambda: None, endpoint_url, profile, as_json)


def _set_passphrase(
    vault: str | None,
    identity: bool,
    choose: Callable[[], str | None],
    endpoint_url: str | None,
    profile: str | None,
    as_json: bool,
) -> None:
    from pdpstore.home.home import Home

    if identity == (vault is not None):
        raise UsageError("name either a vault, or --identity")
    home = Home()
    if vault is None:
        home.identity()  # the old passphrase is asked for before the new
        home.protect_identity(passphrase := choose())
        path = home.identity_path
    else:
        key = terminal.open_vault(vault, endpoint_url, profile).key
        key.unlocked()
        home.protect_key(key.vault, passphrase := choose())
        path = home.folder_of(key.vault) / "key"
    if as_json:
        terminal.say_json({"file": str(path), "protected": passphrase is not None})
    else:
        terminal.say(
            f"{path} now has {'that' if passphrase else 'no'} passphrase; copies made earlier are as they were"
        )


def identity(as_json: terminal.AsJson = False) -> None:
    """Print this home's public identity, making it if need be."""
    from pdpstore.home.home import Home
    from pdpstore.home.keys import fingerprint

    public = Home().identity().identity()
    if as_json:
        terminal.say_json({"identity": str(public), "fingerprint": fingerprint(public.signing_key)})
    else:
        terminal.say(str(public))
