"""What one handle has learned about the vault's sites."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from pdpstore.errors import Error
from pdpstore.home.keys import VaultKey
from pdpstore.store import Store
from pdpstore.util.threads import LruCache
from pdpstore.vault.handle import Handle


class SiteAccess(NamedTuple):
    """One of a vault's sites, with a handle on it."""

    number: int
    name: str
    handle: Handle
    """The vault through this site's own records."""

    @property
    def store(self) -> Store:
        return self.handle.site


class SiteState:
    """The data of `SiteReplicas`, which the modules below it read and update."""

    def __init__(self, key: VaultKey) -> None:
        self.key = key
        self.stands_in = False
        self.lead_confirmed_at = -math.inf
        self.last_failure: tuple[float, Error] | None = None
        """When and why this site last failed to answer."""
        self.opened: LruCache[Hashable, list[SiteAccess]] = LruCache(2)


def state_of(handle: Handle) -> SiteState:
    if not isinstance(handle.replicas, SiteState):
        raise TypeError("this handle was opened for a single site")
    return handle.replicas
