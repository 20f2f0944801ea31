"""Data that other programs keep editing, moving and deleting, and the corruption that hides among their changes."""

import os
import shutil
import time
import unicodedata
from pathlib import Path

import boto3
import pytest

import pdpstore
from tests.harness.adoption import on_read, planted
from tests.harness.audits import still_open
from tests.harness.support import BLOCK, cli, data, flip, host, statuses

FILES = {f"2019/{name}": data(3 * BLOCK, name) for name in "abc"} | {"small": data(10), "empty": b""}


@pytest.fixture
def root(tmp_path):
    return tmp_path / "vault"


@pytest.fixture
def vault(root):
    vault = planted(root, FILES)
    vault.adopt()
    return vault


def edit(path, at=0):
    with open(path, "r+b") as file:
        file.seek(at)
        file.write(b"EDIT")
    os.utime(path, ns=(time.time_ns(),) * 2)


def keys(vault):
    return [tracked.key for tracked in vault.list()]


def found(adopted):
    return {remark.key: remark.status for remark in adopted.findings}


@pytest.mark.parametrize("at", [0, BLOCK + 1])
def test_an_edit_is_changed_and_rot_is_corrupt_in_audit_and_adopt(vault, root, at):
    flip(root, "2019/a", at)
    edit(root / "2019/b", at)
    assert statuses(vault.audit()) == {"2019/a": "corrupt", "2019/b": "changed"}
    assert found(vault.adopt()) == {"2019/b": "changed"}
    assert vault.adopt(follow=True).edited == 1
    assert statuses(vault.audit(full=True)) == {"2019/a": "corrupt"}


def test_a_restored_backup_is_no_change_and_no_repair_but_its_rot_is_corrupt(vault, root, tmp_path):
    flip(root, "small")
    shutil.copytree(root, tmp_path / "backup")
    root.rename(tmp_path / "old disk")
    (tmp_path / "backup").rename(root)
    assert found(vault.adopt(follow=True)) == {"small": "corrupt"}
    assert statuses(vault.audit(full=True)) == {"small": "corrupt"}
    assert "repair" not in {event.action for event in vault.log()}


def test_an_edit_never_closes_a_corrupt_finding(vault, root):
    flip(root, "2019/a", 2 * BLOCK)
    vault.audit()
    edit(root / "2019/a")
    for _ in range(3):
        assert cli("watch", root, "--once", "--follow-deletes").code == 1


def test_corruption_that_is_found_during_a_run_is_not_followed(vault, root):
    def audit_and_touch(done, total):
        if done and not reports:
            os.utime(root / "2019/a", ns=(before.st_atime_ns, before.st_mtime_ns))
            reports.append(pdpstore.open(root).audit(full=True))
            os.utime(root / "2019/a", ns=(edited.st_atime_ns, edited.st_mtime_ns))

    reports = []
    before = os.stat(root / "2019/a")
    edit(root / "2019/a")
    edited = os.stat(root / "2019/a")
    adopted = vault.adopt(follow=True, progress=audit_and_touch)
    assert statuses(reports[0]) == found(adopted) == {"2019/a": "corrupt"}


def test_a_change_that_adoption_found_is_not_left_to_the_sample(vault, root):
    edit(root / "2019/a")
    assert found(vault.adopt()) == {"2019/a": "changed"}
    assert still_open(root) == {"2019/a": "changed"}
    assert vault.adopt(follow=True).edited == 1
    assert still_open(root) == {}


def test_an_object_that_a_move_overwrites_counts_as_a_change(root):
    vault = planted(root, {f"f{number}": data(50 + number, number) for number in range(10)})
    vault.adopt()
    for number in range(5):
        os.replace(root / f"f{number}", root / f"f{number + 5}")
    assert vault.adopt(follow=True, max_change=0.4).halted.startswith("5 of 10")
    assert vault.adopt(follow=True, max_change=0.5).moved == 5


def test_deletions_stay_findings_unless_asked_for(vault, root):
    (root / "small").unlink()
    assert found(vault.adopt(follow=True)) == {"small": "missing"}
    assert vault.adopt(follow_deletes=True).deleted == 1
    assert vault.audit().verdict == "intact"


def test_a_mass_change_takes_nothing(root):
    vault = planted(root, {f"f{number}": data(50, number) for number in range(20)})
    vault.adopt()
    head = vault.status().head
    for number in range(12):
        (root / f"f{number}").write_bytes(b"encrypted")
    (root / "ransom note").write_bytes(b"pay")
    halted = cli("watch", root, "--once", "--follow-deletes")
    assert (halted.code, "12 of 20" in halted.err, vault.status().head) == (1, True, head)
    assert cli("adopt", root, "--follow", "--max-change", "100%").code == 0
    assert vault.audit().verdict == "intact"


