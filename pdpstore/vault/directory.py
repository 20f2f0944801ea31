"""Which vault holds a bucket's key, for a client that lives while vaults are made, removed and made again."""

import os
import time
from typing import NamedTuple

from pdpstore.errors import Denied, UsageError
from pdpstore.store import Store
from pdpstore.vault import opening
from pdpstore.vault.handle import Handle
from pdpstore.vault.keyring.home import Home
from pdpstore.vault.log.ledger import WARM_SECONDS
from pdpstore.vault.places import Connection, splits
from pdpstore.vault.threads import KeyLocks, Recent

PROBED_LEVELS = 8
"""The store is asked about so many folders above a key. Vaults that the home knows are found at any depth."""
PROBE_SECONDS = 300.0


class Located(NamedTuple):
    handle: Handle
    key: str
    """Below the vault's root."""


class _Probe(NamedTuple):
    time: float
    handle: Handle | None


class Directory:
    def __init__(self, home: Home, connection: Connection) -> None:
        self.home, self._connection = home, connection
        self._opening = KeyLocks()
        self.start_afresh()

    def start_afresh(self) -> None:
        self._handles: dict[str, Handle] = {}
        self._probes: Recent[str, _Probe] = Recent(4096)

    def store(self, bucket: str) -> Store:
        return self._connection.open(f"s3://{bucket}")

    def locate(self, bucket: str, key: str) -> Located | None:
        """Makes no request for a vault in use, unless this home has since seen a newer head of it."""
        found = self._find(bucket, key)
        if found is None:
            return None
        pins = self.home.pins(found.handle.vault)
        view = found.handle.ledger.view(WARM_SECONDS)
        if any(pin.number > view.number for pin in pins):
            view = found.handle.ledger.view()
        if view.roster.sites and view.roster.sites.data:
            raise UsageError(
                f"the vault at {found.handle.place} is spread over several sites and holds no plain objects: "
                "reach it with pdpstore.open or `pdpstore cp`, not through a wrapped client"
            )
        return found

    def _find(self, bucket: str, key: str) -> Located | None:
        try:
            self.store(bucket)
        except UsageError:
            return None  # an access point's ARN, or no bucket's name at all
        roots = [(self._connection.open(root), below) for root, below in splits(f"s3://{bucket}/{key}") if below]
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
                handle = opening.known_at(store, self.home, self._connection)
                if handle:
                    self._handles[store.address] = handle
            return handle

    def _probed(self, store: Store) -> Handle | None:
        with self._opening.holding(store.address):
            probe = self._probes.peek(store.address)
            if probe and time.monotonic() - probe.time < PROBE_SECONDS:
                return probe.handle
            try:
                handle = opening.found_at(store, self.home, self._connection)
            except Denied:
                handle = None  # without the right to list, S3 says this of a key that is not there
            if handle and (bound := self._known(store)):
                return bound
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


def _lacks_newer_secret(handle: Handle, home: Home) -> bool:
    """A home that could only read may have been given a key since."""
    return handle.key.secret is None and home.key(handle.vault) != handle.key
