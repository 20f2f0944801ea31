"""The shared fixtures that these tests use."""

from tests.harness.team_fixtures import _quick_passphrases, either, hidden, run, team  # noqa: F401
