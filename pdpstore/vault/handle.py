"""An open vault: one site's stores, the key, the log, and the layout and replicas that it was opened with."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Final, NamedTuple

from pdpstore.errors import UsageError
from pdpstore.home.home import Home
from pdpstore.home.keys import VaultKey
from pdpstore.log.committer import Committer
from pdpstore.log.proposals import Proposal
from pdpstore.log.reader import WARM_SECONDS, LogReader
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.signers import Writer, owner_signer, writer_for
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.codec import key_bytes
from pdpstore.records.commit_files import Change
from pdpstore.records.pins import NoPins
from pdpstore.records.roster import Roster
from pdpstore.store import Store
from pdpstore.util.threads import KeyLocks, LruCache, Once
from pdpstore.vault.connection import Connection
from pdpstore.vault.layout import Layout
from pdpstore.vault.replicas import Replicas
from pdpstore.vault.second_places import refuse_copy


class Parts(NamedTuple):
    """Factories for the two parts of a handle that optional features replace."""

    replicas: Callable[["Handle", VaultKey], Replicas]
    layout: Callable[["Handle"], Layout]


class Handle:
    """An open vault. It is immutable, and makes no request until it is used. Without a home it keeps no pin.

    `operations.open_vault.new_handle` makes a handle with all features; `plain_layout.SINGLE_SITE` has none.
    """

    def __init__(
        self, site: Store, records: Store, key: VaultKey, home: Home | None, connection: Connection, parts: Parts
    ) -> None:
        self.site: Final = site
        """The store itself. `store` is the same, except in a spread vault, whose objects lie at no one site."""
        self.home: Final = home
        self.connection: Final = connection
        self.log: Final = LogReader(RecordFiles(records), key.owner, home or NoPins())
        self.committer: Final = Committer(self.log, lambda view: self.writer(view).signer, self._one_writer)
        self.key_locks: Final = KeyLocks()
        self.once: Final = Once()
        self._writers: Final[LruCache[tuple[bytes, str], Writer]] = LruCache(2)
        self._parts: Final = parts
        self.replicas: Final = parts.replicas(self, key)
        self.layout: Final = parts.layout(self)

    @property
    def key(self) -> VaultKey:
        return self.replicas.key

    @property
    def vault(self) -> bytes:
        return self.log.vault

    @property
    def store(self) -> Store:
        return self.layout.store

    @property
    def record_files(self) -> RecordFiles:
        return self.log.record_files

    @property
    def place(self) -> str:
        return self.site.place

    def fresh(self) -> "Handle":
        """The same vault with empty caches, so that no cache answers for the host."""
        return Handle(self.site, self.record_files.store, self.key, self.home, self.connection, self._parts)

    def at(self, site: Store) -> "Handle":
        """The same vault, through the objects and records of another site."""
        return Handle(site, site, self.key, self.home, self.connection, self._parts)

    def through(self, site: Store) -> "Handle":
        """The same vault and records, with another way to its objects."""
        return Handle(site, self.record_files.store, self.key, self.home, self.connection, self._parts)

    def unpinned(self) -> "Handle":
        """The same vault without the home, so that its log is checked against no pin."""
        return Handle(self.site, self.record_files.store, self.key, None, self.connection, self._parts)

    def as_prover(self) -> "Handle":
        """The same stores with no secret, no pin and no list of other sites."""
        key = VaultKey(self.key.owner, self.key.place, self.key.address)
        return Handle(self.site, self.record_files.store, key, None, self.connection, self._parts)

    def writer(self, view: View) -> Writer:
        """This home's signer and tagger. Raises `NoKey` unless the home may write under the view's roster."""
        self.replicas.require_leader(view)
        return self._writers.get((view.state.head.roster.hash, self._place_in_home()), lambda: self._new_writer(view))

    def _place_in_home(self) -> str:
        if self.home is None:
            return ""
        self.home.follow_relocation()
        return self.home.place

    def _new_writer(self, view: View) -> Writer:
        writer = writer_for(self.key, view.roster, self.record_files)
        refuse_copy(self.site, self.key, self.home, self.connection)
        return writer

    def checked_key(self, key: str) -> bytes:
        """Encode a key, and raise unless a user may write or delete it."""
        raw = key_bytes(key)
        if not raw:
            raise UsageError(f"name an object in {self.place}: a key cannot be empty")
        if paths.is_reserved(key):
            raise UsageError(f"{key!r} is under .pdpstore/, which is reserved for the vault's records")
        self.layout.check_key(key)
        return raw

    def commit(self, proposal: Proposal) -> View:
        """Append to the log, and replicate to the vault's other sites."""
        view = self.commit_locally(proposal)
        self.replicas.catch_up()
        return view

    def commit_locally(self, proposal: Proposal) -> View:
        """Append without replicating: for a step that a `commit` will follow, and for replication itself."""
        self.layout.flush(proposal.keys or None)
        if proposal.signer is not None:  # otherwise `writer` checks it
            self.replicas.require_leader(self.log.view(WARM_SECONDS))
            refuse_copy(self.site, self.key, self.home, self.connection)
        return self.committer.commit(proposal)

    def amend(
        self, roster: Callable[[View], Roster], changes: Callable[[View], Sequence[Change]] = lambda _: ()
    ) -> View:
        """As the owner, commit a new roster made from the one in force."""
        self.log.view()
        return self.commit(Proposal(changes, amend=roster, signer=owner_signer(self.key)))

    def _one_writer(self) -> AbstractContextManager[None]:
        return self.home.locked(self.vault, "writer") if self.home else nullcontext()
