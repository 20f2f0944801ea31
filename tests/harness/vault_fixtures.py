import pytest

import pdpstore
from tests.harness.support import BLOCK


@pytest.fixture
def folder(tmp_path):
    return str(tmp_path / "vault")


@pytest.fixture
def local(folder):
    return pdpstore.init(folder, block_size=BLOCK)


@pytest.fixture
def vault(place):
    return pdpstore.init(place, block_size=BLOCK)
