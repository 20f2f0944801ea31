"""A host that delays or fails one request, so that a handle's threads see different histories."""

import math
from pathlib import Path

import pytest

from pdpstore.errors import Denied, RolledBack, StoreWarning, UsageError
from pdpstore.home.home import Home
from pdpstore.log.drafts import draft_commit
from pdpstore.log.proposals import Proposal
from pdpstore.records import paths
from pdpstore.records.commits import Note
from tests.harness.support import handle_of, restore, snapshot


def note(handle):
    return handle.commit(Proposal(lambda _: [Note("a commit")]))


def unsent_draft(handle):
    view = handle.log.view()
    return draft_commit(view, [Note("the host says that it kept this")], handle.writer(view).signer, False, None)


@pytest.mark.parametrize("rival_commits", [1, 3, 300])
def test_a_late_reply_to_a_commit_that_lost_fails_the_write_and_stays_pinned(local, folder, rival_commits):
    handle = handle_of(folder)
    draft = unsent_draft(handle)
    for _ in range(rival_commits):
        note(handle)
    with pytest.raises(RolledBack):
        handle.log.committed(draft.view, draft.commit, draft.changes)
    with pytest.raises(RolledBack):
        note(handle)
    assert draft.view.state.pin in handle.home.pins(handle.vault)


@pytest.mark.parametrize("later_commits", [1, 300])
def test_a_late_reply_to_a_commit_that_won_raises_no_alarm(local, folder, later_commits):
    handle = handle_of(folder)
    draft = unsent_draft(handle)
    Path(folder, paths.commit(draft.view.number)).write_bytes(draft.file)
    for _ in range(later_commits):
        note(handle)
    handle.log.committed(draft.view, draft.commit, draft.changes)
    head = note(handle)
    assert handle.home.pins(handle.vault) == [head.state.pin]


def test_a_home_that_cannot_be_written_keeps_both_histories_in_memory(local, folder, monkeypatch):
    def refuse(*_):
        raise UsageError("the home is read-only")

    handle = handle_of(folder)
    draft = unsent_draft(handle)
    monkeypatch.setattr(Home, "_write_pins", refuse)
    with pytest.warns(StoreWarning, match="only until this process ends"):
        note(handle)
    note(handle)
    with pytest.raises(RolledBack):
        handle.log.committed(draft.view, draft.commit, draft.changes)
    with pytest.raises(RolledBack):
        handle_of(folder).log.view()  # any handle of this process


def test_a_write_is_logged_only_for_the_views_that_have_its_commit(local, folder, monkeypatch):
    def first_then_denied(numbers):
        yield next(iter(commits(numbers)))
        raise Denied("not the second")

    handle = handle_of(folder)
    before = handle.log.view()
    local.put("key", b"content")
    local.put("other", b"content")
    attempt = handle.fresh().log.lookup(b"key")[1].entry.attempt
    commits = handle.record_files.commits
    with monkeypatch.context() as patch:
        patch.setattr(handle.record_files, "commits", first_then_denied)
        with pytest.raises(Denied):
            handle.log.view()
    assert handle.log.view(math.inf) is before
    assert not handle.log.recent.has_logged(attempt, before)
    assert handle.log.recent.has_logged(attempt, handle.log.view())


@pytest.mark.parametrize("is_cold", [False, True])
def test_a_slow_refresh_does_not_take_a_handle_back_before_its_own_commit(local, folder, monkeypatch, is_cold):
    def stalled():
        number = newest()
        monkeypatch.undo()
        made.append(note(handle))
        return number

    handle = handle_of(folder).fresh()
    if not is_cold:
        handle.log.view()
    made = []
    newest = handle.log._newest
    monkeypatch.setattr(handle.log, "_newest", stalled)
    handle.log.view()
    assert handle.log.view(math.inf).state.pin == made[0].state.pin


def test_a_slow_refresh_that_ends_on_another_history_is_refused(local, folder, monkeypatch):
    def stalled():
        monkeypatch.undo()
        note(handle)
        restore(folder, forked)
        return handle.record_files.newest_commit()

    handle = handle_of(folder)
    before = snapshot(folder)
    view = handle.log.view()
    for _ in range(2):
        draft = draft_commit(view, [Note("another writer's")], handle.writer(view).signer, False, None)
        Path(folder, paths.commit(draft.view.number)).write_bytes(draft.file)
        view = draft.view
    forked = snapshot(folder)
    restore(folder, before)
    monkeypatch.setattr(handle.log, "_newest", stalled)
    with pytest.raises(RolledBack):
        handle.log.view()
