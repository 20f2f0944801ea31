"""A vault on two folders, large enough that a small sample misses one bad block, and ways to audit it."""

import pytest

import pdpstore
from tests.harness.support import BLOCK, cli, data

BLOCKS = 700
BAD = 350 * BLOCK
ONE_BLOCK = ("--blocks", 1, "--no-sweep")
"""A sample that is all but sure to miss the bad block, so that only an open finding can name it."""


@pytest.fixture
def one(tmp_path):
    return str(tmp_path / "one")


@pytest.fixture
def two(tmp_path):
    return str(tmp_path / "two")


@pytest.fixture
def mirrored(one, two):
    vault = pdpstore.init(one, block_size=BLOCK, sites=[two])
    vault.put("a", data(BLOCKS * BLOCK))
    return vault


def code(*arguments):
    return cli("audit", *arguments).code


def granted(place, tmp_path, *urls):
    assert cli("grant", place, pdpstore.identity(), "--out", tmp_path / "grant").code == 0
    return ["--grant", tmp_path / "grant", *provers(*urls)]


def provers(*urls):
    return [word for url in urls for word in ("--prover", url)]
