"""Backups of a vault, and vaults that have moved."""

import functools
import itertools
import shutil

import pytest

import pdpstore
from pdpstore.log.reader import LogReader
from pdpstore.sites.site_prover import SiteProver
from tests.harness.audits import still_open
from tests.harness.proxy import proxy_for
from tests.harness.servers import best_server
from tests.harness.support import BLOCK, cli, flip, restore, snapshot, statuses


@pytest.fixture
def vault(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vault = pdpstore.init("v", block_size=BLOCK)
    vault.put("a", b"yesterday")
    shutil.copytree("v", "backup")
    vault.put("b", b"today")
    return vault


def test_a_backup_is_checked_at_its_own_commit_and_nothing_changes(vault):
    before = snapshot("backup"), snapshot("v")
    ran = cli("audit", "backup", "--copy")
    assert (ran.code, "1 commit behind" in ran.out) == (0, True)
    assert (snapshot("backup"), snapshot("v")) == before
    flip("backup", "a")
    assert statuses(pdpstore.audit_copy("backup")) == {"a": "corrupt"}
    assert vault.audit().verdict == "intact"


def test_a_copy_with_another_history_is_not_intact(vault, tmp_path):
    shutil.move("v", "hidden")
    pdpstore.import_key(pdpstore.open("hidden").export_key(), home=tmp_path / "other")
    for path in (tmp_path / "other").glob("vaults/*/pin"):
        path.unlink()
    shutil.move("hidden", "v")
    pdpstore.open("backup", home=tmp_path / "other").put("fork", b"x")
    assert statuses(pdpstore.audit_copy("backup")) == {"": "rolled-back"}


def test_without_the_original_an_older_copy_is_inconclusive(vault):
    shutil.rmtree("v")
    report = pdpstore.audit_copy("backup")
    assert (report.verdict, report.findings, report.blocks_checked) == ("inconclusive", [], 1)


def test_a_copy_cannot_be_written_while_the_original_exists(vault):
    assert "--copy" in cli("audit", "backup").out
    refused = cli("accept", "backup")
    assert (refused.code, "is a copy" in refused.err) == (2, True)
    shutil.copytree("v", "twin")
    with pytest.raises(pdpstore.UsageError, match="is a copy"):
        pdpstore.open("twin").put("c", b"x")
    assert vault.audit().verdict == "intact"
    assert cli("relocate", "v", "twin").code == 0
    pdpstore.open("twin").put("c", b"x")


def test_relocate_refuses_an_older_copy(vault):
    assert cli("relocate", "v", "backup").code == 1
    assert vault.audit().verdict == "intact"


def test_findings_move_with_the_vault(vault):
    flip("v", "a")
    vault.audit()
    shutil.move("v", "v2")
    assert pdpstore.relocate("v", "v2").audit(keys=["b"]).notes[-1].startswith("Outside this scope, 1")


@pytest.fixture
def fork(tmp_path, monkeypatch):
    """A vault, and a backup of it as it was when another home was shown it and went on to delete "b"."""
    monkeypatch.chdir(tmp_path)
    vault = pdpstore.init("v", block_size=BLOCK)
    vault.put("a", b"a")
    vault.put("b", b"b")
    pdpstore.import_key(vault.export_key(), home="other")
    shutil.copytree("v", "backup")
    pdpstore.open("v", home="other").delete("b")
    forked = snapshot("v")
    restore("v", snapshot("backup"))
    vault.put("c", b"c")
    return forked


@pytest.mark.parametrize("turn", range(5))
def test_a_forked_copy_cannot_show_the_true_log_for_one_look(fork, monkeypatch, turn):
    def view(log, *arguments):
        restore("backup", snapshot("v") if next(looks) == turn else fork)
        return plain(log, *arguments)

    looks = itertools.count()
    plain = LogReader.view
    monkeypatch.setattr(LogReader, "view", view)
    assert pdpstore.audit_copy("backup").verdict != "intact"


def test_a_fork_cannot_excuse_what_a_copy_has_lost(fork, monkeypatch):
    def respond(prover, challenge):
        restore("backup", fork)
        return plain(prover, challenge)

    plain = SiteProver.respond
    monkeypatch.setattr(SiteProver, "respond", respond)
    report = pdpstore.audit_copy("backup")
    assert (report.verdict, report.blocks_excused) == ("inconclusive", 1)


def test_a_copy_that_is_refreshed_during_its_audit_is_reported_as_it_was_audited(vault, monkeypatch):
    def respond(prover, challenge):
        restore("backup", snapshot("v"))
        return plain(prover, challenge)

    vault.put("a", b"today")
    vault.put("empty", b"")
    plain = SiteProver.respond
    monkeypatch.setattr(SiteProver, "respond", respond)
    report = pdpstore.audit_copy("backup")
    assert (report.verdict, report.commits_behind) == ("intact", 3)


def test_data_and_separate_records_can_each_move(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pdpstore.init("v", block_size=BLOCK, records="r").put("a", b"x")
    for moves, words in [
        ({"v": "v2"}, ["v", "v2"]),
        ({"r": "r2"}, ["r", "r2"]),
        ({"r2": "r3"}, ["v2", "v2", "--records", "r3"]),
    ]:
        for old, new in moves.items():
            shutil.move(old, new)
        assert cli("relocate", *words).code == 0
        assert cli("audit", "v2").code == 0


@pytest.mark.parametrize("moved", ["v", "mirror"])
def test_a_site_can_move(tmp_path, monkeypatch, moved):
    monkeypatch.chdir(tmp_path)
    pdpstore.init("v", block_size=BLOCK, sites=["mirror"]).put("a", b"x")
    shutil.move(moved, "new")
    vault = pdpstore.relocate(moved, "new")
    vault.put("b", b"y")
    assert (tmp_path / "new/b").read_bytes() == b"y"
    assert pdpstore.open(vault.place).audit().verdict == "intact"


def test_an_empty_mount_point_asks_whether_it_is_mounted(vault, tmp_path):
    shutil.rmtree("v")
    (tmp_path / "v").mkdir()
    for command in ("audit", "ls", "adopt"):
        ran = cli(command, "v")
        assert "is it mounted?" in ran.out + ran.err and "forget" not in ran.out + ran.err


def test_relocating_keeps_a_finding_made_at_the_new_place(vault):
    shutil.move("v", "v2")
    flip("v2", "a")
    assert statuses(pdpstore.open("v2").audit()) == {"a": "corrupt"}
    assert pdpstore.relocate("v", "v2").audit(keys=["b"]).notes[-1].startswith("Outside this scope, 1")


@pytest.fixture
def moved_with_a_copy_left(vault):
    shutil.move("v", "v2")
    shutil.copytree("v2", "v")
    flip("v2", "a")


def test_a_vault_that_was_open_at_the_old_place_is_a_copy_after_relocating(vault, moved_with_a_copy_left):
    assert statuses(pdpstore.relocate("v", "v2").audit()) == {"a": "corrupt"}
    assert vault.audit().verdict == "intact"
    assert still_open("v2") == {"a": "corrupt"}
    for _ in range(2):
        with pytest.raises(pdpstore.UsageError, match="is a copy"):
            vault.put("c", b"would fork the log")


def test_a_vault_that_was_open_at_the_new_place_is_the_original_after_relocating(moved_with_a_copy_left):
    opened_before = pdpstore.open("v2")
    pdpstore.relocate("v", "v2")
    opened_before.put("c", b"forks nothing")
    assert statuses(opened_before.audit()) == still_open("v2") == {"a": "corrupt"}


def test_an_audit_that_spans_a_relocation_keeps_its_finding(moved_with_a_copy_left):
    relocate_once = functools.cache(lambda: pdpstore.relocate("v", "v2"))
    assert statuses(pdpstore.open("v2").audit(progress=lambda *_: relocate_once())) == {"a": "corrupt"}
    assert relocate_once.cache_info().misses == 1
    assert still_open("v2") == {"a": "corrupt"}


def test_relocating_does_not_hide_a_rollback_at_the_new_place(vault):
    shutil.move("v", "v2")
    shutil.copytree("v2", "before")
    pdpstore.open("v2").put("a", b"newer")
    shutil.rmtree("v2")
    shutil.move("before", "v2")
    with pytest.raises(pdpstore.IntegrityError, match="was seen before"):
        pdpstore.relocate("v", "v2")


def test_a_replica_at_another_endpoint_cannot_be_written_while_the_original_answers(s3, bucket, tmp_path):
    place = f"s3://{bucket}"
    pdpstore.init(place, block_size=BLOCK).put("a", b"x")
    with best_server(tmp_path / "second") as second:
        replica = second.client()
        replica.create_bucket(Bucket=bucket)
        for key in (found["Key"] for found in s3.list_objects_v2(Bucket=bucket)["Contents"]):
            replica.put_object(Bucket=bucket, Key=key, Body=s3.get_object(Bucket=bucket, Key=key)["Body"].read())
        with pytest.raises(pdpstore.UsageError, match=r"is a copy of the vault at s3://127\.0\.0\.1"):
            pdpstore.open(place, endpoint_url=second.endpoint).put("b", b"y")
        pdpstore.relocate(place, place, endpoint_url=second.endpoint).put("b", b"y")
        assert pdpstore.open(place, endpoint_url=second.endpoint).audit().objects == 2


def test_a_second_endpoint_of_one_store_is_no_copy_whether_or_not_the_first_answers(s3, s3_server, bucket):
    place = f"s3://{bucket}"
    with proxy_for(s3_server.endpoint) as first:
        pdpstore.init(place, block_size=BLOCK, endpoint_url=first.endpoint)
        pdpstore.open(place).put("a", b"x")
        assert any("probe-" in request.target for request in first.requests)
    pdpstore.open(place).put("b", b"y")
    assert pdpstore.open(place).verify().objects == 2


def test_an_empty_mount_point_is_not_accepted_where_the_records_are_kept_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vault = pdpstore.init("v", block_size=BLOCK, records="r")
    for key in "abc":
        vault.put(key, b"x")
    shutil.move("v", "drive")
    (tmp_path / "v").mkdir()
    for command in ("audit", "accept"):
        ran = cli(command, "v")
        assert (ran.code, "is it mounted?" in ran.out + ran.err) == (1, True)
    assert len(list(vault.list())) == 3
    assert cli("rm", "-r", "v").code == 0
    assert not list(vault.list())


def test_a_place_has_its_findings_again_when_the_vault_returns_there(vault):
    shutil.copytree("v", "spare")
    flip("v", "a")
    vault.audit(full=True)
    pdpstore.relocate("v", "spare")
    assert pdpstore.open("spare").audit().verdict == "intact"
    pdpstore.relocate("spare", "v")
    assert still_open("v") == {"a": "corrupt"}
