"""Known faults beside a busy writer or a stalled store. Each test asserts the right result."""

import threading

import pytest

import pdpstore
from pdpstore.errors import Unavailable
from pdpstore.log import committer
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.support import BLOCK, data

pytestmark = pytest.mark.xfail(strict=True, raises=(AssertionError, pdpstore.Error), reason="a known fault")


@pytest.mark.parametrize("operation", ["put", "revoke"])
def test_a_writer_that_loses_every_race_still_gets_its_turn(operation, tmp_path, monkeypatch):
    owner = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    home = tmp_path / "bob"
    bob = pdpstore.join(owner.add_member(pdpstore.identity(home=home), "bob"), home=home)
    bob.put("busy", b"x")  # a first write also commits what others left pending
    write = FolderStore.write
    bob_is_writing = threading.Lock()

    def let_bob_win(store, key, *arguments, **options):
        if key.startswith(".pdpstore/log/") and bob_is_writing.acquire(blocking=False):
            bob.put("busy", b"x")
            bob_is_writing.release()
        return write(store, key, *arguments, **options)

    monkeypatch.setattr(FolderStore, "write", let_bob_win)
    monkeypatch.setattr(committer, "MAX_RACES", 5)
    if operation == "put":
        owner.put("mine", b"x")
        assert "mine" in [tracked.key for tracked in owner.list()]
    else:
        assert owner.revoke("bob")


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
