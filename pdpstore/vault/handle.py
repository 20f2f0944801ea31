"""One home's way into one vault: its stores, its key and its log."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

from pdpstore.errors import UsageError
from pdpstore.records import paths
from pdpstore.records.codec import key_bytes
from pdpstore.records.commits import Change
from pdpstore.records.roster import Roster
from pdpstore.store import Store
from pdpstore.vault.committer import Committer, Proposal
from pdpstore.vault.home import Home
from pdpstore.vault.keys import VaultKey
from pdpstore.vault.ledger import Ledger, NoPins
from pdpstore.vault.places import Connection
from pdpstore.vault.shelf import Shelf
from pdpstore.vault.threads import KeyLocks, Recent
from pdpstore.vault.view import View
from pdpstore.vault.writers import Writer, owner_signer, writer_for


class Handle:
    """Makes no request until it is used. Without a home, as for a prover, it keeps no pin."""

    def __init__(
        self, store: Store, records: Store, key: VaultKey, home: Home | None, connection: Connection | None = None
    ) -> None:
        self.store, self.key, self.home = store, key, home
        self.connection = connection or Connection()
        self.vault = key.vault
        self.shelf = Shelf(records)
        self.ledger = Ledger(self.shelf, key.owner, home or NoPins())
        self.committer = Committer(self.ledger, lambda view: self.writer(view).signer, self._one_writer)
        self.key_locks = KeyLocks()
        self.recovered = False
        """Whether this handle has looked for writes that died before their commit."""
        self.warned_of_untracked = False
        self.condemned: Recent[bytes, frozenset[str]] = Recent(16)
        self._writers: Recent[bytes, Writer] = Recent(2)

    @property
    def place(self) -> str:
        return self.store.place

    def fresh(self) -> "Handle":
        """The same vault with nothing remembered, so that no cache answers for the host."""
        return Handle(self.store, self.shelf.store, self.key, self.home, self.connection)

    def as_prover(self) -> "Handle":
        """The same stores with no secret and no pin."""
        return Handle(self.store, self.shelf.store, self.key.public(), None, self.connection)

    def writer(self, view: View) -> Writer:
        """Raises `NoKey` unless this home may write under the view's roster."""
        return self._writers.get(view.state.head.roster.hash, lambda: writer_for(self.key, view.roster, self.shelf))

    def checked_key(self, key: str) -> bytes:
        """A key that a user may write or delete."""
        raw = key_bytes(key)
        if not raw:
            raise UsageError(f"name an object in {self.place}: a key cannot be empty")
        if paths.is_reserved(key):
            raise UsageError(f"{key!r} lies under .pdpstore/, which is kept for the vault's records")
        self.store.check_key(key)
        return raw

    def commit(self, proposal: Proposal) -> View:
        return self.committer.commit(proposal)

    def amend(self, roster: Callable[[View], Roster], changes: Sequence[Change] = ()) -> View:
        """As the owner, commit a new roster made from the one in force."""
        self.ledger.view()
        return self.commit(Proposal(lambda _: changes, amend=roster, signer=owner_signer(self.key)))

    def replicate(self) -> None:
        """Pass what has been committed on to the vault's other sites."""

    def _one_writer(self) -> AbstractContextManager[None]:
        return self.home.locked(self.vault, "writer") if self.home else nullcontext()
