"""What the owner does to the list of sites: the first one, adding, replacing, removing, and moving the lead."""

import re
import secrets
import warnings
from collections.abc import Callable, Sequence

from msgspec import structs

from pdpstore.audit import saved_findings
from pdpstore.errors import AlreadyExists, Error, LimitError, StoreWarning, UsageError, ignoring
from pdpstore.home.keys import Secret
from pdpstore.log.committer import honours_create_if_absent
from pdpstore.log.proposals import Proposal
from pdpstore.log.record_files import Marker, RecordFiles, SiteKey
from pdpstore.log.signers import owner_secret, owner_signer
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import hashed, key_text, to_file
from pdpstore.records.entries import Entry
from pdpstore.records.roster import MAX_SITES, Roster, Site, Sites
from pdpstore.records.stripes import is_spread
from pdpstore.sites import parity, replicate
from pdpstore.sites.leader import followers_of, note_sites, open_site, require_leader, sites_of, through
from pdpstore.sites.site_state import SiteAccess, state_of
from pdpstore.store import Store
from pdpstore.util.threads import parallel_map
from pdpstore.vault.connection import scheme_of
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import stat
from pdpstore.verifier.journal import only_warning

_SPREAD = re.compile(r"\s*([0-9]{1,2})\s*(?:\+\s*([0-9]{1,2})\s*)?")


def stripe_widths(spread: str | None, sites: int) -> tuple[int, int]:
    """Data and parity blocks in a stripe; none of either for a mirror."""
    if spread is None:
        return 0, 0
    match = _SPREAD.fullmatch(spread)
    if match is None or not int(match[1]):
        raise UsageError(f"{spread!r} is not DATA+PARITY: write it as 2+1, or 2+0 for no parity")
    data = int(match[1])
    spare = int(match[2] or 0)
    if sites < max(2, data + spare):
        raise UsageError(
            f"a {data}+{spare} vault needs {max(2, data + spare)} sites or more, counting the vault's own place"
        )
    if spare:
        parity.driver(data, spare)
    return data, spare


def site_secret(handle: Handle, nonce: bytes) -> Secret:
    return Secret(hashed(b"site secret", owner_secret(handle.key).seed + nonce))


def site_key_file(handle: Handle, site: Site) -> bytes:
    return to_file(SiteKey(site_secret(handle, site.nonce).seed))


def _new_site(handle: Handle, given: str, store: Store) -> Site:
    nonce = secrets.token_bytes(16)
    secret = site_secret(handle, nonce)
    query = given.partition("?")[2] if scheme_of(given) != "file" else ""
    place = f"{store.place}?{query}" if query else store.place
    if not place.isprintable() or len(place) > 1024:
        raise UsageError(f"a site's place is printable text of at most 1,024 characters, and {place!r} is not")
    return Site(place, given, nonce, secret.signing_key().public, secret.exchange_key().public_key().public_bytes_raw())


def check_free(store: Store, others: Sequence[Store], owner: bytes) -> None:
    """A new site lies apart from the others, and holds no other vault."""
    for other in others:
        if f"{store.address}/".startswith(f"{other.address}/") or f"{other.address}/".startswith(f"{store.address}/"):
            raise UsageError(f"{store.place} is, contains or is inside {other.place}, which is a site already")
    if len(others) >= MAX_SITES:
        raise LimitError(f"a vault has at most {MAX_SITES} sites")
    marker = RecordFiles(store).marker()
    if marker is not None and marker.owner != owner:
        raise AlreadyExists(f"{store.place} holds another vault; nothing was changed")


def check_all_free(handle: Handle, places: Sequence[str]) -> None:
    stores = [handle.site]
    for place in places:
        stores.append(open_site(place, handle))
        check_free(stores[-1], stores[:-1], handle.key.owner)


def first_sites(handle: Handle, roster: Roster, given: Sequence[str], spread: str | None) -> Roster:
    """`given` begins with the vault's own place."""
    if bool(spread) != bool(handle.key.placement):
        raise UsageError(f"the creation of {handle.place} was begun with another --spread: give the same again")
    stores = [handle.site, *(open_site(place, handle) for place in given[1:])]
    listed = tuple(_new_site(handle, place, store) for place, store in zip(given, stores, strict=True))
    return structs.replace(roster, sites=Sites(listed, 0, *stripe_widths(spread, len(listed))))


