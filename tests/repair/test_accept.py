import shutil

import pytest

import pdpstore
from pdpstore.errors import Unavailable
from pdpstore.home.home import Home
from pdpstore.log.drafts import draft_commit
from pdpstore.records import paths
from pdpstore.records.codec import to_file
from pdpstore.teams.members import members
from tests.harness.adoption import FILES, logged, many, planted
from tests.harness.support import BLOCK, cli, data, flip, handle_of, host, restore, snapshot, statuses


def adopted(place, files=FILES):
    vault = planted(place, files)
    vault.adopt()
    return vault


def test_one_key_is_accepted_and_the_others_stay_findings(place):
    vault = adopted(place)
    host(place).delete("a.txt")
    host(place).delete("empty")
    flip(place, "sub/b.raw", 2 * BLOCK)
    assert cli("accept", f"{place}/a.txt").code == cli("accept", f"{place}/sub/b.raw").code == 0
    assert logged(place)[4:] == [("accept", "a.txt"), ("accept", "sub/b.raw")]
    assert statuses(vault.audit(full=True)) == {"empty": "missing"}


def test_a_sound_or_unknown_key_logs_nothing(tmp_path):
    adopted(tmp_path)
    ran = cli("accept", tmp_path / "one")
    assert ran.code == 0 and "nothing to accept" in ran.out
    assert [cli("accept", f"{tmp_path}/{key}").code for key in ("typo", "typo/", ".pdpstore/vault")] == [2, 2, 2]
    assert len(logged(tmp_path)) == 4


def test_a_folder_is_accepted_alone(tmp_path):
    vault = adopted(tmp_path)
    shutil.rmtree(tmp_path / "sub")
    (tmp_path / "one").unlink()
    assert [one.key for one in vault.accept("sub/").acceptances] == ["sub/b.raw"]
    assert statuses(vault.audit()) == {"one": "missing"}


def test_without_a_key_the_sweep_and_the_open_findings_are_taken_but_nothing_is_adopted(place):
    vault = adopted(place)
    flip(place, "one")
    assert vault.audit(full=True).verdict == "damaged"
    host(place).delete("a.txt")
    host(place).write("empty", b"no longer")
    host(place).write("stranger", b"untracked")
    host(place).delete(next(host(place).list(paths.TABLES)).key)
    before = snapshot(place)
    assert vault.accept(dry_run=True).accepted == 4 and snapshot(place) == before
    done = vault.accept()
    assert (done.accepted, done.untracked, done.findings) == (4, 1, [])
    assert sorted(logged(place)[4:]) == [("accept", key) for key in sorted(FILES)]
    assert vault.verify(full=True).untracked == 1


def lose_tables(place):
    for info in list(host(place).list(paths.TABLES)):
        host(place).delete(info.key)


@pytest.mark.parametrize("command", [["accept"], ["adopt", "--accept-changes"]])
def test_the_loss_of_tags_hides_no_damage_to_the_bytes(place, command):
    files = {"rotten": data(3 * BLOCK + 1, 1), "sound": data(2 * BLOCK, 2)}
    vault = adopted(place, files)
    lose_tables(place)
    assert statuses(vault.audit(full=True)) == dict.fromkeys(files, "records-damaged")
    flip(place, "rotten", 3 * BLOCK)
    ran = cli(*command, place, "--json")
    assert (ran.code, [(one["key"], one["status"]) for one in ran.json["findings"]]) == (1, [("rotten", "corrupt")])
    assert logged(place)[2:] == [("accept", "sound")]
    assert set(statuses(vault.audit(full=True))) == {"rotten"}
    assert [one.status for one in vault.accept("rotten").acceptances] == ["corrupt"]
    vault.verify(full=True)


def test_an_edited_object_that_cannot_be_checked_without_its_tags_must_be_named(tmp_path):
    vault = adopted(tmp_path, {"edited": data(4 * BLOCK)})
    vault.replace("edited", BLOCK, b"x")
    lose_tables(tmp_path)
    done = vault.accept()
    assert (done.accepted, [one.status for one in done.findings]) == (0, ["records-damaged"])
    assert [one.status for one in vault.accept("edited").acceptances] == ["records-damaged"]
    vault.verify(full=True)


