"""The sites of a vault: reaching each, and knowing which of them orders the log."""

import logging
import math
import os
import time
import warnings
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import parse_qsl

from msgspec import structs

from pdpstore.errors import Error, IntegrityError, RolledBack, StoreWarning, Unavailable, UsageError, ignoring
from pdpstore.log.reader import WARM_SECONDS, LogReader
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.view import View
from pdpstore.records.pins import NoPins
from pdpstore.records.roster import Roster
from pdpstore.sites.site_state import SiteAccess, state_of
from pdpstore.store import Store
from pdpstore.util.threads import parallel_map
from pdpstore.vault.connection import Connection, scheme_of
from pdpstore.vault.handle import Handle

logger = logging.getLogger(__name__)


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
    return handle if store.address == handle.site.address else handle.at(store)


def sites_of(handle: Handle, roster: Roster) -> list[SiteAccess]:
    """Every site, in the roster's order. A vault with no others is its own only site."""
    if roster.sites is None:
        return [SiteAccess(0, handle.place, handle)]
    listed = roster.sites.sites
    return state_of(handle).opened.get(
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
    leader = leader_of(handle, roster)
    if leader.handle is handle and time.monotonic() >= state_of(handle).lead_confirmed_at + WARM_SECONDS:
        _refuse_if_outrun(handle)
        state_of(handle).lead_confirmed_at = time.monotonic()
    note_sites(handle, roster)
    if leader.handle is handle:
        return
    if handle.replicas.stands_in:
        raise Unavailable(
            f"nothing was written, because {leader.name} orders the log and cannot be used: "
            "wait for it, run `pdpstore repair`, or make another site the leader with `pdpstore site lead`"
        )
    raise UsageError(f"{leader.name} orders this vault's log, so writes go there and not to {handle.place}")


def _refuse_if_outrun(handle: Handle) -> None:
    """A leader that lost its role while it was down, or came back from a backup, cannot know that by itself."""
    known = handle.log.view(math.inf)

    def if_ahead(site: SiteAccess) -> View | None:
        with ignoring(Error):  # a follower that is down or damaged stops no write
            have = site.handle.record_files.newest_commit() or 0
            if have > known.number or site.handle.record_files.commit(have).header.roster.serial > known.roster.serial:
                return _own_head(site)
        return None

    followers = followers_of(handle, known.roster)
    for site, theirs in zip(followers, list(parallel_map(if_ahead, followers, len(followers))), strict=True):
        if theirs is None:
            continue
        ours = handle.log.view()  # after theirs, which it then holds if all is well
        if theirs.roster.serial > ours.roster.serial and places_in(theirs.roster)[:1] != places_in(ours.roster)[:1]:
            note_sites(handle, theirs.roster)
            heir = leader_of(handle, theirs.roster).name
            raise Unavailable(f"nothing was written, because {heir} now orders the log: run the command again")
        if theirs.number > ours.number and not _differ(handle, ours, theirs):
            with ignoring(Error):
                site.handle.log.view()  # advances the pin, so that `repair` starts from there
            raise RolledBack(
                f"nothing was written, because {handle.place} has lost commits that {site.name} has: "
                "run `pdpstore repair`"
            )


def _own_head(site: SiteAccess) -> View:
    """Checked for its signatures, but against no pin."""
    return LogReader(RecordFiles(site.handle.record_files.store), site.handle.key.owner, NoPins()).view()


def _differ(handle: Handle, ours: View, theirs: View) -> bool:
    shared = min(ours.number, theirs.number)
    log = LogReader(theirs.record_files, handle.key.owner, NoPins())
    return handle.log.hash_at(ours, shared) != log.hash_at(theirs, shared)


def has_strayed(handle: Handle, site: SiteAccess) -> bool:
    """Whether a site holds signed commits of another history, as a leader may that was replaced while it was down."""
    try:
        theirs = _own_head(site)
        return _differ(handle, handle.log.view(), theirs)
    except IntegrityError:
        return False


def places_in(roster: Roster) -> tuple[bytes, ...]:
    """For a key: the leader first."""
    if roster.sites is None:
        return ()
    places = [os.fsencode(site.place) for site in roster.sites.sites]
    return (places.pop(roster.sites.leader), *places)


def note_sites(handle: Handle, roster: Roster) -> None:
    """Keep the list of sites in the home, where it outlives any one of them."""
    if handle.key.sites != places_in(roster):
        before = os.fsdecode(handle.key.address)
        state_of(handle).key = structs.replace(handle.key, sites=places_in(roster))
        if not _is_site(handle, roster, before):  # reports and invitations name the place
            leader = leader_of(handle, roster).store
            state_of(handle).key = structs.replace(
                handle.key, place=os.fsencode(leader.place), address=os.fsencode(leader.address)
            )
        if handle.home is not None:
            with ignoring(UsageError):  # a read-only home keeps the list that it was given
                # A key counts only while its own address is bound.
                if not handle.home.bound(now := os.fsdecode(handle.key.address)) and now != before:
                    handle.home.bind(now, handle.vault)
                handle.home.save_key(handle.key.public())


def _is_site(handle: Handle, roster: Roster, address: str) -> bool:
    return any(site.store.address == address for site in sites_of(handle, roster))


def learn_sites(handle: Handle) -> None:
    """For a home that has not looked at the log since the vault's second site was added."""
    if not handle.key.sites:
        with ignoring(Error):  # whatever is done next meets the failure and reports it
            if any(handle.record_files.newest_rosters()):  # most vaults still have their first, and one request tells
                note_sites(handle, handle.log.view().roster)


def via_leader(handle: Handle, *, fresh: bool = False) -> Handle:
    """The vault through its leader; failing that, through the site with the newest log, to read, audit and repair.

    With `fresh`, nothing that `handle` has cached is used.
    """
    stood_in = handle.replicas.stands_in
    handle = handle.fresh() if fresh else handle
    if not handle.key.sites:
        return handle
    failures = list[tuple[bytes, Error]]()
    newest: tuple[Handle, View] | None = None
    places = handle.key.sites
    tried = set[bytes]()
    while place := next((place for place in places if place not in tried), None):
        tried.add(place)
        try:
            candidate = through(handle, os.fsdecode(place))
            view = candidate.log.view()
        except Error as error:
            logger.debug("cannot use the records at %s: %s", os.fsdecode(place), error)
            failures.append((place, error))
            continue
        if newest and view.number < newest[1].number:
            continue
        note_sites(candidate, view.roster)
        if not _is_site(candidate, view.roster, handle.site.address):  # or clearing it out would empty the vault
            raise UsageError(
                f"{handle.site.place} is not, or is no longer, a site of this vault: "
                f"name {leader_of(candidate, view.roster).store.place}"
            )
        state_of(candidate).stands_in = False
        if leader_of(candidate, view.roster).handle is candidate:
            return candidate
        if newest is None or view.number > newest[1].number:
            newest = (candidate, view)
            places = places_in(view.roster)
    if newest is None:
        return handle  # whatever is done next meets the failure and reports it
    if not stood_in:
        cause = _trouble(*failures[0]) if failures else "the leader's log is behind"
        warnings.warn(f"using the records at {newest[0].place}, because {cause}", StoreWarning, stacklevel=2)
    state_of(newest[0]).stands_in = True
    return newest[0]


def _trouble(place: bytes, error: Error) -> str:
    """The error's own advice is for a vault with no other site."""
    if isinstance(error, IntegrityError):
        return f"those at {os.fsdecode(place)} are lost, altered or out of date: run `pdpstore repair`"
    return str(error)


class Standing(NamedTuple):
    """How far one site is behind the leader."""

    site: str
    leads: bool
    owed: int
    """Commits that the site lacks."""
    failure: str


def standings(handle: Handle, view: View) -> list[Standing]:
    def standing(site: SiteAccess) -> Standing:
        leads = site is leader_of(handle, view.roster)
        try:
            have = site.handle.record_files.newest_commit()
        except Error as error:
            return Standing(site.name, leads, 0, str(error))
        if have is None:
            return Standing(site.name, leads, view.number + 1, "its records are gone")
        return Standing(site.name, leads, max(view.number - have, 0), "")

    return [standing(site) for site in sites_of(handle, view.roster)]
