"""Damage that is found in a pending write stays known until that write, or a later one, is committed and proved."""

import pytest

import pdpstore
from pdpstore.errors import Archived
from pdpstore.prover import log_updates
from pdpstore.prover.block_reader import BlockReader
from pdpstore.vault.pending_writes import record_in
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.adoption import Died, die_before_commit, die_before_commit_with
from tests.harness.audits import still_open
from tests.harness.support import BLOCK, data, flip, handle_of, host, stored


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


def leave_damaged_pending_write(place, key):
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("other", data(BLOCK))
    vault.put("a", b"older")
    die_before_commit(place, key, data(50 * BLOCK, 2))
    flip(place, key, 40 * BLOCK)
    return vault


@pytest.mark.parametrize("key", ["a", "new"])
def test_no_recovery_commits_a_damaged_write(place, key):
    vault = leave_damaged_pending_write(place, key)
    synced = vault.sync()
    assert (synced.rolled_forward, [(error.key, error.status) for error in synced.errors]) == (0, [(key, "corrupt")])
    vault.adopt()
    vault.gc()
    with pytest.raises(pdpstore.IntegrityError, match="was not committed"):
        vault.append(key, b"more")
    assert {found.key: found.size for found in vault.list()} == {"a": 5, "other": BLOCK}


@pytest.mark.parametrize("key", ["a", "new"])
@pytest.mark.parametrize("remedy", ["accept", "rewrite", "delete", "restore"])
def test_a_damaged_write_that_was_not_committed_has_a_remedy(place, key, remedy):
    vault = leave_damaged_pending_write(place, key)
    assert vault.sync().errors
    if remedy == "accept":
        vault.accept(key)
    elif remedy == "rewrite":
        vault.put(key, b"newest")
    elif remedy == "delete":
        vault.delete(key)
    else:
        flip(place, key, 40 * BLOCK)
    assert vault.sync().errors == []
    report = vault.audit(full=True)
    assert (report.verdict, report.pending, report.untracked) == ("intact", 0, 0)


def test_a_store_cannot_hide_a_damaged_write_from_an_audit_and_then_have_it_committed(place):
    vault = leave_damaged_pending_write(place, "new")
    assert vault.audit().verdict == "damaged"
    damaged = stored(place, "new"), host(place).stat("new").metadata
    host(place).delete("new")
    assert vault.audit().verdict == "intact"
    host(place).write("new", *damaged)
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


def test_a_finding_follows_a_second_pending_write(place, older):
    vault = pdpstore.open(place)
    vault.put("a", data(100, 3))
    newer = as_stored(place)
    die_before_commit(place, "a", data(BLOCK, 4))
    flip(place, "a", 0)
    assert vault.audit().verdict == "damaged"
    host(place).write("a", *newer)
    assert (vault.audit().verdict, still_open(place)) == ("intact", {"a": "corrupt"})


def test_only_a_sweep_closes_a_finding_in_a_pending_write_of_a_new_key(place):
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("other", data(BLOCK))
    die_before_commit(place, "a", data(BLOCK, 2))
    flip(place, "a", 0)
    assert vault.audit().verdict == vault.audit(sweep=False).verdict == "damaged"


def test_damage_that_a_pending_append_shares_follows_the_older_write_to_a_new_key(
    place, bucket, s3_server, monkeypatch
):
    def commit_all_but_the_append(proposal):
        if host(place).stat("a").size > 4 * BLOCK:
            raise Died
        return commit(proposal)

    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("other", data(300 * BLOCK))
    vault.put("a", data(4 * BLOCK, 1))
    metadata = host(place).stat("a").metadata
    writer = handle_of(place)
    commit = writer.commit_locally
    writer.commit_locally = commit_all_but_the_append
    with pytest.raises(Died):
        pdpstore.Vault(writer).append("a", data(BLOCK, 2))
    records = [*writer.record_files.pending_for(b"a"), record_in(host(place).stat("a"))]
    flip(place, "a", BLOCK)
    with monkeypatch.context() as lying:
        lying.setattr(log_updates, "_pending_record", lambda *_: next(filter(None, records)))
        lying.setattr(BlockReader, "_diagnosis", lambda *_: "corrupt")
        assert vault.audit().verdict == "damaged"
    host(place).write("a", stored(place, "a")[: 4 * BLOCK], metadata)
    client = pdpstore.wrap(s3_server.client())
    client.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    client.delete_object(Bucket=bucket, Key="a")
    assert [finding.key for finding in vault.audit(blocks=1).findings] == ["b"]


def test_a_write_that_stored_nothing_leaves_an_untracked_object_of_its_size_alone(local, folder):
    die_before_commit_with(local._handle.fresh(), "frame", b"new")
    host(folder).write("frame", b"old")
    assert local.adopt().adopted == 1
    assert (local.get("frame"), local.audit().verdict) == (b"old", "intact")


def test_the_record_of_a_write_that_cannot_be_read_yet_is_kept(local, folder, monkeypatch):
    def archived(store, key, *arguments, **options):
        if key == "a":
            raise Archived("restore it first")
        return read(store, key, *arguments, **options)

    read = FolderStore.read
    local.put("a", b"old")
    die_before_commit_with(local._handle.fresh(), "a", b"newer")
    with monkeypatch.context() as cold:
        cold.setattr(FolderStore, "read", archived)
        assert local.sync().errors
        local.gc(now=True)
    assert (local.sync().rolled_forward, local.get("a")) == (1, b"newer")


@pytest.mark.parametrize("command", ["copy", "move"])
def test_a_damaged_pending_write_does_not_enter_the_log_under_another_key(place, bucket, s3_server, command):
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("a", b"")
    die_before_commit(place, "a", data(2 * BLOCK))
    flip(place, "a", BLOCK)
    with pytest.raises(pdpstore.IntegrityError):
        if command == "move":
            vault.move("a", "b")
        else:
            pdpstore.wrap(s3_server.client()).copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    assert [found.key for found in vault.list()] == ["a"]
