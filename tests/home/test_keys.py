"""Passphrases, and backing up, losing and leaking each kind of key."""

import os
import shutil
import sys

import pytest
from msgspec import structs

import pdpstore
from pdpstore.errors import NoKey
from pdpstore.home import passphrases
from pdpstore.home.home import Home
from pdpstore.home.keys import Locked, VaultKey
from pdpstore.teams.revoke import revoke, rotate
from pdpstore.vault import key_export
from tests.harness.support import BLOCK, data, restore, snapshot, statuses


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
@pytest.mark.slow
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
    rotate(either.handle(), reread=True)
    shutil.rmtree(either.home("owner"))
    assert run("owner", "key", "import", tmp_path / "backup").code == 0
    revoke(either.handle(), "cy")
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
    revoke(either.handle(), "bob")
    with monkeypatch.context() as patch:
        patch.setenv("PDPSTORE_KEY", exported)
        patch.setenv("PDPSTORE_HOME", str(either.home("ci")))
        leaked = pdpstore.open(either.place)
    leaked.put("a", b"a")
    assert either.writers("a") == [(0, 1, "ann")]
    revoke(either.handle(), "ann")
    either.add("ann")
    either["ann"].put("b", b"b")
    with pytest.raises(NoKey, match="revoked"):
        leaked.put("c", b"c")


@pytest.mark.skipif(sys.platform == "win32", reason="has no such modes")
def test_secrets_are_private_files(team):
    files = [path for name in ("owner", "ann") for path in team.home(name).rglob("*") if path.is_file()]
    assert {"key", "identity"} <= {path.name for path in files}
    assert {path.stat().st_mode & 0o777 for path in files} == {0o600}


@pytest.mark.parametrize("writes", [1, 3], ids=["older", "newer"])
def test_an_imported_head_from_a_fork_hides_neither_history(team, run, tmp_path, writes):
    before = snapshot(team.place)
    for _ in range(writes):
        team["bob"].put("b", b"b")
    run("bob", "key", "export", team.place, "--public", "--out", tmp_path / "public")
    bobs = snapshot(team.place)
    restore(team.place, before)
    for _ in range(2):
        team["ann"].put("a", b"a")
    assert run("ann", "key", "import", tmp_path / "public").code == 0
    assert statuses(team["ann"].audit()) == {"": "rolled-back"}
    restore(team.place, bobs)
    assert statuses(team["ann"].audit()) == {"": "rolled-back"}


def test_pins_on_one_history_become_one_again(team, run, tmp_path):
    team["bob"].put("b", b"b")
    run("bob", "key", "export", team.place, "--public", "--out", tmp_path / "public")
    run("ann", "key", "import", tmp_path / "public")
    team["ann"].put("a", b"a")
    handle = team.handle("ann")
    assert handle.home.pins(handle.vault) == [handle.log.view().state.pin]


def test_a_spoilt_pin_stops_the_home_until_it_is_forgotten(team, run):
    handle = team.handle("ann")
    (handle.home.folder_of(handle.vault) / "pin").write_text("")
    ran = run("ann", "ls", team.place)
    assert (ran.code, "pdpstore forget" in ran.err) == (2, True)
    assert [run("ann", command, team.place).code for command in ("forget", "ls")] == [0, 0]


def test_a_public_key_changes_nothing_that_a_secret_one_needs(team):
    handle = team.handle()
    key_export.take_in(handle.home, structs.replace(handle.key.public(), placement=bytes(32)))
    assert team.handle().key == handle.key


def test_importing_another_members_key_says_what_became_of_the_first(team, run, tmp_path):
    run("bob", "key", "export", team.place, "--out", tmp_path / "bobs")
    said = {name: run(name, "key", "import", tmp_path / "bobs").err for name in ("owner", "ann", "bob")}
    assert "keeps the owner's" in said["owner"] and "replaces another" in said["ann"] and not said["bob"]


def test_a_secret_is_exported_neither_into_the_vault_nor_over_another(team, run, tmp_path):
    def export(name, out, *options):
        return run(name, "key", "export", team.place, "--out", out, *options)

    assert "where the host could read it" in export("owner", f"{team.place}/owner.key").err
    assert [export("owner", tmp_path / "backup").code for _ in range(2)] == [0, 0]
    assert [export("ann", tmp_path / "backup").code, export("owner", tmp_path / "backup", "--public").code] == [2, 2]
    assert VaultKey.parse((tmp_path / "backup").read_text(), "").is_owner
    assert f"{tmp_path / 'none' / 'key'}: " in export("owner", tmp_path / "none" / "key").err
    assert os.listdir(team.place) == [".pdpstore"]


@pytest.mark.skipif(sys.platform == "win32", reason="has no named pipes")
def test_an_export_goes_through_a_pipe_or_a_link_and_leaves_it_in_place(team, run, tmp_path):
    pipe = tmp_path / "pipe"
    link = tmp_path / "link"
    os.mkfifo(pipe)
    link.symlink_to(tmp_path / "target")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        assert [run("owner", "key", "export", team.place, "--out", out).code for out in (pipe, link)] == [0, 0]
        assert reader.read() == (tmp_path / "target").read_text()
    assert pipe.is_fifo() and link.is_symlink()
