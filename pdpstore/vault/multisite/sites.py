"""The sites of a vault: reaching each, and knowing which of them orders the log."""

import os
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import parse_qsl

from msgspec import structs

from pdpstore.errors import Error, StoreWarning, Unavailable, UsageError
from pdpstore.records.roster import Roster
from pdpstore.store import Store
from pdpstore.vault.handle import Handle
from pdpstore.vault.log.view import View
from pdpstore.vault.places import Connection, scheme_of


class SiteAccess(NamedTuple):
    number: int
    name: str
    handle: Handle
    """The vault through this site's own records."""

    @property
    def store(self) -> Store:
        return self.handle.site


def open_site(place: str, handle: Handle) -> Store:
    """A site's URL may end in `?endpoint-url=URL&profile=NAME`; otherwise it is reached as the vault itself is."""
    root, _, query = place.partition("?") if scheme_of(place) != "file" else (place, "", "")
    settings = {name.replace("_", "-"): value for name, value in parse_qsl(query, keep_blank_values=True)}
    if settings.keys() - {"endpoint-url", "profile"}:
        raise UsageError(f"after the ? in {place}, a site takes only endpoint-url and profile")
    if settings:
        return Connection(None, settings.get("endpoint-url"), settings.get("profile")).open(root)
    same_kind = scheme_of(root) == scheme_of(os.fsdecode(handle.key.place))
    return (handle.connection if same_kind else replace(handle.connection, client=None)).open(root)


def through(handle: Handle, place: str) -> Handle:
    store = open_site(place, handle)
    return (
        handle
        if store.address == handle.site.address
        else Handle(store, store, handle.key, handle.home, handle.connection)
    )


def sites_of(handle: Handle, roster: Roster) -> list[SiteAccess]:
    """Every site, in the roster's order. A vault with no others is its own only site."""
    if roster.sites is None:
        return [SiteAccess(0, handle.place, handle)]
    listed = roster.sites.sites
    return handle.known_sites.get(
        listed, lambda: [SiteAccess(n, site.name, through(handle, site.place)) for n, site in enumerate(listed)]
    )


def leader_of(handle: Handle, roster: Roster) -> SiteAccess:
    return sites_of(handle, roster)[roster.sites.leader if roster.sites else 0]


def followers_of(handle: Handle, roster: Roster) -> list[SiteAccess]:
    leader = leader_of(handle, roster)
    return [site for site in sites_of(handle, roster) if site is not leader]


def require_leader(handle: Handle, roster: Roster) -> None:
    if roster.sites is None:
        return
    note_sites(handle, roster)
    leader = leader_of(handle, roster)
    if leader.handle is handle:
        return
    if handle.stands_in:
        raise Unavailable(
            f"nothing was written, because {leader.name} orders the log and cannot be used: "
            "wait for it, run `pdpstore repair`, or give its role to another with `pdpstore site lead`"
        )
    raise UsageError(f"{leader.name} orders this vault's log, so writes go there and not to {handle.place}")


def places_in(roster: Roster) -> tuple[bytes, ...]:
    """For a key: the leader first."""
    if roster.sites is None:
        return ()
    places = [os.fsencode(site.place) for site in roster.sites.sites]
    return (places.pop(roster.sites.leader), *places)


def note_sites(handle: Handle, roster: Roster) -> None:
    """Keep the list of sites in the home, where it outlives any one of them."""
    if handle.key.sites != places_in(roster):
        handle.key = structs.replace(handle.key, sites=places_in(roster))
        if handle.home is not None:
            with suppress(UsageError):  # a read-only home goes by the list that it was given
                handle.home.save_key(handle.key.public())


def acting(handle: Handle) -> Handle:
    """The vault through its leader; failing that, through another site, to read, audit and repair."""
    if not handle.key.sites:
        return handle
    failures: list[Error] = []
    for place in handle.key.sites:
        try:
            candidate = through(handle, os.fsdecode(place))
            roster = candidate.ledger.view().roster
        except Error as error:
            failures.append(error)
            continue
        note_sites(candidate, roster)
        leader = leader_of(candidate, roster)
        if leader.handle is candidate:
            return candidate
        try:
            if not failures:  # the role has moved since this home last looked
                leader.handle.ledger.view()
                return leader.handle
        except Error as error:
            failures.append(error)
        warnings.warn(f"using the records at {candidate.place}, because {failures[0]}", StoreWarning, stacklevel=2)
        candidate.stands_in = True
        return candidate
    return handle  # whatever is done next meets the failure and reports it


class Standing(NamedTuple):
    site: str
    leads: bool
    owed: int
    """Commits that the site lacks."""
    failure: str


def standings(handle: Handle, view: View) -> list[Standing]:
    def standing(site: SiteAccess) -> Standing:
        leads = site is leader_of(handle, view.roster)
        try:
            have = site.handle.shelf.newest_commit()
        except Error as error:
            return Standing(site.name, leads, 0, str(error))
        if have is None:
            return Standing(site.name, leads, view.number + 1, "its records are gone")
        return Standing(site.name, leads, max(view.number - have, 0), "")

    return [standing(site) for site in sites_of(handle, view.roster)]
