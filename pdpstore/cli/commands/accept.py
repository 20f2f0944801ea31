"""`accept`, `relocate` and `forget`."""

import shlex
from typing import Annotated

import typer

import pdpstore
from pdpstore.cli import terminal
from pdpstore.cli.commands.adopt import conclude, reading_progress
from pdpstore.util.text import counted


def register(app: typer.Typer) -> None:
    app.command()(accept)
    app.command()(relocate)
    app.command()(forget)


def accept(
    place: Annotated[
        str,
        typer.Argument(
            metavar="VAULT[/key]", envvar="PDPSTORE_VAULT", help="One object, a folder/, or the whole vault."
        ),
    ],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be accepted.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Accept a known loss, change or restore as the vault's current state, and log that."""
    vault, key = terminal.locate(place, endpoint_url, profile)
    with reading_progress(f"accepting in {vault.place}") as progress:
        done = vault.accept(key, dry_run=dry_run, progress=progress)
    if not as_json:
        verb = "would accept" if dry_run else "accepted"
        what = f"{verb} {counted(done.accepted, 'finding')}" if done.accepted else "nothing to accept"
        terminal.confirm(f"{done.vault}: {what}")
    conclude(done, as_json)


def relocate(
    old: Annotated[str, typer.Argument(metavar="OLD", help="Where the vault, its records or a site was.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="Where it is now.")],
    records: Annotated[str | None, typer.Option(metavar="PLACE", help="Where its separate records are now.")] = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Tell this home that a vault, its records or a site has moved. Nothing is copied."""
    vault = pdpstore.relocate(old, new, records=records, endpoint_url=endpoint_url, profile=profile)
    if as_json:
        terminal.say_json({"vault": vault.place, "id": vault.id, "relocated": True})
    else:
        terminal.confirm(f"Relocated. Check it with: pdpstore audit {shlex.quote(vault.place)}")


def forget(
    vault: terminal.VaultPlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Drop this home's pin and open findings, as for a re-created bucket. The key stays, and the store is untouched."""
    forgotten = pdpstore.forget(vault, endpoint_url=endpoint_url, profile=profile)
    if as_json:
        terminal.say_json({"vault": forgotten.vault, "id": forgotten.id, "forgotten": True})
    elif forgotten.is_further_site:
        terminal.confirm(f"Forgot that {forgotten.vault} holds a site. The vault's pinned commit and findings stay.")
    else:
        terminal.confirm(
            f"Forgot the pinned commit and the findings of {forgotten.vault}. An older log would now go unnoticed."
        )
        terminal.confirm(f"Its key stays in {forgotten.key_folder}")
