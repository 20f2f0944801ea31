"""`init` and `status`."""

from typing import Annotated

import typer

from pdpstore.cli import shell
from pdpstore.text import size_text


def register(app: typer.Typer) -> None:
    app.command()(init)
    app.command()(status)


def init(
    vault: shell.VaultPlace,
    block_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="From 4KiB to 1MiB.  [default: 256KiB]", show_default=False)
    ] = None,
    records: Annotated[str | None, typer.Option(metavar="PLACE", help="Keep the records in a second store.")] = None,
    anonymous: Annotated[bool, typer.Option("--anonymous", help="Hide from auditors which member wrote.")] = False,
    site: Annotated[list[str] | None, typer.Option(metavar="PLACE", help="A further site; may be repeated.")] = None,
    spread: Annotated[
        str | None, typer.Option(metavar="DATA+PARITY", help="Deal blocks over the sites, in place of mirroring.")
    ] = None,
    endpoint_url: shell.Endpoint = None,
    profile: shell.Profile = None,
    as_json: shell.AsJson = False,
) -> None:
    """Make a vault, with a new key in this home."""
    from pdpstore.vault import creating
    from pdpstore.vault.keyring.home import Home

    home = Home()
    plan = creating.Plan(shell.parse_size(block_size) if block_size else None, records, anonymous, site or (), spread)
    handle, new = creating.create(vault, home, shell.connection(endpoint_url, profile), plan)
    if as_json:
        shell.say_json({"vault": handle.place, "id": handle.vault.hex(), "created": new})
    elif new:
        shell.say(f"Made a vault at {handle.place}")
        shell.say(f"Its key is in {home.folder_of(handle.vault)}. Back it up: pdpstore key export {handle.place}")
    else:
        shell.say(f"{handle.place} is a vault already; nothing was changed")


def status(
    vault: shell.VaultPlace,
    endpoint_url: shell.Endpoint = None,
    profile: shell.Profile = None,
    as_json: shell.AsJson = False,
) -> None:
    """Say what the verified records hold. This reads no data: `audit` does."""
    from pdpstore.records import paths

    handle = shell.open_vault(vault, endpoint_url, profile)
    view, key = handle.ledger.view(), handle.key
    objects, blocks, size = view.totals()
    announced = len(view.state.carried.claims) + sum(1 for _ in handle.shelf.store.list(paths.PENDING))
    facts = {
        "vault": handle.place,
        "id": handle.vault.hex(),
        "records": handle.shelf.store.place,
        "objects": objects,
        "blocks": blocks,
        "bytes": size,
        "block_size": view.roster.block_size,
        "head": str(view.state.pin),
        "last_commit": shell.time_text(view.state.head.time),
        "announced": announced,
        "key": "owner" if key.is_owner else "member" if key.secret else "public",
        "anonymous": view.roster.group is not None,
        "single_writer": view.roster.single_writer,
    }
    if as_json:
        shell.say_json(facts)
        return
    shell.say(f"vault    {handle.place}" + (" (anonymous)" if view.roster.group else ""))
    if key.records:
        shell.say(f"records  {facts['records']}")
    shell.say(f"objects  {objects:,}, {size_text(size)} in {blocks:,} blocks of {size_text(view.roster.block_size)}")
    shell.say(f"head     {facts['head']}")
    shell.say(f"changed  {facts['last_commit']}")
    shell.say(f"key      {facts['key']}")
    if announced:
        shell.say(f"{shell.counted(announced, 'announced change')} not yet settled; `pdpstore sync` ends dead ones")
    if view.roster.single_writer:
        shell.say("The store does not honour create-if-absent: use one writing home at a time")
