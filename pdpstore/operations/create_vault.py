"""Making a vault."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import structs

from pdpstore.errors import AlreadyExists, Denied, NoKey, StoreWarning, UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.home.keys import Secret, VaultKey
from pdpstore.log.committer import honours_create_if_absent
from pdpstore.log.drafts import first_commit, sign_roster
from pdpstore.log.record_files import Marker, RecordFiles
from pdpstore.log.signers import new_basis, new_tag_key, owner_secret, owner_signer
from pdpstore.operations import open_vault
from pdpstore.records import paths
from pdpstore.records.codec import hashed, to_file
from pdpstore.records.roster import (
    DEFAULT_BLOCK_SIZE,
    MAX_BLOCK_SIZE,
    MIN_BLOCK_SIZE,
    Member,
    Roster,
)
from pdpstore.sites import admin
from pdpstore.sites.leader import open_site, sites_of
from pdpstore.store import Store
from pdpstore.vault.connection import Connection, Place
from pdpstore.vault.handle import Handle
from pdpstore.vault.second_places import warn_of_new_place


@dataclass(frozen=True)
class Plan:
    """The settings of a new vault."""

    block_size: int | None = None
    records: Place | None = None
    anonymous: bool = False
    sites: Sequence[Place] = ()
    spread: str | None = None

    def __post_init__(self) -> None:
        size = self.block_size
        if size is not None and (size % 1024 or not MIN_BLOCK_SIZE <= size <= MAX_BLOCK_SIZE):
            raise UsageError(f"a block size is a whole number of KiB from 4KiB to 1MiB, not {size:,} bytes")
        if self.records and self.sites:
            raise UsageError("a vault on several sites keeps its records at each of them, not in a second store")
        admin.stripe_widths(self.spread, 1 + len(self.sites))

    def fits(self, handle: Handle, roster: Roster) -> bool:
        """Whether a vault that exists has all that was asked for."""
        addresses = {site.store.address for site in sites_of(handle, roster)}
        widths = admin.stripe_widths(self.spread, 1 + len(self.sites))
        wishes = (
            (self.records, handle.key.records),
            (self.anonymous, roster.group),
            (self.sites, all(open_site(os.fspath(site), handle).address in addresses for site in self.sites)),
            (self.spread, roster.sites and (roster.sites.data, roster.sites.parity) == widths),
        )
        return self.block_size in (None, roster.block_size) and all(held for wished, held in wishes if wished)


def create(place: Place, home: Home, connection: Connection, plan: Plan) -> tuple[Handle, bool]:
    """The vault at a place, and whether it is new. One that is there already is left as it is."""
    store = connection.open(place)
    handle = _existing(place, store, home, connection)
    if handle is not None and (home.pins(handle.vault) or handle.record_files.newest_commit() is not None):
        if not plan.fits(handle, handle.log.view().roster):
            raise AlreadyExists(f"{store.place} is already a vault, with other settings; nothing was changed")
        if handle.home and handle.home.place and handle.place != os.fsdecode(handle.key.place):
            warn_of_new_place(store, handle.key)
        if handle.log.view().number == 0 and handle.key.is_owner:
            admin.seed_all(handle)  # in case its making was cut short
        return handle, False
    # A vault with a marker but no log is one whose making was cut short.
    handle = handle or _claim(store, plan, home, connection)
    _write_first_commit(handle, plan, os.fspath(place))
    home.bind(store.address, handle.vault)
    admin.seed_all(handle)
    return handle, True


def _existing(place: Place, store: Store, home: Home, connection: Connection) -> Handle | None:
    try:
        found = open_vault.find(place, home, connection)
    except Denied:
        found = None  # rights on this prefix alone are enough
    except NoKey as error:
        raise AlreadyExists(f"nothing was changed: {error}") from None
    if found and found[1]:
        raise AlreadyExists(f"{store.place} is inside the vault at {found[0].place}, and vaults do not nest")
    if found and found[0].site.address != store.address and found[0].key.sites and not RecordFiles(store).marker():
        raise AlreadyExists(
            f"{store.place} is a site of the vault at {found[0].place}, and has lost its records; nothing was changed",
            advice="run `pdpstore repair` to restore the site, or `pdpstore site remove` to use the place for another",
        )
    return found[0] if found else None


def _claim(store: Store, plan: Plan, home: Home, connection: Connection) -> Handle:
    records = connection.open(plan.records) if plan.records else store
    if records is not store:
        if (records.address + "/").startswith(store.address + "/"):
            raise UsageError("the place for the records must lie outside the vault")
        next(iter(store.list("", 1)), None)  # fails now if the data cannot be reached
    record_files = RecordFiles(records)
    if record_files.marker() is not None or record_files.newest_commit() is not None:
        raise AlreadyExists(f"{records.place} already holds a vault's records; nothing was changed")
    secret = Secret.generate()
    elsewhere = os.fsencode(records.place) if records is not store else b""
    key = VaultKey(
        secret.signing_key().public, os.fsencode(store.place), os.fsencode(store.address), elsewhere, secret=secret
    )
    if store.traits.local and home.path.resolve().is_relative_to(os.path.realpath(store.place)):
        raise UsageError(
            f"the home {home.path} would lie inside the vault, including its keys: set PDPSTORE_HOME elsewhere"
        )
    key = structs.replace(key, placement=hashed(b"placement key", secret.seed) if plan.spread else b"")
    handle = open_vault.new_handle(store, records, key, home, connection)
    admin.check_all_free(handle, [os.fspath(site) for site in plan.sites])
    home.save_key(key)
    marker = Marker(key.owner)
    with ignoring(AlreadyExists):
        records.write(paths.MARKER, to_file(marker), if_absent=honours_create_if_absent(records))
    if record_files.marker() != marker:
        raise AlreadyExists(f"another vault was made at {records.place} just now; nothing was changed")
    return handle


def _write_first_commit(handle: Handle, plan: Plan, place: str) -> None:
    block_size = plan.block_size or DEFAULT_BLOCK_SIZE
    secret = owner_secret(handle.key)
    signer = owner_signer(handle.key)
    records = handle.record_files.store
    atomic = honours_create_if_absent(records)
    if not atomic:
        message = f"{records.place} does not honour create-if-absent, so write from only one home at a time"
        warnings.warn(message, StoreWarning, stacklevel=2)
    basis = new_basis(secret, block_size, handle.record_files)
    owner = Member("owner", handle.key.owner, 0)
    roster = Roster(0, 0, block_size, (basis,), (new_tag_key(secret),), (owner,), single_writer=not atomic)
    if plan.sites:
        roster = admin.first_sites(handle, roster, [place, *(os.fspath(site) for site in plan.sites)], plan.spread)
    if plan.anonymous:
        from pdpstore.teams.anonymous import first_epoch

        roster = first_epoch(handle, roster)
    signed, name = sign_roster(handle.key.owner, roster, signer)
    records.write(paths.roster(name), to_file(signed))
    with ignoring(AlreadyExists):  # only this home has the key, so a retry or its twin came first
        records.write(paths.commit(0), to_file(first_commit(handle.key.owner, name, signer)), if_absent=atomic)
