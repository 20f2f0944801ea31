"""A damaged file in the home gives one message, which names the file and a next step that works."""

import os
from pathlib import Path

import pytest

import pdpstore
from tests.harness.support import BLOCK, cli

pytestmark = pytest.mark.filterwarnings("always::pdpstore.StoreWarning")

DAMAGE = {
    "truncated": lambda content: content[:40],
    "emptied": lambda content: b"",
    "binary": lambda content: b"\x80\xfe\x00junk\xff",
    "text": lambda content: b"junk\n",
}


@pytest.fixture
def vault(tmp_path):
    made = pdpstore.init(tmp_path / "v", block_size=BLOCK)
    made.put("a", b"x")
    return made


def damaged(path, kind):
    path = Path(path)
    path.write_bytes(DAMAGE[kind](path.read_bytes()))
    return path


def assert_one_message(ran, path, step, code=2):
    (line,) = ran.err.splitlines()
    assert (ran.code, f"{path} is damaged" in line, step in line) == (code, True, True), line


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_backup_replaces_a_damaged_key_and_nothing_is_lost(vault, tmp_path, kind):
    vault.export_key(out=tmp_path / "backup")
    vault.put("after the backup", b"y")
    pin = Path(vault.key_folder, "pin").read_bytes()
    path = damaged(Path(vault.key_folder, "key"), kind)
    remains = path.read_bytes()
    assert_one_message(cli("audit", vault.place), path, "pdpstore key import")

    imported = cli("key", "import", tmp_path / "backup")
    (aside,) = path.parent.glob("key.damaged-*")
    assert (imported.code, str(aside) in imported.err, aside.read_bytes()) == (0, True, remains)
    assert pin in Path(vault.key_folder, "pin").read_bytes()
    pdpstore.open(vault.place).put("b", b"z")
    assert cli("audit", vault.place).code == 0


def test_a_key_of_a_newer_format_is_not_set_aside(vault, tmp_path):
    vault.export_key(out=tmp_path / "backup")
    path = Path(vault.key_folder, "key")
    path.write_text(path.read_text().replace("pdpstore-key-1", "pdpstore-key-9"))
    assert "upgrade pdpstore" in cli("key", "import", tmp_path / "backup").err
    assert not list(path.parent.glob("key.damaged-*"))


@pytest.mark.parametrize("kind", DAMAGE)
def test_identity(kind):
    pdpstore.identity()
    path = damaged(Path(os.environ["PDPSTORE_HOME"], "identity"), kind)
    assert_one_message(cli("identity"), path, "restore it from a backup")


@pytest.mark.parametrize("kind", ["binary", "text"])
def test_prover(vault, kind):
    vault.set_prover("http://127.0.0.1:1")
    path = damaged(Path(vault.key_folder, "prover"), kind)
    assert_one_message(cli("audit", vault.place), path, f"`pdpstore prover {vault.place} --clear`")
    assert cli("prover", vault.place, "--clear").code == cli("audit", vault.place).code == 0


@pytest.mark.parametrize("kind", DAMAGE)
def test_grants(vault, kind):
    vault.grant(pdpstore.identity())
    path = damaged(Path(vault.key_folder, "grants"), kind)
    ran = cli("grant", vault.place, "--list")
    assert_one_message(ran, path, "delete it")
    assert not ran.out


def test_a_new_grant_is_listed_and_does_not_hide_the_damage(vault):
    vault.grant(pdpstore.identity())
    path = damaged(Path(vault.key_folder, "grants"), "truncated")
    vault.grant(pdpstore.identity())
    ran = cli("grant", vault.place, "--list")
    assert_one_message(ran, path, "delete it", code=0)
    assert "active" in ran.out


@pytest.mark.parametrize("kind", ["truncated", "binary", "text"])
def test_history(vault, kind):
    vault.audit()
    path = damaged(Path(vault.key_folder, "audit-history.jsonl"), kind)
    assert_one_message(cli("status", vault.place), path, f"`pdpstore audit {vault.place}`", code=0)
    cli("audit", vault.place)
    assert not cli("status", vault.place).err