def seed_all(handle: Handle) -> None:
    """Give each site of a new vault its key and its copy of the records. Doing it again does no harm."""
    view = handle.log.view()
    note_sites(handle, view.roster)
    if view.roster.sites is not None:
        give_key(handle, handle.site, view.roster.sites.sites[view.roster.sites.leader])
        for site in followers_of(handle, view.roster):
            if site.handle.record_files.newest_commit() is None:
                _seed(handle, view, site, view.roster.sites.sites[site.number], None)


def give_key(handle: Handle, store: Store, site: Site) -> None:
    """The key lies at the site itself, so that its prover needs no set-up. It signs that site's answers, no more."""
    store.write(paths.SITE_KEY, site_key_file(handle, site))


def _seed(handle: Handle, view: View, site: SiteAccess, listed: Site, progress: Callable[[int], None] | None) -> None:
    record_files = site.handle.record_files
    site.store.write(paths.MARKER, to_file(Marker(handle.key.owner)))
    give_key(handle, site.store, listed)
    replicate.copy_absent(
        handle.record_files, record_files, (paths.ROSTERS, paths.BLOBS, paths.PAGES, paths.TABLES, paths.MOVED)
    )
    if not is_spread(view.roster):
        for size in parallel_map(lambda item: _seed_object(handle, view, site, *item), view.items(), 4):
            if progress:
                progress(size)
    for commit, _ in handle.log.forwards(view):
        site.store.write(paths.commit(commit.header.number), to_file(commit))


def _seed_object(handle: Handle, view: View, site: SiteAccess, key: bytes, tracked: Tracked) -> int:
    site.store.check_key(key_text(key))
    if stat(site.handle, key) is not None:
        _require_same_bytes(handle, view, site, key, tracked.entry)
    else:
        try:
            replicate.copy_object(handle, view, site, key, tracked.entry, may_hold=False)
        except Error:
            if handle.log.lookup(key)[1] == tracked:  # otherwise a later commit brings it
                raise
    return tracked.entry.size


def _require_same_bytes(handle: Handle, view: View, site: SiteAccess, key: bytes, entry: Entry) -> None:
    """The object is checked against the record files at its own site, and those may be what is damaged."""
    if replicate.has_object(site, view, key, entry):
        return
    replicate.renew_records(handle.record_files, site.handle.record_files, entry)
    if not replicate.has_object(site, view, key, entry):
        raise AlreadyExists(f"{site.name} holds other bytes at {key_text(key)!r}: move them away, then try again")


def _sites_in(handle: Handle, roster: Roster) -> Sites:
    return roster.sites or Sites((_new_site(handle, handle.place, handle.site),))


def add_site(
    handle: Handle, given: str, replacing: str | None = None, progress: Callable[[int], None] | None = None
) -> View:
    """Copy and verify everything first; only then does the roster name the site. `repair` rebuilds what is left."""
    view = handle.log.view()
    owner_secret(handle.key)
    require_leader(handle, view.roster)
    old = named(handle, view.roster, replacing) if replacing else None
    if handle.key.records:
        raise UsageError("a vault that keeps its records in a second store cannot have further sites")
    if is_spread(view.roster) and old is None:
        raise UsageError("a spread vault keeps its number of sites: use --replacing to move one")
    if old and old.handle is handle:
        raise UsageError(f"{old.name} orders the log: make another site the leader with `pdpstore site lead` first")
    store = open_site(given, handle)
    before = _sites_in(handle, view.roster)
    check_free(store, [site.store for site in sites_of(handle, view.roster)], handle.key.owner)
    new = _new_site(handle, given, store)
    taken = {site.name for at, site in enumerate(before.sites) if old is None or at != old.number}
    if new.name in taken:  # findings are kept by name, and a relative path may have meant another folder before
        raise UsageError(f"another site is already named {new.name}", advice="write the new place another way")
    at = old.number if old else len(before.sites)
    give_key(handle, handle.site, before.sites[before.leader])
    site = SiteAccess(at, given, through(handle, new.place))
    _seed(handle, view, site, new, progress)
    inherits = old if old and is_spread(view.roster) and _answers(old) else None
    if inherits:
        replicate.copy_absent(inherits.handle.record_files, site.handle.record_files, (paths.SHARDS,))
    after = _change(handle, view, structs.replace(before, sites=(*before.sites[:at], new, *before.sites[at + 1 :])))
    if old:
        _leave_findings(handle, old)
    if handle.home:
        saved_findings.take_over(handle.home, handle.vault, [store.address])
        if is_spread(view.roster):  # a joint walk has checked nothing at the new site
            saved_findings.drop_walks(handle.home, handle.vault)
    if inherits:  # those that were dealt meanwhile
        replicate.copy_absent(inherits.handle.record_files, site.handle.record_files, (paths.SHARDS,))
    return after


