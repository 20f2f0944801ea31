"""Finding a vault, and the key in this home that goes with it."""

import os
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

from pdpstore.audit import saved_findings
from pdpstore.errors import Denied, Error, NoKey, NotMounted, NoVault, RecordsDamaged, UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.home.keys import VaultKey, without_settings
from pdpstore.log.record_files import RecordFiles
from pdpstore.records.signatures import vault_id
from pdpstore.sites.leader import open_site, via_leader
from pdpstore.sites.replicas import ANY_SITES
from pdpstore.store import Store
from pdpstore.vault.connection import Connection, Place, scheme_of, splits
from pdpstore.vault.handle import Handle
from pdpstore.vault.links import MAX_LINKS, as_opened, first_link, spellings


def new_handle(site: Store, records: Store, key: VaultKey, home: Home | None, connection: Connection) -> Handle:
    """Put a handle together with every optional feature attached. Makes no request."""
    return Handle(site, records, key, home and home.at(key, site.address, site.place), connection, ANY_SITES)


def known_at(store: Store, home: Home, connection: Connection) -> Handle | None:
    """The vault that this home has met at exactly this root. Makes no request."""
    vault = home.bound(store.address)
    if vault is None:
        return None
    key = home.key(vault)
    if key is None:
        raise _no_key(store.place, "is one whose key this home has lost")
    return with_key(store, key, home, connection)


def found_at(store: Store, home: Home, connection: Connection, is_named: bool = False) -> Handle | None:
    """The vault that the store says is at exactly this root, if this home has its key.

    Inside or above another vault's place, the host may have planted it. There it counts only if the user named it.
    """
    marker = RecordFiles(store).marker()
    if marker is None:
        return _with_records_elsewhere(store, home, connection)
    if not is_named and not expected_at(store, home) and _overlaps_expected(store, home, connection):
        return None
    key = home.key(vault_id(marker.owner))
    if key and not _is_at(key, store):
        key = expected_at(store, home) or key  # or the host could put another of this home's vaults in its place
    if key is None:
        other = "; the key in PDPSTORE_KEY is another vault's" if os.environ.get("PDPSTORE_KEY") else ""
        raise _no_key(store.place, f"is not one that this home has a key for{other}")
    if key.records and store.address == connection.open(os.fsdecode(key.records)).address:
        raise UsageError(f"{store.place} holds only the records of the vault at {os.fsdecode(key.place)}: name that")
    with ignoring(UsageError):  # a read-only home does without the binding
        home.bind(store.address, key.vault)
    return new_handle(store, store, key, home, connection)


def expected_at(store: Store, home: Home) -> VaultKey | None:
    """The key that names this place, though the home has not met it yet: a mirror, or a bucket at another URL."""
    return next((key for key in _keys_in_use(home) if _is_at(key, store)), None)


def site_at(store: Store, home: Home, connection: Connection) -> Handle | None:
    """The vault whose key names this very store as a site, whatever the store holds now. Makes no request."""
    key = expected_at(store, home)
    listed = [os.fsdecode(site) for site in key.sites if without_settings(site) == store.place] if key else []
    if not (key and listed):
        return None
    handle = with_key(store, key, home, connection)
    # A site that names no endpoint shares the vault's.
    known = open_site(listed[0], handle).address if listed[0] != store.place else os.fsdecode(key.address)
    return handle if store.traits.local or known.split("/")[:3] == store.address.split("/")[:3] else None


def refuse_emptied_site(place: str, home: Home, connection: Connection) -> None:
    """For a bucket where no vault was found. A new endpoint that hides the records must not pass for an empty place."""
    for root, _ in splits(place):
        if expected_at(connection.open(root), home):
            raise emptied_site(root)


def emptied_site(place: str) -> RecordsDamaged:
    return RecordsDamaged(f"{place} is a site of a vault, but has lost its records", advice="use another site")