def test_verified_moves_are_no_mass_change_and_keep_tags_and_history(place):
    files = {f"old/{number}": data(2 * BLOCK, number) for number in range(12)}
    vault = planted(place, files)
    vault.adopt()
    tables = {info.key for info in host(place).list(".pdpstore/")}
    for number, (key, content) in enumerate(files.items()):
        host(place).write(f"new/renamed{number}", content)
        host(place).delete(key)
    done = vault.adopt(follow=True)
    assert (done.moved, done.adopted, done.findings) == (12, 0, [])
    assert not {info.key for info in host(place).list(".pdpstore/tags/")} - tables
    history = [(event.action, event.key) for event in vault.log("new/renamed3")]
    assert history == [("move", "new/renamed3"), ("adopt", "old/3")]
    assert vault.audit(full=True).verdict == "intact"


@pytest.mark.parametrize(
    "steps", [["adopt --follow"], ["adopt", "accept"], ["accept", "adopt"], ["adopt", "adopt --follow"]]
)
@pytest.mark.parametrize(
    "mover", [os.rename, lambda old, new: (shutil.copytree(old, new, copy_function=shutil.copy), shutil.rmtree(old))]
)
def test_rot_in_a_moved_folder_is_named_and_never_blessed(vault, root, steps, mover):
    flip(root, "2019/a", BLOCK)
    mover(root / "2019", root / "trip")
    outputs = [cli(step.split()[0], root, *step.split()[1:]) for step in steps]
    assert outputs[0].code == 1 and "corrupt: trip/a" in outputs[0].out
    assert statuses(vault.audit(blocks=1)) == {"trip/a": "corrupt"}
    assert keys(vault) == ["empty", "small", "trip/a", "trip/b", "trip/c"]


def test_a_file_that_was_edited_and_moved_is_not_called_damaged(vault, root):
    edit(root / "2019/a")
    (root / "2019").rename(root / "trip")
    done = vault.adopt(follow_deletes=True)
    assert (done.moved, done.adopted, done.deleted, done.findings) == (2, 1, 1, [])


def test_a_new_empty_file_does_not_pass_for_a_deleted_one(vault, root):
    (root / "other").touch()
    os.utime(root / "other", (1, 1))
    (root / "empty").unlink()
    assert found(vault.adopt(follow=True)) == {"empty": "missing"}