def _answers(old: SiteAccess) -> bool:
    try:
        old.handle.record_files.newest_commit()
    except Error as error:
        warnings.warn(f"only parity can replace {old.name}, because {error}", StoreWarning, stacklevel=2)
        return False
    return True


def removable(handle: Handle, given: str) -> SiteAccess:
    roster = handle.log.view().roster
    owner_secret(handle.key)
    require_leader(handle, roster)
    site = named(handle, roster, given)
    if is_spread(roster):
        raise UsageError("a spread vault keeps its number of sites: use `pdpstore site add --replacing` to move one")
    if site.handle is handle:
        raise UsageError(f"{site.name} orders the log: make another site the leader with `pdpstore site lead` first")
    return site


def remove_site(handle: Handle, given: str) -> View:
    """The site's objects stay where they are, as plain files."""
    site = removable(handle, given)
    view = handle.log.view()
    before = _sites_in(handle, view.roster)
    kept = tuple(listed for at, listed in enumerate(before.sites) if at != site.number)
    after = _change(
        handle, view, structs.replace(before, sites=kept, leader=before.leader - (site.number < before.leader))
    )
    _leave_findings(handle, site)
    return after


def _leave_findings(handle: Handle, site: SiteAccess) -> None:
    if handle.home and not handle.home.place:
        with only_warning():
            saved_findings.leave_behind(handle.home, handle.vault, site.store.address, site.name)


def lead(handle: Handle, given: str) -> Handle:
    """Make another site order the log, and give the vault through it.

    If the old leader is lost, the change is committed at the new one.
    """
    view = handle.log.view()
    signer = owner_signer(handle.key)
    heir = named(handle, view.roster, given)
    sites = structs.replace(_sites_in(handle, view.roster), leader=heir.number)
    if heir.handle is not handle:
        replicate.ship(handle, heir)  # refuses one with another history, and finishes a move that was cut short
    if view.roster.sites in (None, sites):
        return heir.handle
    orders = heir.handle if handle.replicas.stands_in else handle
    unsafe = not honours_create_if_absent(heir.store)

    def amended(now: View) -> Roster:
        return structs.replace(_unless_changed(now, view), sites=sites, single_writer=unsafe)

    orders.log.view()
    after = orders.committer.commit(Proposal(lambda _: (), amend=amended, signer=signer))
    if orders is not heir.handle:
        replicate.ship(orders, heir)
    note_sites(heir.handle, after.roster)
    heir.handle.log.view()
    state_of(heir.handle).stands_in = False
    heir.handle.replicas.catch_up()
    return heir.handle


def _change(handle: Handle, since: View, sites: Sites) -> View:
    after = handle.amend(lambda now: structs.replace(_unless_changed(now, since), sites=sites))
    note_sites(handle, after.roster)
    for site in followers_of(handle, after.roster):
        with ignoring(Error):  # `amend` has warned of a site that is down
            replicate.ship(handle, site)
    return after


def _unless_changed(now: View, since: View) -> Roster:
    if now.roster.sites != since.roster.sites:
        raise UsageError("the vault's sites were changed meanwhile: look at `pdpstore site list`, then try again")
    return now.roster


def named(handle: Handle, roster: Roster, given: str) -> SiteAccess:
    sites = sites_of(handle, roster)
    found = [site for site in sites if site.name == given]
    found = found or [site for site in sites if site.store.address == open_site(given, handle).address]
    if len(found) > 1:
        raise UsageError(f"several sites are named {given}", advice="give the site's full path or URL")
    if not found:
        raise UsageError(f"{given} is not a site of this vault; its sites are {', '.join(site.name for site in sites)}")
    return found[0]
