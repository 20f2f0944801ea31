"""Revocations that meet planted tags, stale bookmarks, unreadable objects and sites that are down."""

import shutil
from pathlib import Path

import pytest

from pdpstore.errors import Denied, NoKey, StoreWarning
from pdpstore.records import paths
from pdpstore.teams import retag
from pdpstore.teams.revoke import resume, revoke
from pdpstore.vault import recover
from pdpstore.vault.delete import delete
from tests.harness.support import BLOCK, data
from tests.harness.teams import Crash, Team, plant, watched


def cut_short(team, name, moved_files=0):
    """Revoke, and die after so many files of moved tags."""
    written = []

    def crash(method, key):
        if method == "write" and key.startswith(paths.MOVED):
            written.append(key)
            if len(written) > moved_files:
                raise Crash

    with pytest.raises(Crash):
        revoke(watched(team.handle(), crash), name)
    (tag_key,) = retag.unmoved(team.handle().log.view().state)
    return tag_key


@pytest.mark.parametrize("collected", [False, True])
def test_the_owner_moves_what_the_key_had_tagged_and_nothing_planted_since(team, collected):
    team["bob"].put("edited", data(2 * BLOCK))
    team["bob"].put("replaced", b"bob's")
    tag_key = cut_short(team, "bob")
    team["gil"].append("edited", b"more")
    planted = [plant(team, "gil", key, tag_key) for key in ("new", "replaced")]
    team.add("cy")
    if collected:
        assert team["owner"].gc(now=True).deleted.files
    for again in (False, True):
        result = resume(team.handle(), again)
        assert (sorted(result.damaged), result.tags_moved) == (["new", "replaced"], 2)
    assert not any(Path(team.place, paths.moved_tags(segment)).exists() for segment in planted)
    assert team["owner"].audit(prefix="edited").verdict == "intact"


def test_a_write_that_beats_the_revocation_to_the_log_is_moved(team):
    raced = []

    def race(method, key):
        if method == "write" and key.startswith(paths.ROSTERS) and not raced:
            raced.append(key)
            team["gil"].put("last", data(2 * BLOCK))

    result = revoke(watched(team.handle(), race), "gil")
    assert (result.tags_moved, result.damaged, team.verdict()) == (2, {}, "intact")


def test_moving_again_ignores_the_bookmark_of_a_move_that_another_home_finished(team, monkeypatch):
    monkeypatch.setattr(retag, "BATCH_SEGMENTS", 1)
    for key in "abc":
        team["bob"].put(key, key.encode())
    shutil.copytree(team.home("owner"), team.home("laptop"))
    cut_short(team, "bob", moved_files=2)
    resume(team.handle("laptop"))
    shutil.rmtree(Path(team.place, paths.MOVED))
    assert (resume(team.handle(), again=True).tags_moved, team.verdict()) == (3, "intact")


def test_objects_that_cannot_be_reread_are_named_and_hold_nothing_up(team, monkeypatch):
    for key in ("denied", "leaving", "plain"):
        team["bob"].put(key, key.encode())

    def die(*_, **__):
        raise Crash

    def deny(method, key):
        if key == "denied":
            raise Denied("no right to read")

    ann = team.handle("ann")
    remove = ann.store.delete
    monkeypatch.setattr(ann.store, "delete", lambda key, *_, **__: die(remove(key)))
    with pytest.raises(Crash):
        delete(ann, ["leaving"])
    monkeypatch.setattr(recover, "sync", lambda handle: recover.Synced())
    result = revoke(watched(team.handle(), deny), "bob", reread=True)
    assert (sorted(result.unread), result.objects_reread, result.tags_moved) == (["denied", "leaving"], 1, 2)


def test_a_mirror_that_is_down_does_not_keep_the_leaver_in(tmp_path):
    mirror = tmp_path / "mirror"
    team = Team.found(tmp_path / "vault", tmp_path / "homes", "bob", sites=[mirror])
    team["bob"].put("b", data(2 * BLOCK))
    mirror.rename(tmp_path / "away")
    with pytest.warns(StoreWarning, match="is behind"):
        assert revoke(team.handle(), "bob").tags_moved == 2
    shutil.rmtree(mirror, ignore_errors=True)
    (tmp_path / "away").rename(mirror)
    with pytest.raises(NoKey, match="revoked"):
        team["bob"].put("late", b"late")
    team["owner"].sync()
    assert team.verdict() == "intact"


@pytest.mark.slow
@pytest.mark.parametrize("reread", [False, True])
def test_members_of_a_spread_vault_write_and_are_revoked(tmp_path, reread):
    team = Team.found(tmp_path / "vault", tmp_path / "homes", "bob", sites=[tmp_path / "second"], spread="2+0")
    team["bob"].put("b", data(3 * BLOCK))
    result = revoke(team.handle(), "bob", reread)
    assert (result.objects_reread, result.tags_moved) == ((1, 0) if reread else (0, 3))
    assert (team["owner"].get("b"), team.writers("b")) == (data(3 * BLOCK), [(0, 3 * BLOCK, "bob")])
    assert team.verdict() == "intact"
