"""The shared fixtures that these tests use."""

from tests.harness.vault_fixtures import folder, local  # noqa: F401
