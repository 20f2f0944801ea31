"""Passphrases, and backing up, losing and leaking each kind of key."""

import os
import shutil
import sys

import pytest

import pdpstore
from pdpstore.errors import NoKey
from pdpstore.vault.keyring import passphrases
from pdpstore.vault.keyring.home import Home
from pdpstore.vault.keyring.keys import Locked, VaultKey
from pdpstore.vault.teams import revoking
from tests.support import BLOCK, data


@pytest.fixture
def protect(run, monkeypatch):
    def protected(name, *what, passphrase="correct horse"):
        with monkeypatch.context() as patch:
            patch.setenv(passphrases.NEW, passphrase)
            assert run(name, "key", "protect", *what).code == 0

    return protected


@pytest.mark.parametrize("name", ["owner", "ann"])
def test_a_passphrase_is_needed_to_write_but_not_to_read_or_audit(either, protect, run, monkeypatch, name):
    either[name].put("a", b"a")
    seed = either.handle(name).key.secret.seed
    protect(name, either.place)
    assert seed not in either.handle(name).key.secret.box
    assert (either[name].get("a"), either[name].audit().verdict) == (b"a", "intact")
    assert run(name, "status", either.place, "--json").json["key"] == ("owner" if name == "owner" else "member")
    with pytest.raises(NoKey, match="set PDPSTORE_PASSPHRASE"):
        either[name].put("b", b"b")
    monkeypatch.setenv(passphrases.PRESENT, "wrong horse")
    with pytest.raises(NoKey, match="passphrase is wrong"):
        either[name].put("b", b"b")
    monkeypatch.setenv(passphrases.PRESENT, "correct horse")
    either[name].put("b", b"b")
    assert run(name, "key", "unprotect", either.place).code == 0
    monkeypatch.delenv(passphrases.PRESENT)
    either[name].put("c", b"c")


def test_a_passphrase_is_changed_only_with_the_old_one_and_accents_compose_either_way(team, protect, run, monkeypatch):
    protect("owner", team.place)
    monkeypatch.setenv(passphrases.NEW, "caf\u00e9")
    assert run("owner", "key", "protect", team.place).code == 2
    monkeypatch.setenv(passphrases.PRESENT, "correct horse")
    assert run("owner", "key", "protect", team.place).code == 0
    monkeypatch.setenv(passphrases.PRESENT, "cafe\u0301")
    team["owner"].put("a", b"a")
    assert team.verdict() == "intact"


def test_with_a_passphrase_in_the_environment_new_secrets_never_lie_open(team, run, tmp_path, monkeypatch):
    monkeypatch.setenv(passphrases.PRESENT, "correct horse")
    team.add("cy")
    vault = pdpstore.init(tmp_path / "other", block_size=BLOCK, home=team.home("cy"))
    assert [type(key.secret) for key in Home(team.home("cy")).all_keys()] == [Locked, Locked]
    exported = run("cy", "key", "export", vault.place).out
    assert isinstance(VaultKey.parse(exported, "").secret, Locked)
    monkeypatch.delenv(passphrases.PRESENT)
    assert run("cy", "identity").code == 2


def test_an_identity_keeps_its_text_under_a_passphrase(protect, run, monkeypatch):
    before = run("cy", "identity").out
    protect("cy", "--identity")
    assert run("cy", "identity").code == 2
    monkeypatch.setenv(passphrases.PRESENT, "correct horse")
    assert run("cy", "identity").out == before
    assert run("cy", "key", "protect").code == 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_is_asked_once_and_does_not_echo(team, protect, tmp_path):
    import pty
    import subprocess

    protect("owner", team.place)
    (tmp_path / "file").write_bytes(b"content")
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "pdpstore", "cp", tmp_path / "file", f"{team.place}/a"]
    environment = os.environ | {"PDPSTORE_HOME": str(team.home("owner"))}
    with subprocess.Popen(
        command, env=environment, stdin=theirs, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
    ) as process:
        assert process.stderr.read(10) == b"Passphrase"
        os.write(ours, b"correct horse\n")
        _, rest = process.communicate(timeout=60)
    os.write(theirs, b"end")
    assert (process.returncode, b"Passphrase" in rest, os.read(ours, 100)) == (0, False, b"end")
    os.close(ours)
    os.close(theirs)


def test_the_owners_first_backup_still_does_everything(either, run, tmp_path):
    run("owner", "key", "export", either.place, "--out", tmp_path / "backup")
    either.add("cy")
    either["cy"].put("c", data(2 * BLOCK))
    revoking.rotate(either.handle(), reread=True)
    shutil.rmtree(either.home("owner"))
    assert run("owner", "key", "import", tmp_path / "backup").code == 0
    revoking.revoke(either.handle(), "cy")
    either["owner"].put("o", b"o")
    assert (either.writers("c"), either.verdict()) == ([(0, 2 * BLOCK, "cy")], "intact")


def test_a_backup_gets_past_a_forgotten_passphrase_and_nothing_else_replaces_the_owners_key(
    team, run, protect, tmp_path
):
    run("owner", "key", "export", team.place, "--out", tmp_path / "backup")
    run("ann", "key", "export", team.place, "--out", tmp_path / "anns")
    run("owner", "key", "export", team.place, "--public", "--out", tmp_path / "public")
    protect("owner", team.place)
    run("owner", "key", "export", team.place, "--out", tmp_path / "locked")
    for file in ("anns", "public", "backup", "locked", "anns"):
        assert run("owner", "key", "import", tmp_path / file).code == 0
        assert team.handle().key.is_owner
    assert team.handle().key.unlocked().public == team.handle().key.owner


def test_members_go_on_when_the_owners_key_is_lost(either):
    shutil.rmtree(either.home("owner"))
    either["ann"].put("a", data(BLOCK))
    either["bob"].sync()
    assert either["bob"].audit().verdict == "intact"


def test_a_members_exported_key_works_alone_until_it_is_revoked(either, run, monkeypatch):
    exported = run("ann", "key", "export", either.place).out
    revoking.revoke(either.handle(), "bob")
    with monkeypatch.context() as patch:
        patch.setenv("PDPSTORE_KEY", exported)
        patch.setenv("PDPSTORE_HOME", str(either.home("ci")))
        leaked = pdpstore.open(either.place)
    leaked.put("a", b"a")
    assert either.writers("a") == [(0, 1, "ann")]
    revoking.revoke(either.handle(), "ann")
    either.add("ann")
    either["ann"].put("b", b"b")
    with pytest.raises(NoKey, match="revoked"):
        leaked.put("c", b"c")


@pytest.mark.skipif(sys.platform == "win32", reason="has no such modes")
def test_secrets_are_private_files(team):
    files = [path for name in ("owner", "ann") for path in team.home(name).rglob("*") if path.is_file()]
    assert {"key", "identity"} <= {path.name for path in files}
    assert {path.stat().st_mode & 0o777 for path in files} == {0o600}
