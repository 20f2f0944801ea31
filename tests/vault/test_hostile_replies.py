"""Writes to a store whose replies or promises cannot be relied on."""

from dataclasses import replace

import pytest

import pdpstore
from pdpstore.errors import Contested, LimitError
from pdpstore.log.proposals import Proposal
from pdpstore.records.commits import Note
from pdpstore.store import RECORDS, Traits
from pdpstore.vault import pending_writes
from pdpstore.vault.delete import delete
from pdpstore.vault.write import Write
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.support import BLOCK, handle_of, host


@pytest.fixture
def folder(tmp_path):
    pdpstore.init(tmp_path, block_size=BLOCK).put("old", b"one")
    return tmp_path


def on_writes(monkeypatch, instead):
    write = FolderStore.write
    monkeypatch.setattr(FolderStore, "write", lambda *arguments, **options: instead(write, *arguments, **options))


@pytest.mark.parametrize(
    "hint", [{"version": "v" * 3000}, {"version": "\udc80"}, {"expires": 2.0**40}, {"expires": -5}]
)
def test_no_reply_makes_a_commit_that_cannot_be_read(folder, monkeypatch, hint):
    on_writes(monkeypatch, lambda write, *arguments, **options: replace(write(*arguments, **options), **hint))
    pdpstore.open(folder).put("new", b"two")
    assert pdpstore.open(folder).get("new") == b"two"


def test_a_change_beyond_the_format_is_refused_and_the_log_lives_on(folder):
    with pytest.raises(LimitError):
        handle_of(folder).commit(Proposal(lambda _: [Note("x" * 3000)]))
    pdpstore.open(folder).verify()


@pytest.mark.parametrize("key", ["old", "new"])
def test_a_slow_write_that_the_store_dropped_is_not_acknowledged(folder, monkeypatch, key):
    def dropping(write, store, name, *arguments, **options):
        if name.startswith(RECORDS):
            return write(store, name, *arguments, **options)
        return replace(store.stat("old"), key=name, etag="dropped")

    on_writes(monkeypatch, dropping)
    monkeypatch.setattr(pending_writes, "PROMPT", -1)
    with pytest.raises(Contested, match="did not keep"):
        pdpstore.open(folder).put(key, b"two")


def test_a_write_that_a_delete_overtook_is_acknowledged(folder):
    write = Write(handle_of(folder), "new")
    tagging = write.tagging()
    tagging.feed(b"two")

    def overtaken(_):
        info = host(folder).write("new", b"two")
        delete(handle_of(folder), ["new"])
        return info

    write.publish(tagging.finish(), overtaken)
    assert [found.key for found in pdpstore.open(folder).list()] == ["old"]


def test_a_first_commit_overwrites_none_once_versions_have_ended_create_if_absent(folder, monkeypatch):
    on_writes(monkeypatch, lambda write, *arguments, **_: replace(write(*arguments), version="1"))
    monkeypatch.setattr(FolderStore, "traits", Traits(metadata_room=0, local=False))
    slow = handle_of(folder)
    slow.log.view()
    with pytest.warns(pdpstore.StoreWarning, match="only one machine and home"):
        pdpstore.open(folder).put("new", b"two")
        slow.commit(Proposal(lambda _: [Note("late")]))
    assert pdpstore.open(folder).get("new") == b"two"
    assert pdpstore.open(folder).verify().objects == 2
