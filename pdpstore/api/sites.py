"""A vault's methods for adding, removing and listing its sites."""

import os
from typing import NamedTuple

from pdpstore.api.base import Advance, VaultBase
from pdpstore.audit.report import Report
from pdpstore.repair import site_moves
from pdpstore.repair.repair import Repaired
from pdpstore.sites import admin
from pdpstore.sites.leader import Standing, standings, via_leader
from pdpstore.vault.connection import Place


class SiteList(NamedTuple):
    """A vault's sites, and how its objects lie on them."""

    kind: str
    """One of "single", "mirror" and, for example, "spread 2+1"."""
    sites: list[Standing]


class SiteMethods(VaultBase):
    """The methods of `Vault` that manage its sites."""

    def sites(self) -> SiteList:
        """Each site, with the number of commits that it is behind."""
        view = self._handle.log.view()
        layout = view.roster.sites
        found = standings(self._handle, view)
        if layout and layout.data:
            return SiteList(f"spread {layout.data}+{layout.parity}", found)
        return SiteList("mirror" if len(found) > 1 else "single", found)

    def add_site(self, place: Place, *, replacing: Place | None = None) -> Report:
        """Copy the vault onto a new site, verifying each block, and return the audit of the result."""
        return self.copy_to_site(place, replacing=replacing).report

    def copy_to_site(
        self, place: Place, *, replacing: Place | None = None, progress: Advance | None = None
    ) -> Repaired:
        """As `add_site`, but also return what had to be rebuilt."""
        old = os.fspath(replacing) if replacing else None
        return site_moves.add_site(self._handle, os.fspath(place), old, progress)

    def remove_site(self, place: Place, *, force: bool = False) -> None:
        """Drop a mirror, once every block of the other sites has been checked and, if need be, repaired from it."""
        site_moves.remove_site(self._handle, os.fspath(place), force)

    def lead_from(self, place: Place) -> None:
        """Make another site the leader, which orders the log."""
        self._handle = admin.lead(via_leader(self._handle, fresh=True), os.fspath(place))
