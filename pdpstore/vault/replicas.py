"""The interface through which a vault reaches its other sites. `sites.replicas` implements it."""

from collections.abc import Callable, Sequence
from typing import Protocol

from pdpstore.home.keys import VaultKey
from pdpstore.log.view import View
from pdpstore.store import Store
from pdpstore.vault.download import Download


class Replicas(Protocol):
    """A vault's other sites. It follows the roster, because an open vault can gain or lose a mirror."""

    @property
    def key(self) -> VaultKey:
        """The vault's key, which lists the sites as they were last seen."""

    @property
    def stands_in(self) -> bool:
        """Whether this site's records are used because the leader's cannot be."""

    def stores(self) -> Sequence[Store]:
        """The stores of the other sites."""

    def require_leader(self, view: View) -> None:
        """Raise unless this site may append to the log."""

    def catch_up(self, *, thorough: bool = False) -> None:
        """Replicate what has been committed. A site that stays behind is a warning, or an error if `thorough`."""

    def with_failover(self, key: str, start: int, end: int | None, open_here: Callable[[], Download]) -> Download:
        """Open a download at this site, and continue it at another site wherever this one fails."""


class NoReplicas:
    """For a handle that must stay on its own site, such as a prover's or a worker's."""

    stands_in = False

    def __init__(self, key: VaultKey) -> None:
        self.key = key

    def stores(self) -> Sequence[Store]:
        return ()

    def require_leader(self, view: View) -> None:
        pass

    def catch_up(self, *, thorough: bool = False) -> None:
        pass

    def with_failover(self, key: str, start: int, end: int | None, open_here: Callable[[], Download]) -> Download:
        return open_here()