def test_a_mirrors_sound_copy_is_given_up_only_by_name(tmp_path):
    leader = tmp_path / "leader"
    mirror = tmp_path / "mirror"
    vault = planted(leader, sites=[mirror])
    vault.adopt()
    flip(leader, "one")
    for path in (leader / "a.txt", leader / "sub/b.raw", mirror / "sub/b.raw"):
        path.unlink()
    assert vault.audit(full=True).verdict == "damaged"
    assert vault.adopt(accept_changes=True).accepted == 0
    done = vault.accept()
    assert [one.key for one in done.acceptances] == ["sub/b.raw"]
    assert [(one.key, "repair" in one.reason) for one in done.findings] == [("a.txt", True), ("one", True)]
    assert [(mirror / key).read_bytes() for key in ("a.txt", "one")] == [FILES["a.txt"], FILES["one"]]
    assert vault.accept("one").accepted == 1
    assert (mirror / "one").read_bytes() == (leader / "one").read_bytes() != FILES["one"]


def test_an_older_version_put_back_is_accepted(bucket):
    place = f"s3://{bucket}"
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("key", b"older")
    older = snapshot(place)["key"]
    vault.put("key", b"newer one")
    host(place).write("key", *older)
    assert cli("adopt", place).code == 1
    assert [one.status for one in vault.accept().acceptances] == ["rolled-back"]
    assert vault.get("key") == b"older"


def test_a_rolled_back_log_is_accepted_and_its_future_cannot_come_back(place):
    vault = adopted(place)
    backup = snapshot(place)
    for number in range(3):
        vault.put(f"later{number}", b"x")
    future = snapshot(place)
    restore(place, backup)
    assert cli("accept", f"{place}/one").code == cli("adopt", place, "--accept-changes").code == 1
    assert cli("accept", place, "--dry-run").code == 0 and cli("audit", place).code == 1
    ran = cli("accept", place)
    assert ran.code == 0 and "pdpstore forget" in ran.err and "ROSTER" not in ran.err
    assert "rollback was accepted" in logged(place)[-1][1]
    assert cli("audit", place).code == 0
    restore(place, future)
    assert cli("audit", place, "--json").json["findings"][0]["status"] == "rolled-back"


def test_records_restored_under_newer_objects(place):
    vault = adopted(place)
    records = {key: value for key, value in snapshot(place).items() if key.startswith(".pdpstore/")}
    for key in ("x", "y", "one", "z"):
        vault.put(key, data(9))
    restore(place, records | {key: value for key, value in snapshot(place).items() if key[0] != "."})
    with pytest.warns(pdpstore.StoreWarning):
        vault.accept()
    assert cli("adopt", place).code == 0
    assert (vault.verify(full=True).objects, vault.get("one")) == (7, data(9))


def joined(place, home):
    identity = cli_in(home, "identity").out.strip()
    assert cli("member", "add", place, identity, "--name", "mallory", "--out", home / "invitation").code == 0
    assert cli_in(home, "member", "join", home / "invitation").code == 0


