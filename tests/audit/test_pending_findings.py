"""Damage that is found in a pending write stays known until that write, or a later one, is committed and proved."""

import pytest

import pdpstore
from tests.harness.adoption import die_before_commit
from tests.harness.audits import still_open
from tests.harness.support import BLOCK, data, flip, host, stored


def as_stored(place):
    return stored(place, "a"), host(place).stat("a").metadata


@pytest.fixture
def place(bucket):
    return f"s3://{bucket}"


@pytest.fixture
def older(place):
    """Leaves a pending write over the object, with one bad block that an audit has found."""
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("other", data(BLOCK))
    vault.put("a", data(100, 1))
    vault.append("a", b"more")
    older = as_stored(place)
    die_before_commit(place, "a", data(2 * BLOCK, 2))
    flip(place, "a", BLOCK)
    assert any(vault.audit().verdict == "damaged" for _ in range(60))
    return older


def test_a_pending_write_does_not_excuse_its_own_damage(place, older):
    vault = pdpstore.open(place)
    assert {vault.audit().verdict for _ in range(10)} == {"damaged"}


def test_proofs_of_the_older_write_do_not_close_the_finding(place, older):
    vault = pdpstore.open(place)
    damaged = as_stored(place)
    host(place).write("a", *older)
    assert vault.audit().verdict == vault.audit(blocks=1).verdict == "intact"
    assert still_open(place) == {"a": "corrupt"}
    host(place).write("a", *damaged)
    vault.sync()
    assert vault.audit(blocks=1).verdict == "damaged"


@pytest.mark.parametrize("remedy", ["restore", "rewrite", "delete"])
def test_the_finding_closes_once_the_log_and_the_bytes_agree(place, older, remedy):
    vault = pdpstore.open(place)
    if remedy == "restore":
        flip(place, "a", BLOCK)
        vault.sync()
    elif remedy == "rewrite":
        vault.put("a", b"newest")
    else:
        vault.delete("a")
    assert (vault.audit(blocks=1).verdict, still_open(place)) == ("intact", {})
