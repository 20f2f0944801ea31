"""Full disks, closed outputs, odd locales, damaged homes and Ctrl-C each end in a clear result."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pdpstore
from tests.harness.support import BLOCK, cli, data

INTERRUPTED_AT_EVERY_STEP = """
import itertools, sys, time
from pdpstore.util.threads import parallel_map

for moment in itertools.count():
    steps = itertools.count()

    def interrupt(frame, event, argument):
        if event == "c_return" and next(steps) == moment:
            raise KeyboardInterrupt

    sys.setprofile(interrupt)
    try:
        list(parallel_map(time.sleep, [0.002] * 4, 2))
        sys.setprofile(None)
        if next(steps) <= moment:
            break
    except (KeyboardInterrupt, RuntimeError):
        pass
assert moment > 20
"""


def command(*words, **options):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    environment |= options.pop("env", {})
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": 120} | options
    return subprocess.run([sys.executable, "-m", "pdpstore", *map(str, words)], env=environment, **options)


@pytest.mark.parametrize("words", [["rm", "{}/big"], ["gc", "{}", "--now"]])
def test_space_can_be_freed_on_a_full_disk(tmp_path, monkeypatch, words):
    folder = tmp_path / "vault"
    for seed in range(2):
        pdpstore.init(folder, block_size=BLOCK).put("big", data(70 * BLOCK, seed))

    def used():
        return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())

    capacity = used()
    fsync = os.fsync

    def fsync_on_a_full_disk(descriptor):
        if used() > capacity:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", fsync_on_a_full_disk)
    assert cli(*(word.format(folder) for word in words)).code == 0
    assert used() < capacity
    assert cli("audit", folder, "--json").json["findings"] == []


def test_importing_the_key_again_repairs_an_emptied_binding(tmp_path):
    folder = tmp_path / "vault"
    pdpstore.init(folder, block_size=BLOCK).put("a", b"x")
    cli("key", "export", folder, "--out", tmp_path / "key")
    (binding,) = Path(os.environ["PDPSTORE_HOME"], "places").iterdir()
    binding.write_bytes(b"")
    cli("key", "import", tmp_path / "key")
    assert cli("ls", folder).code == 0


def test_ctrl_c_while_work_is_handed_to_threads_does_not_hang():
    assert subprocess.run([sys.executable, "-c", INTERRUPTED_AT_EVERY_STEP], timeout=60).returncode == 0


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_output_gives_one_message_and_a_documented_code(tmp_path):
    pdpstore.init(tmp_path, block_size=BLOCK).put("a", b"x")
    with open("/dev/full", "w") as full:
        ran = command("audit", tmp_path, stdout=full)
    assert (ran.returncode, len(ran.stderr.splitlines())) == (3, 1)


def test_the_locale_does_not_change_a_verdict(tmp_path):
    pdpstore.init(tmp_path, block_size=BLOCK).put("é/ü", b"x")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert command("audit", tmp_path, "--prefix", "é", env=ascii_only).returncode == 0
    program = "import pdpstore, sys; assert not pdpstore.open(sys.argv[1]).verify().untracked"
    assert subprocess.run([sys.executable, "-c", program, tmp_path], env=os.environ | ascii_only).returncode == 0


def test_a_user_without_a_home_folder_is_told_so_or_uses_the_key_given(tmp_path, monkeypatch):
    vault = pdpstore.init(tmp_path, block_size=BLOCK)
    vault.put("a", b"x")
    key = vault.export_key(public=True)
    for name in ("HOME", "PDPSTORE_HOME", "XDG_DATA_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", lambda uid: {}[uid])
    assert "set PDPSTORE_HOME" in cli("audit", tmp_path).err
    monkeypatch.setenv("PDPSTORE_KEY", key)
    assert cli("audit", tmp_path).code == 0


def test_a_list_of_very_many_keys_is_refused_before_it_is_split(tmp_path):
    (tmp_path / "keys").write_bytes(b"ab\n" * (2 << 20))
    assert "lines" in cli("audit", tmp_path, "--keys", tmp_path / "keys").err


def test_a_bad_option_gives_json_too():
    ran = cli("audit", "vault", "--json", "--blocks", "many")
    assert (ran.code, ran.json["status"], "--blocks" in ran.json["error"]) == (2, "usage", True)


def test_a_lost_leader_leads_to_the_mirror_even_with_an_older_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vault = pdpstore.init("v", block_size=BLOCK)
    vault.put("a", b"x")
    key = vault.export_key()
    vault.add_site("mirror")
    shutil.rmtree("v")
    monkeypatch.setenv("PDPSTORE_HOME", str(tmp_path / "new"))
    pdpstore.import_key(key)
    ran = cli("repair", "v", "--from", "mirror")
    assert "site lead MIRROR MIRROR" in ran.out + ran.err and "forget" not in ran.out + ran.err
    assert cli("site", "lead", "mirror", "mirror").code == 0
    assert pdpstore.open("mirror").get("a") == b"x"