def roots_below(folder: str, home: Home, connection: Connection) -> set[str]:
    """The outermost places that this home's keys name below a folder or prefix, as paths from there."""
    start = folder.replace(os.sep, "/").removesuffix("/") + "/"
    names = set()
    for key in _keys_in_use(home):
        for place in _places(key):
            path = place.replace(os.sep, "/")
            # A bucket of the same name at another endpoint is another place.
            is_named = bool(key.sites) or scheme_of(place) == "file"
            if path.startswith(start) and (is_named or home.bound(connection.open(place).address)):
                names.add(path.removeprefix(start))
    return {name for name in names if not name.startswith(tuple(f"{other}/" for other in names))}


def _overlaps_expected(store: Store, home: Home, connection: Connection) -> bool:
    """A vault above does no harm once the home has met the one below, since the nearest known vault comes first."""
    places = [place for key in _keys_in_use(home) for place in _places(key)]
    below = (connection.open(place) for place in places if place.startswith(f"{store.place}/"))
    is_inside = any(store.place.startswith(f"{place}/") for place in places)
    return is_inside or not all(home.bound(inner.address) for inner in below)


def _keys_in_use(home: Home) -> Iterator[VaultKey]:
    return (key for key in home.all_keys() if home.bound(os.fsdecode(key.address)) == key.vault)


def _places(key: VaultKey) -> list[str]:
    return [without_settings(site) for site in (key.place, *key.sites)]


def _is_at(key: VaultKey, store: Store) -> bool:
    return store.place in _places(key)


def _with_records_elsewhere(store: Store, home: Home, connection: Connection) -> Handle | None:
    for key in home.all_keys():
        if key.records and key.place == os.fsencode(store.place):
            handle = with_key(store, key, home, connection)
            marker = handle.record_files.marker()
            if marker is not None and marker.owner == key.owner:
                with ignoring(UsageError):
                    home.bind(store.address, key.vault)
                return handle
    return None


def with_key(store: Store, key: VaultKey, home: Home, connection: Connection) -> Handle:
    """The vault at a store, with its records wherever the key says that they are."""
    records = connection.open(os.fsdecode(key.records)) if key.records else store
    handle = new_handle(store, records, key, home, connection)
    gather_findings(handle)
    return handle


def gather_findings(handle: Handle) -> None:
    """Give the original the findings that were made at its addresses while those counted as copies."""
    home = handle.home
    if home is None:
        return
    home.follow_relocation()
    if not home.place and (handle.key.sites or home.was_relocated(handle.vault)):
        with ignoring(Error):  # an audit reports a file that it cannot read
            saved_findings.take_over(home, handle.vault, _original_addresses(handle, home))


def _original_addresses(handle: Handle, home: Home) -> Iterator[str]:
    yield home.origin(handle.key)  # an audit there may have ended after the relocation
    for site in handle.key.sites:
        store = open_site(os.fsdecode(site), handle)
        if not home.at(handle.key, store.address, store.place).place:
            yield store.address


def _no_key(place: str, cause: str) -> NoKey:
    return NoKey(
        f"the vault at {place} {cause}",
        advice="to write, set PDPSTORE_KEY to a key from the owner's `pdpstore member key`, "
        "or run `pdpstore member join` with an invitation; to only read and audit, "
        "run `pdpstore key import` on the owner's `pdpstore key export --public`",
    )


def find(place: Place, home: Home, connection: Connection, names_vault: bool = False) -> tuple[Handle, str] | None:
    """The vault that holds a place, and the key below its root. With `names_vault`, the place is meant as a root."""
    connection = replace(connection, home=home.path)
    paths = dict.fromkeys([os.fspath(place), as_opened(os.fspath(place))])
    return next(filter(None, (_find(path, home, connection, names_vault, 0) for path in paths)), None)


