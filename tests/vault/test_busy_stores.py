"""Writers beside a busy process, and writers and audits on a store that stalls."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import pdpstore
from pdpstore.errors import Unavailable
from pdpstore.log import reader
from pdpstore.records import paths
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.support import BLOCK, data

OPERATIONS = {
    "put": lambda vault: vault.put("mine", b"x"),
    "delete": lambda vault: vault.delete("old"),
    "edit": lambda vault: vault.insert("old", 1, b"x"),
    "sync": lambda vault: vault.sync(),
    "revoke": lambda vault: vault.revoke("bob"),
}


@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_writer_that_loses_every_race_still_gets_its_turn(operation, tmp_path, monkeypatch):
    owner = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    owner.put("old", b"old")
    home = tmp_path / "bob"
    bob = pdpstore.join(owner.add_member(pdpstore.identity(home=home), "bob"), home=home)
    write = FolderStore.write
    bob_has_committed = threading.Event()
    has_ended = threading.Event()
    lost = []

    def let_bob_win(store, key, *arguments, **options):
        is_commit = key.startswith(paths.LOG)
        if is_commit and threading.current_thread() is threading.main_thread():
            bob_has_committed.clear()
            lost.append(bob_has_committed.wait(0.1))
        written = write(store, key, *arguments, **options)
        if is_commit:
            bob_has_committed.set()
        return written

    def keep_busy():
        while not has_ended.is_set():
            bob.put("busy", b"x")

    monkeypatch.setattr(FolderStore, "write", let_bob_win)
    with ThreadPoolExecutor(1) as pool:
        busy = pool.submit(keep_busy)
        assert bob_has_committed.wait(30)
        try:
            OPERATIONS[operation](owner)
        finally:
            has_ended.set()
    assert busy.exception() is None or (operation == "revoke" and isinstance(busy.exception(), pdpstore.Error))
    assert any(lost)
    owner.sync()
    assert owner.audit(full=True).verdict == "intact"


def test_one_stalled_commit_does_not_block_the_other_threads(local, monkeypatch):
    write = FolderStore.write
    has_stalled = threading.Event()
    may_go_on = threading.Event()

    def stall_once(store, key, *arguments, **options):
        if key.startswith(paths.LOG) and not has_stalled.is_set():
            has_stalled.set()
            assert may_go_on.wait(60)
        return write(store, key, *arguments, **options)

    monkeypatch.setattr(reader, "STALL_SECONDS", 0.05)
    monkeypatch.setattr(FolderStore, "write", stall_once)
    with ThreadPoolExecutor(1) as pool:
        stalled = pool.submit(local.put, "stalled", b"1")
        assert has_stalled.wait(30)
        local.put("other", b"2")
        may_go_on.set()
        stalled.result()
    assert sorted(event.key for event in local.log(actions=["put"])) == ["other", "stalled"]


def test_an_audit_gives_up_on_a_store_that_has_stopped_answering(tmp_path, monkeypatch):
    vault = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    vault.put("a", data(2000 * BLOCK))
    read = FolderStore.read
    stalled = []

    def stall(store, key, *arguments, **options):
        if key == "a":
            stalled.append(key)
            raise Unavailable("the store did not answer in time")
        return read(store, key, *arguments, **options)

    monkeypatch.setattr(FolderStore, "read", stall)
    assert vault.audit().verdict == "inconclusive"
    assert len(stalled) <= 32
