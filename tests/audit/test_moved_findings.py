"""Known damage stays known through moves that are interrupted, or that put a look-alike in the object's place."""

import pytest

import pdpstore
from tests.harness.audits import still_open
from tests.harness.support import BLOCK, data, flip, host, statuses


@pytest.fixture
def half_moved(local, folder, monkeypatch):
    """A damaged object whose move died just after the rename."""

    def rename_and_die(*arguments):
        rename(*arguments)
        raise KeyboardInterrupt

    local.put("a", data(50 * BLOCK))
    local.put("other", b"other")
    flip(folder, "a", 7 * BLOCK)
    local.audit(full=True)
    rename = type(host(folder)).rename
    with monkeypatch.context() as dying, pytest.raises(KeyboardInterrupt):
        dying.setattr(type(host(folder)), "rename", rename_and_die)
        local.move("a", "b")
    vault = pdpstore.open(folder)
    vault.sync()
    return vault


def test_adoption_does_not_sign_the_damage_in_a_half_moved_object(half_moved, folder):
    half_moved.gc(now=True)
    assert half_moved.adopt().adopted == 0
    assert half_moved.audit(sweep=False).verdict == half_moved.audit(full=True).verdict == "damaged"
    assert still_open(folder) == {"b": "corrupt"}


@pytest.mark.parametrize("remedy", ["accept", "rewrite", "delete", "restore"])
def test_a_half_moved_object_has_a_remedy(half_moved, folder, remedy):
    if remedy == "accept":
        half_moved.accept("b")
    elif remedy == "rewrite":
        half_moved.put("b", b"new")
    elif remedy == "delete":
        half_moved.delete("b")
    else:
        flip(folder, "b", 7 * BLOCK)
    half_moved.sync()
    report = half_moved.audit(full=True)
    assert (report.verdict, report.untracked, list(host(folder).list(".pdpstore/pending/"))) == ("intact", 0, [])


def test_a_finding_follows_a_move_although_a_copy_has_taken_the_old_key(bucket, s3_server, tmp_path):
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    vault.put("a", data(100 * BLOCK))
    pdpstore.wrap(s3_server.client()).copy_object(Bucket=bucket, Key="spare", CopySource=f"{bucket}/a")
    flip(vault.place, "a", 7 * BLOCK)
    vault.audit(full=True)
    pdpstore.import_key(vault.export_key(), home=tmp_path / "other")
    other = pdpstore.open(vault.place, home=tmp_path / "other")
    other.move("a", "bad")
    other.move("spare", "a")
    assert statuses(vault.audit(blocks=1, sweep=False)) == {"bad": "corrupt"}
