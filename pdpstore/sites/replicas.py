"""Attaches mirrors and spread vaults to a handle, through the `Replicas` and `Layout` interfaces."""

import math
from collections.abc import Callable, Sequence

from pdpstore.home.keys import VaultKey
from pdpstore.log.view import View
from pdpstore.records.stripes import is_spread
from pdpstore.sites.failover import download_anywhere
from pdpstore.sites.leader import require_leader, sites_of
from pdpstore.sites.replicate import replicate
from pdpstore.sites.shards import placement_of
from pdpstore.sites.site_state import SiteState
from pdpstore.sites.spread_layout import SpreadLayout
from pdpstore.store import Store
from pdpstore.vault.download import Download
from pdpstore.vault.handle import Handle, Parts
from pdpstore.vault.layout import Layout
from pdpstore.vault.plain_layout import PlainLayout


class SiteReplicas(SiteState):
    """The sites that the vault's roster lists. While it lists none, no method makes a request."""

    def __init__(self, handle: Handle, key: VaultKey) -> None:
        super().__init__(key)
        self._handle = handle

    def stores(self) -> Sequence[Store]:
        if not self.key.sites:
            return ()
        sites = sites_of(self._handle, self._handle.log.view(math.inf).roster)
        return [site.store for site in sites if site.handle is not self._handle]

    def require_leader(self, view: View) -> None:
        if is_spread(view.roster):
            placement_of(self._handle)  # without it, the handle has the plain layout and must not write
        require_leader(self._handle, view.roster)

    def catch_up(self, *, thorough: bool = False) -> None:
        if self._handle.log.view(math.inf).roster.sites:
            replicate(self._handle, thorough)

    def with_failover(self, key: str, start: int, end: int | None, open_here: Callable[[], Download]) -> Download:
        return download_anywhere(self._handle, key, start, end, open_here) if self.key.sites else open_here()


def _layout(handle: Handle) -> Layout:
    return SpreadLayout(handle) if handle.key.placement else PlainLayout(handle)


ANY_SITES = Parts(SiteReplicas, _layout)
"""The parts of a handle that follows the vault to all of its sites."""
