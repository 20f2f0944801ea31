"""`site` and `repair`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import terminal, verbosity
from pdpstore.util.text import counted

if TYPE_CHECKING:
    from pdpstore.api import Repaired, Vault

SitePlace = Annotated[
    str, typer.Argument(metavar="PLACE", help="As a vault's place; a URL may end in ?endpoint-url=URL&profile=NAME.")
]


def register(app: typer.Typer) -> None:
    sites = terminal.group()
    sites.command()(add)
    sites.command("list")(list_)
    sites.command()(remove)
    sites.command()(lead)
    app.add_typer(sites, name="site", help="Keep a vault on several sites.")
    app.command()(repair)


def add(
    vault: terminal.VaultPlace,
    place: SitePlace,
    replacing: Annotated[str | None, typer.Option(metavar="PLACE", help="Take over from this site.")] = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Copy the vault onto a new site, verifying each block, and audit the copy."""
    opened = terminal.open_vault(vault, endpoint_url, profile)
    with terminal.progress(f"copying to {place}", opened.status().bytes, in_bytes=True) as bar:
        done = opened.copy_to_site(place, replacing=replacing, progress=bar)
    _show(done, as_json, f"Added {place}")


def list_(
    vault: terminal.VaultPlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """List the sites, and how far behind each is."""
    _list(terminal.open_vault(vault, endpoint_url, profile), as_json)


def _list(vault: "Vault", as_json: bool) -> None:
    kind, found = vault.sites()
    if as_json:
        terminal.say_json({"vault": vault.place, "kind": kind, "sites": [standing._asdict() for standing in found]})
        return
    terminal.say(f"{kind}, {counted(len(found), 'site')}")
    for site in found:
        state = site.failure or (f"{counted(site.owed, 'commit')} behind" if site.owed else "up to date")
        terminal.say(f"  {site.site}  {'leader, ' * site.leads}{state}")


def remove(
    vault: terminal.VaultPlace,
    place: SitePlace,
    force: Annotated[bool, typer.Option("--force", help="Even if the other sites are not intact.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Drain a mirror: check every block of the others, repair them from it, then drop it. Its files stay."""
    opened = terminal.open_vault(vault, endpoint_url, profile)
    opened.remove_site(place, force=force)
    _list(opened, as_json)


def lead(
    vault: terminal.VaultPlace,
    place: SitePlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Make another site the leader. Stop all writers first if the old leader cannot be reached."""
    opened = terminal.open_vault(vault, endpoint_url, profile)
    opened.lead_from(place)
    _list(opened, as_json)


def repair(
    place: Annotated[
        str,
        typer.Argument(
            metavar="VAULT[/key]", envvar="PDPSTORE_VAULT", help="A vault, one object, or a folder of them."
        ),
    ],
    source: Annotated[
        str | None, typer.Option("--from", metavar="PLACE", help="Copies under the same keys, or one object's file.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what would be repaired, and write nothing.")] = False,
    full: Annotated[bool, typer.Option("--full", help="Look for damage in every block.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Repair damage from a mirror, parity, an older version or a copy, and audit the result."""
    vault, key = terminal.locate(place, endpoint_url, profile)
    with terminal.progress("repairing"):
        done = vault.repair(key, source=source, dry_run=dry_run, full=full)
    _show(done, as_json, dry_run=dry_run, source=source)


def _ranges(ranges: Sequence[tuple[int, int]]) -> str:
    return ", bytes " + ", ".join(f"{start:,} to {end:,}" for start, end in ranges) if ranges else ""


def _show(done: "Repaired", as_json: bool, title: str = "", dry_run: bool = False, source: str | None = None) -> None:
    from pdpstore.cli.show_report import show

    if as_json:
        terminal.say_json(done.to_json() | {"dry_run": dry_run})
        raise typer.Exit(terminal.EXIT_CODES[done.report.verdict])
    verb = "Would repair" if dry_run else "Repaired"
    say = terminal.say if dry_run else terminal.confirm  # a dry run's lines are its result
    for site, count in done.records.items():
        say(f"{verb} {counted(count, 'record')} at {site}")
    for result in done.objects:
        if not title and (result.mended or result.written):
            sources = f", from {', '.join(sorted(result.sources))}" if result.sources else ""
            say(f"{verb} {result.key} at {result.site}{_ranges(result.mended)}{sources}")
        if result.lost:
            why = f"no sound copy, not even in {source}" if source else "no sound copy; name a backup with --from"
            terminal.say(f"Cannot repair {result.key} at {result.site}{_ranges(result.lost)}: {why}")
    if title:
        terminal.confirm(title)
    if done.report.verdict != "intact" or not verbosity.is_quiet():
        show(done.report)
    raise typer.Exit(terminal.EXIT_CODES[done.report.verdict])
