"""The shared fixtures that these tests use."""

from tests.harness.vault_fixtures import folder, local, vault  # noqa: F401
