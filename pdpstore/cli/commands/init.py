"""`init` and `status`."""

import shlex
from collections.abc import Iterator
from typing import Annotated

import typer

import pdpstore
from pdpstore.cli import terminal, typed_values
from pdpstore.cli.commands import setup
from pdpstore.util.advice import ADOPT_THE_REST, with_vault
from pdpstore.util.text import counted, size_text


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
        str | None, typer.Option(metavar="DATA+PARITY", help="Stripe blocks across the sites instead of mirroring.")
    ] = None,
    sse: setup.Sse = None,
    sse_kms_key_id: setup.KmsKey = None,
    acl: setup.Acl = None,
    request_payer: setup.Payer = None,
    expected_bucket_owner: setup.Owner = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Create a vault, with a new key in this home."""
    from pdpstore.api import Plan, create

    given = {"sse": sse, "sse_kms_key_id": sse_kms_key_id, "acl": acl, "expected_bucket_owner": expected_bucket_owner}
    if request_payer or any(given.values()):
        setup.remember(vault, given, request_payer, endpoint_url, profile)
    plan = Plan(typed_values.parse_size(block_size) if block_size else None, records, anonymous, site or (), spread)
    made, is_new = create(vault, plan, endpoint_url=endpoint_url, profile=profile)
    if as_json:
        terminal.say_json({"vault": made.place, "id": made.id, "created": is_new})
    elif is_new:
        terminal.confirm(f"Made a vault at {made.place}")
        export = f"pdpstore key export {shlex.quote(made.place)} --out FILE"
        terminal.confirm(f"Its key is in {made.key_folder}. Back it up: {export}")
        if made.holds_objects():
            terminal.confirm(f"It already holds objects. To protect them: pdpstore adopt {shlex.quote(made.place)}")
    else:
        terminal.confirm(f"{made.place} is a vault already; nothing was changed")


def status(
    vault: terminal.VaultPlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Show a vault's health and contents. This reads no data: `audit` does."""
    found = terminal.open_vault(vault, endpoint_url, profile).status()
    if as_json:
        terminal.say_json(found.to_json())
        return
    terminal.say(f"vault    {found.vault}" + (" (anonymous)" if found.anonymous else ""))
    for line in _health(found):
        terminal.say(with_vault(line, found.vault))
    if found.records != found.vault:
        terminal.say(f"records  {found.records}")
    blocks = f"{found.blocks:,} blocks of {size_text(found.block_size)}"
    terminal.say(f"objects  {found.objects:,}, {size_text(found.bytes)} in {blocks}")
    terminal.say(f"head     {found.head}")
    terminal.say(f"changed  {found.last_commit}")
    terminal.say(f"key      {found.key}")
    if found.announced:
        advice = with_vault("`pdpstore sync` clears those of crashed writers", found.vault)
        terminal.say(f"{counted(found.announced, 'announced change')} open; {advice}")
    for warning in found.warnings:
        terminal.warn(warning)
    if found.single_writer:
        terminal.say("The store does not honour create-if-absent: write from only one machine and home at a time")


def _health(found: "pdpstore.Status") -> Iterator[str]:
    yield "audit    " + (
        f"{found.last_verdict} at {found.last_audit}" if found.last_audit else "none yet: `pdpstore audit`"
    )
    named = ", ".join(f"{one['key'] or 'the records'} ({one['status']})" for one in found.open_findings[:3])
    more = ", ..." * (len(found.open_findings) > 3)
    yield "findings " + (f"{len(found.open_findings):,} open: {named}{more}" if named else "none open")
    if found.covered_since:
        yield f"coverage all data written before {found.covered_since} has been checked since"
    else:
        yield "coverage not every block has been checked yet: `pdpstore audit --full`"
    if found.untracked:
        yield f"note     {counted(found.untracked, 'untracked object')} at the last audit; {ADOPT_THE_REST}"
    for site, behind in found.commits_behind.items():
        lag = f"is {counted(behind, 'commit')} behind: `pdpstore sync`" if behind else "is up to date"
        yield f"mirror   {site} {'cannot be read' if behind is None else lag}"
