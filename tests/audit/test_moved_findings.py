"""Known damage stays known through moves that are interrupted, or that put a look-alike in the object's place."""

import os
import shutil

import pytest

import pdpstore
from pdpstore.vault.delete import Deletion
from pdpstore.verifier import moved_damage
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.adoption import die_before_commit_with
from tests.harness.audits import DAY, Clock, still_open
from tests.harness.support import BLOCK, data, flip, host, statuses


def die_after_rename(vault, monkeypatch):
    def rename_and_die(*arguments):
        rename(*arguments)
        raise KeyboardInterrupt

    rename = FolderStore.rename
    with monkeypatch.context() as dying, pytest.raises(KeyboardInterrupt):
        dying.setattr(FolderStore, "rename", rename_and_die)
        vault.move("a", "b")
    return pdpstore.open(vault.place)


@pytest.fixture
def sound(local):
    local.put("a", data(50 * BLOCK))
    local.put("other", b"other")
    return local


@pytest.fixture
def half_moved(sound, folder, monkeypatch):
    """A damaged object whose move died just after the rename."""
    flip(folder, "a", 7 * BLOCK)
    sound.audit(full=True)
    vault = die_after_rename(sound, monkeypatch)
    vault.sync()
    return vault


@pytest.mark.parametrize("seconds_later", [0, 3600])
def test_adoption_does_not_sign_the_damage_in_a_half_moved_object(half_moved, folder, monkeypatch, seconds_later):
    Clock(monkeypatch).ahead = seconds_later
    half_moved.sync()
    half_moved.gc(now=True)
    assert half_moved.audit(full=True).verdict == "damaged"
    assert half_moved.adopt().adopted == 0
    assert half_moved.audit(sweep=False).verdict == half_moved.audit(full=True).verdict == "damaged"
    assert still_open(folder)["b"] == "corrupt"
    with pytest.raises(pdpstore.Error):
        pdpstore.open(folder, strict=True).get("b")


@pytest.mark.parametrize("remedy", ["accept", "rewrite", "delete", "restore"])
def test_a_half_moved_object_has_a_remedy(half_moved, folder, monkeypatch, remedy):
    Clock(monkeypatch).ahead = 3600
    half_moved.sync()
    if remedy == "restore":
        flip(folder, "b", 7 * BLOCK)
    assert half_moved.adopt(follow=True).moved == 1
    if remedy == "accept":
        half_moved.accept("b")
    elif remedy == "rewrite":
        half_moved.put("b", b"new")
    elif remedy == "delete":
        half_moved.delete("b")
    report = half_moved.audit(full=True)
    assert (report.verdict, report.untracked, list(host(folder).list(".pdpstore/pending/"))) == ("intact", 0, [])


@pytest.mark.parametrize("seconds_later", [0, 3600])
@pytest.mark.parametrize("next_step", [lambda vault: vault.sync(), lambda vault: vault.put("other", b"new")])
def test_the_next_writer_finishes_a_crashed_move(sound, monkeypatch, seconds_later, next_step):
    vault = die_after_rename(sound, monkeypatch)
    Clock(monkeypatch).ahead = seconds_later
    next_step(vault)
    assert vault.audit(full=True).verdict == "intact"
    assert vault.get("b") == data(50 * BLOCK)


@pytest.mark.parametrize("then", [lambda vault: vault.delete("b"), lambda vault: vault.put("b", b"new")])
def test_a_crashed_move_is_no_loss_if_its_new_key_is_replaced_first(sound, monkeypatch, then):
    die_after_rename(sound, monkeypatch)
    then(sound)
    Clock(monkeypatch).ahead = 3600
    sound.sync()
    assert sound.audit(full=True).verdict == "intact"


def test_a_crashed_move_of_a_pending_write_is_no_loss(sound, monkeypatch):
    die_before_commit_with(sound._handle.fresh(), "a", b"pending")
    vault = die_after_rename(sound, monkeypatch)
    Clock(monkeypatch).ahead = 3600
    vault.sync()
    assert (vault.audit(full=True).verdict, vault.get("b")) == ("intact", b"pending")


