"""The `Vault` class, put together from its groups of methods."""

from pdpstore.api.audits import AuditMethods
from pdpstore.api.inventory import InventoryMethods
from pdpstore.api.maintenance import MaintenanceMethods
from pdpstore.api.sharing import SharingMethods
from pdpstore.api.sites import SiteMethods
from pdpstore.api.status import Status, status_of


class Vault(InventoryMethods, AuditMethods, MaintenanceMethods, SharingMethods, SiteMethods):
    """A bucket, prefix or folder under protection. Get one from `pdpstore.init` or `pdpstore.open`. Thread-safe."""

    def status(self) -> Status:
        """Summarize the verified records. This reads no data."""
        return status_of(self._handle)
