"""The shared fixtures that these tests use."""

from tests.harness.endpoint_fixtures import folder, grant, http, url, visitor  # noqa: F401