def test_names_that_differ_only_in_unicode_form_are_pointed_out(root):
    vault = planted(root, {"é": b"x"})
    vault.adopt()
    (root / "é").rename(root / unicodedata.normalize("NFD", "é"))
    assert "Unicode form" in vault.adopt(follow=True).notes[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ignore_rules_decide_what_is_adopted_and_hide_no_loss(vault, root, encoding):
    (root / ".pdpstoreignore").write_text("*.tmp\r\n!keep.tmp\r\n2019/\r\n", encoding, newline="")
    for name in ("scratch.tmp", "keep.tmp", "2019/new"):
        (root / name).write_bytes(b"x")
    (root / "2019/a").unlink()
    done = vault.adopt(follow=True)
    assert (done.adopted, found(done)) == (1, {"2019/a": "missing"})
    untracked = cli("ls", root, "--untracked", "--json").json["objects"]
    assert [row["key"] for row in untracked] == [".pdpstoreignore", "2019/new", "scratch.tmp"]


def test_young_files_are_left_and_raise_no_alarm(vault, root):
    (root / "film").write_bytes(b"half")
    assert cli("watch", root, "--once", "--adopt", "--min-age", "10m").code == 0
    assert "film" not in keys(vault)
    edit(root / "small")
    assert cli("watch", root, "--once", "--follow", "--min-age", "10m").code == 3
    assert cli("watch", root, "--once", "--follow", "--exclude", "fil*").code == 0
    assert "film" not in keys(vault)


@pytest.mark.parametrize(("pattern", "expected"), [("*.tmp", "contested"), ("small", "changed")])
def test_a_young_edit_is_a_doubt_only_if_the_filters_will_follow_it(vault, root, pattern, expected):
    (root / "small").write_bytes(b"still being written")
    ran = cli("watch", root, "--once", "--follow", "--min-age", "10m", "--exclude", pattern, "--json")
    assert [(one["key"], one["status"]) for one in ran.json["findings"]] == [("small", expected)]


def test_a_round_reads_only_what_changed(vault, root, monkeypatch):
    edit(root / "2019/b")
    Path(root, "new").write_bytes(b"x")
    opened = on_read(monkeypatch, root)
    vault.adopt(follow=True)
    assert set(opened) == {"2019/b", "new"}


def test_mv_keeps_the_tags_and_carries_a_finding(place, monkeypatch):
    vault = planted(place, FILES)
    vault.adopt()
    vault.put("own", b"with a record")
    assert cli("mv", f"{place}/own", f"{place}/2019/").code == 0
    assert cli("mv", "-r", f"{place}/2019", f"{place}/trip", "--json").json["moved"] == 4
    assert keys(vault) == ["empty", "small", "trip/a", "trip/b", "trip/c", "trip/own"]
    assert [event.key for event in vault.log("trip/own", actions=["put"])] == ["own"]
    report = vault.audit(full=True)
    assert (report.verdict, report.untracked) == ("intact", 0)
    for source, dest, problem in [("gone", "x", "no object"), ("small", "small", "itself")]:
        with pytest.raises(pdpstore.UsageError, match=problem):
            vault.move(source, dest)


def test_mv_does_not_hide_damage(vault, root, monkeypatch):
    flip(root, "2019/a")
    vault.audit()
    with monkeypatch.context() as patch:
        opened = on_read(patch, root)
        vault.move("2019/a", "moved")
    assert opened == []
    assert statuses(vault.audit(blocks=1)) == {"moved": "corrupt"}
    edit(root / "small")
    with pytest.raises(pdpstore.IntegrityError, match="changed"):
        vault.move("small", "elsewhere")


def test_untrack_leaves_the_object_and_raises_no_alarm(place):
    vault = planted(place, {})
    for key in "ab":
        vault.put(key, b"x")
    assert cli("untrack", f"{place}/a").code == 0
    report = vault.audit()
    assert (report.verdict, report.untracked, next(vault.log()).action) == ("intact", 1, "untrack")
    assert cli("untrack", f"{place}/a").code == 2
    assert vault.adopt().adopted == 1


def test_ls_shows_when_each_object_was_last_checked(vault, root):
    assert {row["checked"] for row in cli("ls", root, "--checked", "--json").json["objects"]} == {None}
    flip(root, "small")
    vault.audit(full=True)
    rows = cli("ls", root, "--checked", "--json").json["objects"]
    assert [row["key"] for row in rows if not row["checked"]] == ["small"]


@pytest.mark.s3
def test_a_lost_object_is_not_taken_for_moved_to_its_copy(bucket, s3):
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    vault.put("a", data(2 * BLOCK))
    pdpstore.wrap(boto3.client("s3")).copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    s3.delete_object(Bucket=bucket, Key="a")
    assert statuses(vault.adopt(follow=True)) == statuses(vault.audit()) == {"a": "missing"}


@pytest.mark.parametrize("removes_old", [False, True])
def test_rot_at_a_new_leader_is_not_followed_but_an_edit_is(vault, root, tmp_path, removes_old):
    two = tmp_path / "two"
    for command, site in [("add", two), ("add", tmp_path / "three"), ("lead", two), *[("remove", root)] * removes_old]:
        assert cli("site", command, root, site).code == 0
    flip(two, "2019/a", BLOCK)
    edit(two / "2019/b")
    done = pdpstore.open(two).adopt(follow=True)
    assert (statuses(done), done.edited) == ({"2019/a": "corrupt"}, 1)
    assert (tmp_path / "three/2019/a").read_bytes() == FILES["2019/a"]


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_move_is_followed_even_if_its_new_key_is_too_young_to_adopt(vault, root, is_damaged):
    if is_damaged:
        flip(root, "2019/a", BLOCK)
    (root / "2019").rename(root / "2020")
    (root / "new").write_bytes(b"still being written")
    done = vault.adopt(follow=True, follow_deletes=True, min_age=600)
    assert (done.moved, done.deleted, done.young) == (3, 0, 1)
    assert found(done) == ({"2020/a": "corrupt"} if is_damaged else {})


@pytest.mark.parametrize("is_edit", [False, True])
def test_corruption_that_a_manifest_showed_is_not_followed_later(vault, root, tmp_path, is_edit):
    vault.manifest(tmp_path / "sums")
    edit(root / "small") if is_edit else flip(root, "small")
    assert vault.adopt(manifests=[tmp_path / "sums"]).damaged
    os.utime(root / "small", (1, 1))
    assert vault.adopt(follow=True).edited == is_edit
    assert vault.audit().verdict == ("intact" if is_edit else "damaged")
