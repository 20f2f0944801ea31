"""Advice names a complete command that works, and never the one that has just failed."""

import os
import re
import shlex
import shutil

import pytest

import pdpstore
from tests.harness.support import BLOCK, cli, data

pytestmark = pytest.mark.filterwarnings("always::pdpstore.StoreWarning")


@pytest.fixture
def root(tmp_path):
    vault = pdpstore.init(tmp_path / "v", block_size=BLOCK)
    for number in range(12):
        vault.put(f"f{number}", data(100, number))
    return tmp_path / "v"


@pytest.fixture
def backup(root):
    return shutil.copytree(root, root.with_name("bk"))


def advised(text):
    return [shlex.split(command) for command in re.findall(r"`pdpstore ([^`]+)`", text)]


@pytest.mark.parametrize("words", [[""], ["", "--dry-run"], ["/f1"]])
def test_accept_on_an_empty_mount_point(root, words):
    root.rename(root.with_name("unmounted"))
    root.mkdir()
    ran = cli("accept", f"{root}{words[0]}", *words[1:])
    assert (ran.code, "is it mounted?" in ran.err, list(root.iterdir())) == (1, True, [])
    assert [command[0] for command in advised(ran.err)] == ["relocate", "site"]


def test_adopt_is_not_said_to_track_ignored_files(root):
    (root / ".pdpstoreignore").write_text("*.tmp\n")
    (root / "a.tmp").write_text("x")
    assert cli("audit", root, "--json").json["untracked"] == 2
    for words in (["audit"], ["status"], ["report", "--out", "-"], ["accept"]):
        assert "except .pdpstoreignore and what it excludes" in cli(*words, root).out
    assert "2 excluded by .pdpstoreignore" in cli("adopt", root).out


@pytest.mark.parametrize("status", ["missing", "corrupt"])
def test_on_one_site_repair_is_advised_with_a_backup(root, backup, status):
    if status == "missing":
        (root / "f1").unlink()
    else:
        before = (root / "f1").stat()
        with open(root / "f1", "r+b") as file:
            file.write(b"rot")
        os.utime(root / "f1", ns=(before.st_atime_ns, before.st_mtime_ns))
    with_backup = ["repair", str(root), "--from", "BACKUP"]
    for command in ("audit", "repair"):
        out = cli(command, root).out
        assert f"{status}: f1" in out
        assert [one for one in advised(out) if one[0] == "repair"] == [with_backup]
    assert "No sound copy was found" in out
    assert cli(*with_backup[:-1], backup, "-q") == (0, "", "")


def test_with_a_mirror_repair_needs_no_backup(root):
    pdpstore.open(root).add_site(root.with_name("mirror"))
    (root / "f1").unlink()
    assert ["repair", str(root)] in advised(cli("audit", root).out)


def test_a_watch_that_follows_says_how_to_follow_deletions(root):
    (root / "f1").unlink()
    ran = cli("watch", root, "--once", "--follow")
    assert "--follow-deletes" in ran.out and "adopt --follow" not in ran.out
    assert advised(ran.err) == [["accept", str(root)]]


def test_a_refused_mass_change_has_one_next_step(root):
    for number in range(10):
        (root / f"f{number}").unlink()
        (root / f"f{number}").write_bytes(b"encrypted" * 30)
    out = cli("adopt", root, "--follow").out
    assert (out.count("--max-change 100%"), advised(out), out.count("f7")) == (1, [], 1)
    ran = cli("watch", root, "--once", "--follow")
    (command,) = advised(ran.out + ran.err)
    assert cli(*command).code == cli("audit", root).code == 0


@pytest.mark.parametrize("command", ["status", "adopt", "audit"])
def test_an_older_backup_is_sent_to_audit_copy_first(root, backup, command):
    pdpstore.open(root).put("later", b"x")
    ran = cli(command, backup)
    first, second = advised(ran.out + ran.err)
    assert (ran.code, second) == (1, ["accept", str(backup)])
    assert cli(*first).code == 0


def test_after_a_restore_status_leads_to_accept(root, backup):
    pdpstore.open(root).put("later", b"x")
    shutil.rmtree(root)
    backup.rename(root)
    assert cli(*advised(cli("status", root).err)[-1]).code == cli("status", root).code == 0


def test_the_audit_of_a_copy_advises_no_write_to_it(backup):
    (backup / "stray").write_text("x")
    (backup / "f1").unlink()
    out = cli("audit", backup, "--copy").out
    assert ("1 untracked object" in out, "again from the original" in out, advised(out)) == (True, True, [])


def test_relocate_is_advised_with_both_places(root, backup):
    command = advised(cli("accept", backup).err)[-1]
    assert command == ["relocate", str(root), str(backup)]
    assert cli(*command).code == 0


@pytest.mark.parametrize("words", [["site", "lead", "{v}", "{mirror}"], ["ls", "{v}/f1"]])
def test_a_warning_while_opening_names_the_vault(root, words):
    mirror = root.with_name("mirror")
    pdpstore.open(root).add_site(mirror)
    shutil.rmtree(root / ".pdpstore")
    repairs = [one for one in advised(cli(*(w.format(v=root, mirror=mirror) for w in words)).err) if one[0] == "repair"]
    assert repairs and all(len(one) == 2 for one in repairs)


def test_init_advises_a_backup_to_a_file(tmp_path):
    assert f"pdpstore key export {tmp_path / 'v'} --out FILE" in cli("init", tmp_path / "v").out
