"""Telling a home that a vault, its records or one of its sites has moved."""

import os

from msgspec import structs

from pdpstore.audit import saved_findings
from pdpstore.errors import NoVault, UsageError
from pdpstore.home.folder import place_name
from pdpstore.home.home import Home
from pdpstore.home.keys import VaultKey, without_settings
from pdpstore.log.reader import LogReader
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.view import View
from pdpstore.operations import open_vault
from pdpstore.records.roster import Roster
from pdpstore.sites.leader import via_leader
from pdpstore.store import Store
from pdpstore.vault import uncommitted_notes
from pdpstore.vault.connection import Connection, Place
from pdpstore.vault.handle import Handle
from pdpstore.vault.plain_layout import SINGLE_SITE


def relocate(old: Place, new: Place, records: Place | None, home: Home, connection: Connection) -> Handle:
    """Re-point the vault, the records or the site that was at `old`. The new place must pass this home's pin."""
    before, after = connection.open(old), connection.open(new)
    key = _key_that_names(before, home)
    if home.bound(after.address) not in (None, key.vault):
        raise UsageError(f"this home knows another vault at {after.place}")
    if any(_names(site, before) for site in key.sites):
        return _relocate_site(key, before, after, home, connection)
    if _names(key.records, before):
        records = after.place
        before = after = connection.open(os.fsdecode(key.place))
    moved = structs.replace(key, place=os.fsencode(after.place), address=os.fsencode(after.address))
    if records is not None:
        place = connection.open(records).place
        moved = structs.replace(moved, records=b"" if place == after.place else os.fsencode(place))
    # Until now, the new place had a pin and findings of its own, as a copy has.
    there = home.named(place_name(after.address)) if after.address != home.origin(key) else None
    _check(after, connection.open(os.fsdecode(moved.records)) if moved.records else after, moved, home, there)
    if there:
        saved_findings.leave_behind(home, key.vault, home.origin(key))
        _take_over(there, key.vault)
    home.relocate(moved, before.address)
    return open_vault.with_key(after, moved, home, connection)


def _take_over(there: Home, vault: bytes) -> None:
    """What this home learnt at the new place, while it counted as a copy, now belongs to the original."""
    saved_findings.make_original(there, vault)
    saved_findings.drop_walks(there, vault)
    uncommitted_notes.move(there.notes_folder(vault), there.named("").notes_folder(vault))


def _names(place: bytes, store: Store) -> bool:
    return without_settings(place) == store.place


def _key_that_names(store: Store, home: Home) -> VaultKey:
    bound = home.bound(store.address)
    for key in home.all_keys():
        if key.vault == bound or (not bound and any(_names(at, store) for at in (key.place, key.records, *key.sites))):
            return key
    advice = "name the old place first, as it was, and then the new one"
    raise NoVault(f"this home knows no vault, records or site at {store.place}", advice=advice)


def _check(site: Store, records: Store, key: VaultKey, home: Home, there: Home | None) -> None:
    marker = RecordFiles(records).marker()
    if marker is None or marker.owner != key.owner:
        raise NoVault(
            f"{records.place} does not hold this vault's records",
            advice="give the old place first, and --records if the records are kept separately",
        )
    if there:
        LogReader(RecordFiles(records), key.owner, there).view()
    view = LogReader(RecordFiles(records), key.owner, home.named("")).view()
    if not key.sites and view.totals()[0] and not any(site.list()):
        raise UsageError(f"{site.place} holds no objects", advice="check the place, and that it is mounted")


def _relocate_site(key: VaultKey, before: Store, after: Store, home: Home, connection: Connection) -> Handle:
    """The signed roster lists the sites, so this takes a commit by the owner."""
    if (marker := RecordFiles(after).marker()) is None or marker.owner != key.owner:
        raise NoVault(f"{after.place} does not hold a site of this vault")
    place = os.fsencode(after.place)
    moved = structs.replace(key, sites=tuple(place if _names(site, before) else site for site in key.sites))
    if _names(key.place, before):
        moved = structs.replace(moved, place=place, address=os.fsencode(after.address))
    first = connection.open(os.fsdecode(moved.sites[0]))
    signed = LogReader(RecordFiles(first), key.owner, home.named("")).view().roster.sites
    assert signed is not None
    leader = signed.sites[signed.leader].place
    store = after if _names(os.fsencode(leader), before) else connection.open(leader)

    def amended(view: View) -> Roster:
        sites = view.roster.sites or signed
        each = (
            structs.replace(one, place=after.place) if _names(os.fsencode(one.place), before) else one
            for one in sites.sites
        )
        return structs.replace(view.roster, sites=structs.replace(sites, sites=tuple(each)))

    Handle(store, store, moved, home.named(""), connection, SINGLE_SITE).amend(amended)
    saved_findings.drop_walks(home, key.vault)
    home.relocate(moved, before.address)
    home.bind(after.address, key.vault)
    for site in signed.sites if before.address != after.address else ():
        if _names(os.fsencode(site.place), before):
            saved_findings.leave_behind(home, key.vault, before.address, site.name)
    handle = via_leader(open_vault.with_key(store, moved, home, connection))
    handle.replicas.catch_up()
    return handle
