import os
import time
from pathlib import Path

import pytest

import pdpstore
from pdpstore.errors import Denied
from pdpstore.gc import collect
from pdpstore.log.committer import Committer
from pdpstore.log.record_files import LOST
from pdpstore.records import paths
from pdpstore.vault import recover
from pdpstore.vault.recover import RECOVER_PENDING
from tests.harness.support import BLOCK, cli, data, handle_of, host, snapshot

LARGE = data(3 * BLOCK)


@pytest.fixture
def vault(place):
    vault = pdpstore.init(place, block_size=BLOCK)
    for key in ("kept", "gone"):
        vault.put(key, LARGE)
        vault.sync()
    vault.delete("gone")
    vault.sync()
    return vault


@pytest.fixture
def days_pass(monkeypatch):
    real = time.time
    return lambda days: monkeypatch.setattr(time, "time", lambda: real() + days * 86_400 + 60)


def die(*_):
    raise KeyboardInterrupt


def put_and_die(place, key, content):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        vault = pdpstore.open(place)
        vault._handle.once.first_time(RECOVER_PENDING)
        patch.setattr(Committer, "commit", die)
        vault.put(key, content)


def files(place, prefix):
    return len(list(host(place).list(prefix)))


def test_sync_rolls_new_and_overwritten_objects_forward_once(vault, place):
    put_and_die(place, "kept", b"newer")
    put_and_die(place, "new", LARGE)
    host(place).write("untracked", b"plain")
    assert vault.audit().pending == 2
    assert cli("sync", place, "--json").json["rolled_forward"] == 2
    assert cli("sync", place).out == "Nothing was pending\n"
    report = vault.verify()
    assert (report.objects, report.pending, report.untracked, files(place, paths.PENDING)) == (2, 0, 1, 0)


def test_sync_records_a_new_etag_only_for_the_same_bytes(tmp_path):
    vault = pdpstore.init(tmp_path, block_size=BLOCK)
    vault.put("same", b"same")
    vault.put("other", b"same")
    host(tmp_path).write("same", b"same")
    host(tmp_path).write("other", b"else")
    assert vault.sync().etags_refreshed == 1
    assert [finding.key for finding in vault.audit().findings] == ["other"]


def test_sync_goes_on_past_an_object_that_it_cannot_read(vault, place, monkeypatch):
    put_and_die(place, "denied", b"1")
    put_and_die(place, "new", b"2")
    stat = recover.stat

    def refusing(handle, key):
        if key == b"denied":
            raise Denied("no access to 'denied'")
        return stat(handle, key)

    monkeypatch.setattr(recover, "stat", refusing)
    ran = cli("sync", place)
    assert (ran.code, ran.out) == (3, "Rolled 1 write forward\n") and "denied" in ran.err


def test_gc_condemns_first_and_deletes_after_the_grace_period(vault, place, days_pass):
    first = vault.gc()
    assert (first.condemned.files, first.left.files, first.deleted.files) == (2, 1, 0)
    assert vault.gc().waiting.files == 2
    days_pass(1)
    second = vault.gc()
    assert (second.deleted.files, second.condemned.files, files(place, paths.TABLES)) == (2, 1, 2)
    days_pass(2)
    assert vault.gc().deleted.files == 1
    assert [files(place, prefix) for prefix in (paths.TABLES, paths.PAGES, paths.BLOBS)] == [1, 1, 1]
    assert cli("gc", place).out == "Nothing to collect\n"
    vault.verify()


def test_a_dry_run_changes_nothing_and_tells_what_a_real_one_does(vault, place):
    before = snapshot(place)
    told = cli("gc", place, "--now", "--dry-run", "--json").json["deleted"]
    assert cli("gc", place, "--dry-run").out.startswith("Would mark unused records for deletion: 2 files")
    assert snapshot(place) == before
    assert cli("gc", place, "--now", "--json").json["deleted"] == told != {"files": 0, "bytes": 0}


def test_gc_spares_pending_writes_and_files_that_are_not_its_own(vault, place):
    put_and_die(place, "new", LARGE)
    strangers = [paths.TABLES + "notes.txt", paths.TABLES + "zz/" + "0" * 32, ".pdpstore/site"]
    for path in strangers:
        host(place).write(path, b"x")
    vault.gc(now=True)
    assert vault.get("new") == LARGE and set(strangers) <= snapshot(place).keys()


def test_gc_deletes_nothing_when_the_catalogue_cannot_be_read(vault, place):
    host(place).delete(paths.page(handle_of(place).log.view().state.checkpoint.page))
    before = snapshot(place)
    assert cli("gc", place, "--now").code == 1
    assert snapshot(place) == before


def test_gc_ends_a_list_that_was_lost(vault, place):
    vault.gc()
    host(place).delete(paths.blob(handle_of(place).log.view().state.carried.condemned[0].names))
    assert cli("gc", place).code == 0
    pdpstore.open(place).put("new", LARGE)
    vault.verify()


