"""`accept` and `forget`."""

from typing import Annotated

import typer

from pdpstore.cli import terminal
from pdpstore.cli.commands.adopt import conclude, reading_progress
from pdpstore.util.text import counted


def register(app: typer.Typer) -> None:
    app.command()(accept)
    app.command()(forget)


def accept(
    place: Annotated[str, typer.Argument(metavar="VAULT[/key]", help="One object, a folder/, or the whole vault.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be accepted.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Take a known loss, change or restore as the new truth. It is logged."""
    from pdpstore.repair import accept as accepting

    handle, key = terminal.locate(place, endpoint_url, profile)
    with reading_progress(f"accepting in {handle.place}") as progress:
        done = accepting.accept(handle, key, dry_run, progress)
    if not as_json:
        verb = "would accept" if dry_run else "accepted"
        what = f"{verb} {counted(done.accepted, 'finding')}" if done.accepted else "nothing to accept"
        terminal.say(f"{done.vault}: {what}")
    conclude(done, as_json)


def forget(
    vault: terminal.VaultPlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Drop this home's pin and open findings, as for a re-created bucket. The key stays, and the store is untouched."""
    from pdpstore.audit import journal
    from pdpstore.errors import NoVault
    from pdpstore.home.home import Home

    home = Home()
    store = terminal.connection(endpoint_url, profile).open(vault)
    known = home.forget(store.address)
    if known is None:
        raise NoVault(f"this home knows no vault at exactly {store.place}: check the place and the endpoint")
    journal.drop(home, known)
    if home.bound(store.address):
        terminal.warn("PDPSTORE_KEY still names this vault and its head: unset it, or export the key again")
    if as_json:
        terminal.say_json({"vault": store.place, "id": known.hex(), "forgotten": True})
    else:
        terminal.say(f"Forgot the head and the findings of {store.place}. An older log would now go unnoticed.")
        terminal.say(f"Its key stays in {home.folder_of(known)}")