def _find(place: str, home: Home, connection: Connection, names_vault: bool, links: int) -> tuple[Handle, str] | None:
    roots = [(connection.open(root), key) for root, key in splits(place)]
    link = first_link(place)
    if link is None:
        return _nearest(roots, home, connection, names_vault)
    above = roots[link.depth :]
    # A host could point a link in a vault anywhere, so that is followed only to a known vault that the user names.
    is_in_vault = any(home.bound(store.address) or expected_at(store, home) for store, _ in above)
    found = None
    if links < MAX_LINKS and (not is_in_vault or (names_vault and home.bound(roots[0][0].address))):
        found = _find(link.followed, home, connection, names_vault, links + 1)
        require_same_vault(islice(splits(place), link.depth), found and (found[0].vault, found[1]), home)
    return found or _nearest(above, home, connection, names_vault)


def _nearest(
    roots: list[tuple[Store, str]], home: Home, connection: Connection, names_vault: bool
) -> tuple[Handle, str] | None:
    # What the home knows comes first, so that the host cannot slip a nearer vault in between.
    for store, key in roots:
        if handle := known_at(store, home, connection):
            return via_leader(handle), key
    for store, key in roots:
        if handle := _through_listed_site(store, home, connection):
            return handle, key
    denied: Denied | None = None
    for store, key in roots:
        try:
            if handle := found_at(store, home, connection, is_named=names_vault and not key):
                return via_leader(handle), key
        except Denied as error:
            denied = denied or (None if store.traits.local else error)
    if denied:
        raise denied
    return None


def _through_listed_site(store: Store, home: Home, connection: Connection) -> Handle | None:
    listed = site_at(store, home, connection)
    if listed is None:
        return None
    try:
        handle = via_leader(listed)
    except UsageError:
        if site_at(store, home, connection):
            raise
        return None  # another home has removed the site, and this home's key now knows that
    with ignoring(UsageError):
        home.bind(store.address, handle.vault)
    return handle


def require_same_vault(roots: Iterable[tuple[str, str]], found: tuple[bytes, str] | None, home: Home) -> None:
    """A folder that a key names may have been moved and linked to. It must still be that vault's root.

    `roots` are `splits` that lie behind a link, and `found` is the vault and the key that the link led to.
    """
    vaults = {site: key.vault for key in _keys_in_use(home) for site in _places(key)}
    root, below = next(((root, below) for root, below in roots if root in vaults), ("", ""))
    if root and found != (vaults[root], below):
        target = os.path.realpath(root)
        forget = f"run `pdpstore forget {shlex.quote(root)}`"
        if not os.path.exists(target):
            cause = f"{root} was a vault's folder, but a symbolic link now leads to {target}, which does not exist"
            raise NotMounted(cause, advice=f"is it mounted? If the vault is gone for good, {forget}")
        raise RecordsDamaged(
            f"{root} was a vault's folder, but a symbolic link now leads from there to something else",
            advice=f"if that is intended, name {target}, or {forget}",
        )


def known_as(place: Place, store: Store, home: Home) -> tuple[str, str]:
    """The address and the place that the home knows by this name: a former vault's, if its folder is now a link."""
    for path in list(spellings(place))[:-1]:
        if home.bound(address := f"file://{os.path.normcase(path)}") not in (None, home.bound(store.address)):
            return address, path
    return store.address, store.place


def locate(place: Place, home: Home, connection: Connection, names_vault: bool = False) -> tuple[Handle, str]:
    found = find(place, home, connection, names_vault)
    if found is None:
        raise NoVault(f"there is no vault at {os.fspath(place)} or above it: make one with `pdpstore init`")
    return found


def open_root(place: Place, home: Home, connection: Connection) -> Handle:
    handle, key = locate(place, home, connection, names_vault=True)
    if key:
        raise UsageError(f"{os.fspath(place)} is inside the vault at {handle.place}: name the vault itself")
    return handle


def open_as_prover(place: Place, connection: Connection, records: Place | None = None) -> Handle:
    """A prover decides nothing, so it takes the owner's public key from the vault."""
    store = connection.open(place)
    record_files = RecordFiles(connection.open(records) if records else store)
    marker = record_files.marker()
    if marker is None:
        raise NoVault(f"there is no vault at {record_files.store.place}; for separate records, name their place too")
    key = VaultKey(marker.owner, os.fsencode(store.place), os.fsencode(store.address))
    return new_handle(store, record_files.store, key, None, connection)