def test_gc_removes_old_temporary_files_and_unreadable_intents(tmp_path):
    vault = pdpstore.init(tmp_path, block_size=BLOCK)
    old, young, junk = (Path(tmp_path, ".pdpstore", name) for name in ("tmp/old", "tmp/young", "pending/junk"))
    for path in (old, young, junk):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(b"x")
    for path in (old, junk):
        os.utime(path, (0, 0))
    assert vault.gc().deleted.files == 2
    assert [path.exists() for path in (old, young, junk)] == [False, True, False]


def test_gc_takes_what_fits_its_lists_and_leaves_the_rest_for_later(vault, monkeypatch):
    monkeypatch.setattr(collect, "NAMES_IN_A_LIST", 1)
    monkeypatch.setattr(collect, "LISTS_AT_ONCE", 2)
    first = vault.gc(now=True)
    assert (first.deleted.files, first.left.files, vault.gc(now=True).deleted.files) == (2, 1, 1)


def test_a_mirror_that_comes_to_lead_knows_what_gc_has_condemned(tmp_path):
    vault = pdpstore.init(tmp_path / "first", sites=[tmp_path / "second"], block_size=BLOCK)
    for _ in range(2):
        vault.put("a", LARGE)
        vault.sync()
    assert vault.gc().condemned.files
    vault.lead_from(tmp_path / "second")
    vault.put("b", LARGE)
    vault.verify()


def test_gc_spares_an_object_from_before_versioning_that_a_delete_marker_hides(moto_s3):
    moto_s3.create_bucket(Bucket="photos")
    vault = pdpstore.init("s3://photos", client=moto_s3, block_size=BLOCK)
    vault.put("hidden", LARGE)
    vault.put("gone", LARGE)
    vault.delete("gone")
    moto_s3.put_bucket_versioning(Bucket="photos", VersioningConfiguration={"Status": "Enabled"})
    vault.delete("hidden")
    vault.gc(now=True)
    assert files("s3://photos", paths.TABLES) == 1
    assert pdpstore.wrap(moto_s3).get_object(Bucket="photos", Key="hidden", VersionId="null")["Body"].read() == LARGE


def test_gc_spares_versions_that_were_logged_before_a_lost_commit(moto_s3):
    moto_s3.create_bucket(Bucket="photos")
    moto_s3.put_bucket_versioning(Bucket="photos", VersioningConfiguration={"Status": "Enabled"})
    vault = pdpstore.init("s3://photos", client=moto_s3, block_size=BLOCK)
    vault.put("a", LARGE)
    vault.put("b", b"its commit will be lost")
    vault.delete("a")
    vault.sync()
    host("s3://photos").write(paths.commit(2), LOST)
    vault.gc(now=True)
    assert files("s3://photos", paths.TABLES) == 1


def test_gc_keeps_old_lists_of_extents_until_a_retired_keys_tags_have_moved(tmp_path, monkeypatch):
    monkeypatch.setattr("pdpstore.vault.tag_stream.INLINE_EXTENTS", 1)
    vault = pdpstore.init(tmp_path, block_size=BLOCK)
    vault.put("a", LARGE)
    vault.append("a", b"so that its extents are listed apart")
    listed = tmp_path / paths.blob(handle_of(tmp_path).log.lookup(b"a")[1].entry.apart.page)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("pdpstore.teams.retag.move", die)
        vault.rotate_key()
    vault.append("a", b"and the old list is no longer its own")
    vault.gc(now=True)
    assert listed.exists()
    vault.resume_revocation()
    vault.gc(now=True)
    assert not listed.exists()
    vault.verify()


def test_gc_keeps_what_members_need_and_the_log_names_them(tmp_path, monkeypatch):
    place = tmp_path / "vault"
    owner = os.environ["PDPSTORE_HOME"]
    invitation = tmp_path / "invitation"

    def as_home(home, *arguments):
        monkeypatch.setenv("PDPSTORE_HOME", str(home))
        ran = cli(*arguments)
        assert ran.code == 0, ran.err
        return ran.out.strip()

    pdpstore.init(place, block_size=BLOCK)
    for name in ("ann", "bob"):
        as_home(
            owner,
            "member",
            "add",
            place,
            as_home(tmp_path / name, "identity"),
            "--name",
            name,
            "--out",
            f"{invitation}{name}",
        )
        as_home(tmp_path / name, "member", "join", f"{invitation}{name}")
    pdpstore.open(place, home=tmp_path / "ann").put("a", LARGE)
    as_home(owner, "member", "revoke", place, "ann")
    as_home(owner, "gc", place, "--now")
    pdpstore.open(place, home=tmp_path / "bob").insert("a", 0, b"new")
    as_home(tmp_path / "bob", "gc", place, "--now")
    assert [event.writer for event in pdpstore.open(place).log("a")] == ["bob", "ann"]
    pdpstore.open(place).verify(full=True)
    as_home(owner, "log", place, "--verify")


@pytest.mark.parametrize(
    "wrong", [["--grace", "1h"], ["--grace", "soon"], ["--grace", "99y"], ["--now", "--grace", "2d"]]
)
def test_a_grace_period_that_writers_could_outlast_is_refused(tmp_path, wrong):
    pdpstore.init(tmp_path, block_size=BLOCK)
    assert cli("gc", tmp_path, *wrong).code == 2