def test_the_store_cannot_pass_a_crashed_move_off_as_a_delete(sound, folder, monkeypatch):
    vault = die_after_rename(sound, monkeypatch)
    shutil.rmtree(f"{folder}/.pdpstore/pending")
    host(folder).delete("b")
    vault.sync()
    Clock(monkeypatch).ahead = 3600
    vault.sync()
    assert statuses(vault.audit()) == {"a": "missing"}


def test_adoption_of_another_object_at_the_new_key_does_not_complete_a_crashed_move(sound, folder, monkeypatch):
    vault = die_after_rename(sound, monkeypatch)
    shutil.rmtree(f"{folder}/.pdpstore/pending")
    os.rename(f"{folder}/other", f"{folder}/b")
    vault.adopt()
    host(folder).write("other", b"other")
    Clock(monkeypatch).ahead = 3600
    vault.sync()
    assert statuses(vault.audit(full=True)) == {"a": "missing"}


def test_a_finding_stays_reported_while_the_log_shows_only_the_announcement_of_its_move(
    sound, folder, tmp_path, monkeypatch
):
    pdpstore.import_key(sound.export_key(), home=tmp_path / "auditor")
    auditor = pdpstore.open(folder, home=tmp_path / "auditor")
    flip(folder, "a", 7 * BLOCK)
    assert statuses(auditor.audit(full=True)) == {"a": "corrupt"}
    die_after_rename(sound, monkeypatch)
    shutil.rmtree(f"{folder}/.pdpstore/pending")
    host(folder).delete("b")
    assert statuses(auditor.audit(full=True)) == {"a": "corrupt"}


def test_a_copy_that_another_process_commits_is_logged_as_a_copy(sound, monkeypatch):
    """Auditors follow blocks and findings into a copy, but not into a put."""
    vault = die_after_rename(sound, monkeypatch)
    vault.sync()
    assert [event.action for event in vault.log("b")] == ["copy"]


def test_adoption_leaves_the_new_key_of_an_unfinished_move_alone(sound, folder, monkeypatch):
    flip(folder, "a", 7 * BLOCK)
    vault = die_after_rename(sound, monkeypatch)
    assert vault.adopt().adopted == 0
    Clock(monkeypatch).ahead = 3600
    vault.sync()
    vault.adopt(follow=True)
    assert statuses(vault.audit(blocks=1)) == {"b": "corrupt"}


@pytest.mark.parametrize("command", ["mv", "rm"])
def test_a_crashed_command_does_not_excuse_the_later_loss_of_a_newer_write(sound, folder, monkeypatch, command):
    with monkeypatch.context() as dying:
        dying.setattr(Deletion, "finish", lambda *_, **__: None)
        sound.move("a", "b") if command == "mv" else sound.delete("a")
    sound.put("a", data(50 * BLOCK, "newer"))
    Clock(monkeypatch).ahead = 7 * DAY
    host(folder).delete("a")
    sound.sync()
    assert statuses(sound.audit()) == {"a": "missing"}


def test_a_finding_goes_back_with_a_move_that_is_rolled_back(sound, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(moved_damage, "_MOVE_COMMITS", 0)  # as if the object had been written long ago
    flip(folder, "a", 7 * BLOCK)
    sound.audit(full=True)
    shutil.copytree(f"{folder}/.pdpstore", tmp_path / "older")
    sound.move("a", "b")
    sound.audit(blocks=1)
    shutil.rmtree(f"{folder}/.pdpstore")
    shutil.copytree(tmp_path / "older", f"{folder}/.pdpstore")
    os.rename(f"{folder}/b", f"{folder}/a")
    vault = pdpstore.open(folder)
    with pytest.warns(pdpstore.StoreWarning):
        vault.accept()
    vault.put("b", b"new")
    assert list(statuses(vault.audit(blocks=1, sweep=False))) == ["a"]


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
