"""`init` and `status`."""

from typing import Annotated

import typer

from pdpstore.cli import terminal
from pdpstore.util.text import counted, size_text, time_text


def register(app: typer.Typer) -> None:
    app.command()(init)
    app.command()(status)


def init(
    vault: terminal.VaultPlace,
    block_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="From 4KiB to 1MiB.  [default: 256KiB]", show_default=False)
    ] = None,
    records: Annotated[str | None, typer.Option(metavar="PLACE", help="Keep the records in a second store.")] = None,
    anonymous: Annotated[bool, typer.Option("--anonymous", help="Hide from auditors which member wrote.")] = False,
    site: Annotated[list[str] | None, typer.Option(metavar="PLACE", help="A further site; may be repeated.")] = None,
    spread: Annotated[
        str | None, typer.Option(metavar="DATA+PARITY", help="Deal blocks over the sites, in place of mirroring.")
    ] = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Make a vault, with a new key in this home."""
    from pdpstore.home.home import Home
    from pdpstore.operations import create_vault

    home = Home()
    plan = create_vault.Plan(
        terminal.parse_size(block_size) if block_size else None, records, anonymous, site or (), spread
    )
    handle, new = create_vault.create(vault, home, terminal.connection(endpoint_url, profile), plan)
    if as_json:
        terminal.say_json({"vault": handle.place, "id": handle.vault.hex(), "created": new})
    elif new:
        terminal.say(f"Made a vault at {handle.place}")
        terminal.say(f"Its key is in {home.folder_of(handle.vault)}. Back it up: pdpstore key export {handle.place}")
    else:
        terminal.say(f"{handle.place} is a vault already; nothing was changed")


def status(
    vault: terminal.VaultPlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Say what the verified records hold. This reads no data: `audit` does."""
    from pdpstore.records import paths

    handle = terminal.open_vault(vault, endpoint_url, profile)
    view = handle.log.view()
    key = handle.key
    objects, blocks, size = view.totals()
    announced = len(view.state.carried.claims) + sum(1 for _ in handle.record_files.store.list(paths.PENDING))
    facts = {
        "vault": handle.place,
        "id": handle.vault.hex(),
        "records": handle.record_files.store.place,
        "objects": objects,
        "blocks": blocks,
        "bytes": size,
        "block_size": view.roster.block_size,
        "head": str(view.state.pin),
        "last_commit": time_text(view.state.head.time),
        "announced": announced,
        "key": "owner" if key.is_owner else "member" if key.secret else "public",
        "anonymous": view.roster.group is not None,
        "single_writer": view.roster.single_writer,
    }
    if as_json:
        terminal.say_json(facts)
        return
    terminal.say(f"vault    {handle.place}" + (" (anonymous)" if view.roster.group else ""))
    if key.records:
        terminal.say(f"records  {facts['records']}")
    terminal.say(f"objects  {objects:,}, {size_text(size)} in {blocks:,} blocks of {size_text(view.roster.block_size)}")
    terminal.say(f"head     {facts['head']}")
    terminal.say(f"changed  {facts['last_commit']}")
    terminal.say(f"key      {facts['key']}")
    if announced:
        terminal.say(f"{counted(announced, 'announced change')} not yet settled; `pdpstore sync` ends dead ones")
    if view.roster.single_writer:
        terminal.say("The store does not honour create-if-absent: use one writing home at a time")
