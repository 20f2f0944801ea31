import pytest

from tests.crashes.world import small_world


@pytest.fixture
def simulation():
    with small_world():
        yield
