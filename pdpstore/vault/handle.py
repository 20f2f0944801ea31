"""One home's way into one vault: its stores, its key and its log."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from pdpstore.errors import Error, UsageError
from pdpstore.home.home import Home
from pdpstore.home.keys import VaultKey
from pdpstore.log.committer import Committer, Proposal
from pdpstore.log.reader import WARM_SECONDS, LogReader
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.signers import Writer, owner_signer, writer_for
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.codec import key_bytes
from pdpstore.records.commits import Change
from pdpstore.records.pins import NoPins
from pdpstore.records.roster import Roster
from pdpstore.store import Store
from pdpstore.util.threads import KeyLocks, LruCache
from pdpstore.vault.connection import Connection
from pdpstore.vault.key_spelling import check_spelling

if TYPE_CHECKING:
    from pdpstore.sites.leader import SiteAccess


class Handle:
    """Makes no request until it is used. Without a home, as for a prover, it keeps no pin."""

    def __init__(
        self, store: Store, records: Store, key: VaultKey, home: Home | None, connection: Connection | None = None
    ) -> None:
        self.key = key
        self.home = home
        self.site = store
        """The store itself. `store` is the same, except in a spread vault, whose objects lie at no one site."""
        self.store = _spread_store(self) if key.placement else store
        self.connection = connection or Connection()
        self.vault = key.vault
        self.record_files = RecordFiles(records)
        self.log = LogReader(self.record_files, key.owner, home or NoPins())
        self.committer = Committer(self.log, lambda view: self.writer(view).signer, self._one_writer)
        self.key_locks = KeyLocks()
        self.recovered = False
        """Whether this handle has looked for writes that died before their commit."""
        self.warned_of_untracked = False
        self.condemned: LruCache[bytes, frozenset[str]] = LruCache(16)
        self.known_sites: LruCache[Hashable, list[SiteAccess]] = LruCache(2)
        self.stands_in = False
        """Whether this site's records are used because the leader's cannot be."""
        self.lead_confirmed_at = -math.inf
        self.failed_at: tuple[float, Error] | None = None
        self._writers: LruCache[bytes, Writer] = LruCache(2)

    @property
    def place(self) -> str:
        return self.store.place

    def fresh(self) -> "Handle":
        """The same vault with nothing remembered, so that no cache answers for the host."""
        fresh = Handle(self.site, self.record_files.store, self.key, self.home, self.connection)
        fresh.stands_in = self.stands_in
        return fresh

    def as_prover(self) -> "Handle":
        """The same stores with no secret, no pin and no way to other sites."""
        key = VaultKey(self.key.owner, self.key.place, self.key.address)
        return Handle(self.site, self.record_files.store, key, None, self.connection)

    def writer(self, view: View) -> Writer:
        """Raises `NoKey` unless this home may write under the view's roster."""
        self._require_leader(view)
        return self._writers.get(
            view.state.head.roster.hash, lambda: writer_for(self.key, view.roster, self.record_files)
        )

    def checked_key(self, key: str) -> bytes:
        """A key that a user may write or delete."""
        raw = key_bytes(key)
        if not raw:
            raise UsageError(f"name an object in {self.place}: a key cannot be empty")
        if paths.is_reserved(key):
            raise UsageError(f"{key!r} lies under .pdpstore/, which is kept for the vault's records")
        if not self.key.placement:  # a spread vault's keys reach no store
            for store in (self.store, *self.other_sites()):
                store.check_key(key)
                check_spelling(store, key)
        return raw

    def commit(self, proposal: Proposal) -> View:
        if proposal.signer is not None:  # otherwise `writer` sees to it
            self._require_leader(self.log.view(WARM_SECONDS))
        return self.committer.commit(proposal)

    def amend(self, roster: Callable[[View], Roster], changes: Sequence[Change] = ()) -> View:
        """As the owner, commit a new roster made from the one in force."""
        self.log.view()
        view = self.commit(Proposal(lambda _: changes, amend=roster, signer=owner_signer(self.key)))
        self.replicate()
        return view

    # The modules for several sites build on handles, so they are imported only once a vault needs them.

    def replicate(self, thorough: bool = False) -> None:
        """Pass what has been committed on to the vault's other sites. Only a thorough run raises if one stays owed."""
        if self.log.view(math.inf).roster.sites:
            from pdpstore.sites import replicate as shipping

            shipping.replicate(self, thorough)

    def other_sites(self) -> list[Store]:
        if not self.key.sites:
            return []
        from pdpstore.sites import leader

        return [site.store for site in leader.sites_of(self, self.log.view(math.inf).roster) if site.handle is not self]

    def _require_leader(self, view: View) -> None:
        if view.roster.sites:
            from pdpstore.sites import leader

            leader.require_leader(self, view.roster)

    def _one_writer(self) -> AbstractContextManager[None]:
        return self.home.locked(self.vault, "writer") if self.home else nullcontext()


def _spread_store(handle: Handle) -> Store:
    from pdpstore.sites.spread_layout import SpreadStore

    return SpreadStore(handle)
