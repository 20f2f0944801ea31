"""The shared fixtures that these tests use."""

from tests.harness.sites import mirror, outage, pair, spread  # noqa: F401
