"""Tickets lie in the store, so a committer takes from them only what it can verify."""

import pytest

from pdpstore.log.queue import Queue
from pdpstore.records import paths
from pdpstore.vault import backlog
from pdpstore.vault.connection import Connection
from pdpstore.vault.handle import Handle
from pdpstore.vault.plain_layout import SINGLE_SITE
from pdpstore.vault.write import put
from tests.harness.support import flip, handle_of, host


@pytest.fixture
def ticket(local, folder, monkeypatch):
    """Of a stored put of "a" that is not in the log."""
    writes = []
    monkeypatch.setattr(backlog.Backlog, "add", lambda _, write, has_pending_file: writes.append(write))
    monkeypatch.setattr(backlog.Backlog, "commit_soon", lambda _: None)
    local.put("warm", b"x")
    plain = handle_of(folder)
    handle = Handle(plain.site, plain.site, plain.key, plain.home, Connection(commit="background"), SINGLE_SITE)
    put(handle, "a", b"queued")
    view = handle.log.view()
    return Queue(handle.log).post(view, view.number, 0, writes[0].share(view), "puts", handle.writer(view).signer)


def offered(folder, ticket):
    log = handle_of(folder).log
    return [put.key for put in Queue(log).offers(log.view(), [ticket])[ticket]]


def test_another_process_finds_the_put(folder, ticket):
    assert Queue(handle_of(folder).log).tickets() == [ticket]
    assert offered(folder, ticket) == [b"a"]


@pytest.mark.parametrize("offset", [0, 20, 100, 200, -1])
def test_a_ticket_that_the_host_has_altered_offers_nothing(folder, ticket, offset):
    flip(folder, ticket.path, offset)
    assert offered(folder, ticket) == []


def test_a_replayed_ticket_cannot_undo_a_later_write(local, folder, ticket):
    local.put("a", b"later")
    assert offered(folder, ticket) == []


def test_junk_and_a_dead_writers_ticket_hold_nobody_up_for_ever(local, folder, ticket):
    host(folder).write(paths.QUEUE + "junk", b"junk")
    handle = handle_of(folder)
    handle.committer._others_are_busy = lambda: True
    put(handle, "b", b"x")
    assert [tracked.key for tracked in local.list()] == ["a", "b", "warm"]
    assert local.audit(full=True).verdict == "intact"
