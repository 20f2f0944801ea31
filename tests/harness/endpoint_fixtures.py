import httpx
import pytest

from tests.harness.endpoints import Visitor, make_vault, serving


@pytest.fixture
def folder(tmp_path):
    """A vault with a few objects."""
    make_vault(tmp_path / "vault")
    return str(tmp_path / "vault")


@pytest.fixture
def visitor(tmp_path):
    return Visitor(tmp_path / "visitor")


@pytest.fixture
def grant(folder, visitor):
    return visitor.granted(folder)


@pytest.fixture
def url(folder):
    with serving(folder) as address:
        yield address


@pytest.fixture(scope="session")
def http():
    with httpx.Client(trust_env=False, timeout=20, limits=httpx.Limits(max_keepalive_connections=0)) as client:
        yield client
