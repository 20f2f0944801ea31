"""The shared fixtures that these tests use."""

from tests.harness.sites import mirror, outage, pair, spread  # noqa: F401
from tests.harness.two_sites import mirrored, one, two  # noqa: F401
from tests.harness.vault_fixtures import folder, local, vault  # noqa: F401