def cli_in(home, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PDPSTORE_HOME", str(home))
        return cli(*arguments)


def test_a_rollback_that_undoes_a_revocation_is_said_loudly_and_only_the_owner_may_accept(tmp_path):
    place = tmp_path / "vault"
    home = tmp_path / "member"
    adopted(place)
    joined(place, home)
    backup = snapshot(place)
    pdpstore.open(place, home=home).put("theirs", b"x")
    assert cli("member", "revoke", place, "mallory").code == 0
    rosters = {key: value for key, value in snapshot(place).items() if key.startswith(paths.ROSTERS)}
    restore(place, backup | rosters)
    ran = cli_in(home, "accept", place)
    assert ran.code == 2 and "owner" in ran.err
    ran = cli("accept", place)
    assert ran.code == 0 and "UNDID THE REVOCATION OF mallory" in ran.err and "CHANGES TO THE ROSTER" in ran.err


@pytest.mark.parametrize("forked", [False, True])
def test_a_leavers_commit_is_refused_and_the_revocation_stands(tmp_path, forked):

    place = tmp_path / "vault"
    home = tmp_path / "member"
    adopted(place)
    joined(place, home)
    leaver = handle_of(place, home)
    view = leaver.log.view()
    signer = leaver.writer(view).signer
    assert cli("member", "revoke", place, "mallory").code == 0
    head = handle_of(place).log.view().number
    while view.number <= head:
        draft = draft_commit(view, [], signer, forked, None)
        view = draft.view
    host(place).write(paths.commit(head + 1), to_file(draft.commit))
    assert cli("audit", place).code == 1
    ran = cli("accept", place)
    assert (ran.code, ran.err) == (0, "")
    assert [member.revoked for member in members(handle_of(place))] == [False, True]
    assert cli("audit", place).code == 0


def test_garbage_at_the_logs_end_is_moved_away_and_its_number_is_used(place):
    vault = adopted(place)
    head = handle_of(place).log.view().number
    for number in (head + 1, head + 2, 10**12):
        host(place).write(paths.commit(number), b"garbage")
    assert cli("audit", place).code == 1
    done = vault.accept()
    assert done.warnings == [] and "refused" in logged(place)[-1][1]
    assert handle_of(place).log.view().number == head + 1
    assert [value[0] for key, value in snapshot(place).items() if "/refused/" in key] == [b"garbage"] * 3
    vault.put("after", b"x")
    vault.verify(full=True)


def test_a_commit_lost_since_the_checkpoint_costs_the_later_ones(tmp_path):
    vault = adopted(tmp_path)
    for key in "xyz":
        vault.put(key, b"x")
    host(tmp_path).delete(paths.commit(handle_of(tmp_path).log.view().number - 1))
    ran = cli("accept", tmp_path, "--json")
    assert (ran.code, ran.json["untracked"]) == (0, 2)
    assert cli("audit", tmp_path).code == 0


def test_a_lost_old_commit_and_marker_are_accepted(place):
    vault = adopted(place)
    vault.put("later", b"x")
    vault.sync()
    for path in (paths.commit(1), paths.MARKER):
        host(place).delete(path)
    assert cli("audit", place).code == 1
    assert cli("accept", place).code == 0
    assert cli("audit", place).code == 0
    assert "nothing to accept" in cli("accept", place).out


def test_lost_catalogue_pages_are_made_again_exactly(tmp_path):
    vault = adopted(tmp_path, many(200))
    vault.delete("d0/00000")
    vault.put("later", b"x")
    vault.sync()
    before = snapshot(tmp_path)
    shutil.rmtree(tmp_path / paths.PAGES)
    assert cli("audit", tmp_path).code == 1
    assert cli("accept", tmp_path).code == 0
    assert all(before[key] == value for key, value in snapshot(tmp_path).items())
    assert cli("audit", tmp_path, "--full").code == 0


@pytest.mark.parametrize("lost", [[""], ["pages", f"log/{paths.commit(1)[-16:]}"]])
def test_what_cannot_be_mended_says_how_to_go_on_and_that_works(tmp_path, lost):
    vault = adopted(tmp_path)
    vault.put("later", b"x")
    vault.sync()
    for name in lost:
        path = tmp_path / ".pdpstore" / name
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    ran = cli("accept", tmp_path)
    assert ran.code == 1 and "start afresh" in ran.err
    shutil.rmtree(tmp_path / ".pdpstore", ignore_errors=True)
    for command in (["forget"], ["init", "--block-size", "4KiB"], ["adopt"], ["audit"]):
        assert cli(*command, tmp_path).code == 0


def test_forget_drops_the_pin_and_the_findings_but_not_the_key(tmp_path):
    vault = adopted(tmp_path)
    backup = snapshot(tmp_path)
    name = handle_of(tmp_path).vault
    vault.put("later", b"x")
    restore(tmp_path, backup)
    assert cli("audit", tmp_path).code == 1
    assert cli("forget", tmp_path).code == 0
    assert Home().pins(name) == [] and Home().key(name).is_owner and snapshot(tmp_path) == backup
    assert cli("forget", tmp_path / "typo").code == 2
    assert cli("audit", tmp_path).code == 0


def test_corruption_is_not_accepted_for_an_object_that_was_only_unreachable(tmp_path, monkeypatch):
    def refuse(store, key, *arguments):
        if key == "precious":
            raise Unavailable("busy")
        return read(store, key, *arguments)

    place = str(tmp_path / "vault")
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("precious", data(BLOCK))
    read = type(host(place)).read
    with monkeypatch.context() as outage:
        outage.setattr(type(host(place)), "read", refuse)
        assert statuses(vault.audit()) == {"precious": "unreachable"}
    flip(place, "precious")
    assert vault.accept().accepted == 0
    assert statuses(vault.audit(full=True)) == {"precious": "corrupt"}
