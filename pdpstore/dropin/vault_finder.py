"""Which vault holds a bucket's key, for a client that lives while vaults are made, removed and made again."""

import os
import time
from typing import NamedTuple

from pdpstore.errors import BadCredentials, Denied, Error, UsageError
from pdpstore.home.home import Home
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.operations import open_vault
from pdpstore.records.stripes import is_spread
from pdpstore.sites.leader import note_sites, via_leader
from pdpstore.store import Store
from pdpstore.util.threads import KeyLocks, LruCache
from pdpstore.vault.connection import Connection, splits
from pdpstore.vault.handle import Handle

PROBED_LEVELS = 8
"""The store is asked about so many folders above a key. Vaults that the home knows are found at any depth."""
PROBE_SECONDS = 300.0
_LONGEST_S3_KEY = 1024


class Located(NamedTuple):
    """The vault that holds a bucket's key."""

    handle: Handle
    key: str
    """Below the vault's root."""


class Readable(NamedTuple):
    """The site from which a bucket's key can be read."""

    handle: Handle
    key: str
    elsewhere: bool
    """The records in the bucket that was named cannot be used, so the handle is that of another site."""


class _Probe(NamedTuple):
    time: float
    handle: Handle | None


class VaultFinder:
    """Finds and caches the vaults that one wrapped client uses."""

    def __init__(self, home: Home, connection: Connection) -> None:
        self.home = home
        self._connection = connection
        self._opening = KeyLocks()
        self.start_afresh()

    def start_afresh(self) -> None:
        self._handles: dict[str, Handle] = {}
        self._probes: LruCache[str, _Probe] = LruCache(4096)
        self._stand_ins: LruCache[Handle, _Probe] = LruCache(64)

    def store(self, bucket: str) -> Store:
        return self._connection.open(f"s3://{bucket}")

    def locate(self, bucket: str, key: str) -> Located | None:
        """Makes no request for a vault in use, unless this home has since seen a newer head of it."""
        found = self._find(bucket, key)
        if found:
            self._catch_up(found.handle)
        return found

    def locate_to_read(self, bucket: str, key: str) -> Readable | None:
        """As `locate`, but a mirror stands in for a site that is down or has lost its records."""
        found = self._find(bucket, key)
        if found is None:
            return None
        recent = self._stand_ins.peek(found.handle)  # or each read would wait for a site that is down
        if recent and recent.handle and time.monotonic() - recent.time < WARM_SECONDS:
            return Readable(self._catch_up(recent.handle), found.key, elsewhere=True)
        try:
            return Readable(self._catch_up(found.handle), found.key, elsewhere=False)
        except Error:
            other = via_leader(found.handle)
        self._catch_up(other)
        if other is not found.handle:
            self._stand_ins.put(found.handle, _Probe(time.monotonic(), other))
        return Readable(other, found.key, elsewhere=other is not found.handle)

    def knows_vault_of(self, bucket: str, key: str) -> bool:
        """Whether this home or this client has met a vault that holds the key. Makes no request."""
        addresses = [store.address for store, _ in self._roots(bucket, key)]
        probes = map(self._probes.peek, addresses)
        return any(map(self.home.bound, addresses)) or any(probe and probe.handle for probe in probes)

    def expects_vault_of(self, bucket: str, key: str) -> bool:
        """Whether a key in this home names a place that holds the key, at any endpoint. Makes no request."""
        return any(open_vault.expected_at(store, self.home) for store, _ in self._roots(bucket, key))

    def refuse_spread(self, bucket: str, prefix: str) -> None:
        """A listing of a spread vault would look empty. Makes no request."""
        for store, _ in self._roots(bucket, f"{prefix}x"):
            if (handle := self._known(store)) and handle.key.placement:
                raise _spread(handle)

    def _catch_up(self, handle: Handle) -> Handle:
        pins = (handle.home or self.home).pins(handle.vault)
        view = handle.log.view(WARM_SECONDS)
        if any(pin.number > view.number for pin in pins):
            view = handle.log.view()
        if is_spread(view.roster):
            raise _spread(handle)
        if view.roster.sites:
            note_sites(handle, view.roster)  # some may have been added since the key was read
        return handle

    def _roots(self, bucket: str, key: str) -> list[tuple[Store, str]]:
        try:
            self.store(bucket)
        except UsageError:
            return []  # an access point's ARN, or no bucket's name at all
        if is_too_long(key):
            return []
        return [(self._connection.open(root), below) for root, below in splits(f"s3://{bucket}/{key}") if below]

    def _find(self, bucket: str, key: str) -> Located | None:
        roots = self._roots(bucket, key)
        # What the home knows comes first, so that the host cannot slip a nearer vault in between.
        for look, candidates in ((self._known, roots), (self._probed, roots[::-1][:PROBED_LEVELS])):
            for store, below in candidates:
                if handle := look(store):
                    return Located(handle, below)
        return None

    def _known(self, store: Store) -> Handle | None:
        vault = self.home.bound(store.address)
        if vault is None:
            return None
        with self._opening.holding(store.address):  # threads share commits only through one handle
            handle = self._handles.get(store.address)
            if handle is None or handle.vault != vault or _lacks_newer_secret(handle, self.home):
                handle = open_vault.known_at(store, self.home, self._connection)
                if handle:
                    self._handles[store.address] = handle
            return handle

    def _probed(self, store: Store) -> Handle | None:
        with self._opening.holding(store.address):
            probe = self._probes.peek(store.address)
            if probe and time.monotonic() - probe.time < PROBE_SECONDS:
                return probe.handle
            try:
                handle = open_vault.found_at(store, self.home, self._connection)
            except BadCredentials:
                raise
            except Denied:
                if open_vault.expected_at(store, self.home):
                    raise
                return None  # without the right to list, S3 says this of a key that is not there
            if handle and (bound := self._known(store)):
                return bound
            handle = handle or open_vault.site_at(store, self.home, self._connection)
            return self._probes.put(store.address, _Probe(time.monotonic(), handle)).handle

    def vaults_in(self, bucket: str) -> dict[str, Handle]:
        """The vaults that this home knows in a bucket, by the prefix of their keys. Makes no request."""
        try:
            top = self.store(bucket).address + "/"
        except UsageError:
            return {}
        addresses = {top[:-1], *self._handles, *(os.fsdecode(key.address) for key in self.home.all_keys())}
        prefixes = [f"{address}/".removeprefix(top) for address in addresses if f"{address}/".startswith(top)]
        handles = {prefix: self._known(self._connection.open(f"s3://{bucket}/{prefix}")) for prefix in prefixes}
        return {prefix: handle for prefix, handle in handles.items() if handle}


def is_too_long(key: str) -> bool:
    """For S3, and so for a vault in a bucket, though some stores take such a key."""
    return len(key.encode("utf-8", "replace")) > _LONGEST_S3_KEY


def _spread(handle: Handle) -> UsageError:
    return UsageError(
        f"the vault at {handle.place} is spread over several sites and holds no plain objects: "
        "reach it with pdpstore.open or `pdpstore cp`, not through a wrapped client"
    )


def _lacks_newer_secret(handle: Handle, home: Home) -> bool:
    """A home that could only read may have been given a key since."""
    return handle.key.secret is None and home.key(handle.vault) != handle.key
