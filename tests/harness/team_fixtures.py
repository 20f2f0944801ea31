import pytest

from pdpstore.home import passphrases
from tests.harness.support import cli
from tests.harness.teams import Team


@pytest.fixture
def team(tmp_path):
    """Two members and a guest, in a folder."""
    return Team.found(tmp_path / "vault", tmp_path / "homes", "ann", "bob", guests=["gil"])


@pytest.fixture
def hidden(tmp_path):
    """An anonymous vault with two members."""
    return Team.found(tmp_path / "vault", tmp_path / "homes", "ann", "bob", anonymous=True)


@pytest.fixture(params=["team", "hidden"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The command line, in one person's home."""

    def in_home(name, *arguments):
        monkeypatch.setenv("PDPSTORE_HOME", str(tmp_path / "homes" / name))
        return cli(*arguments)

    return in_home


@pytest.fixture(autouse=True)
def _quick_passphrases(monkeypatch):
    monkeypatch.setattr(passphrases, "COST", 4)
