"""A host that keeps two histories, and shows each process of one home the one that suits it."""

import pytest

from pdpstore.audit.options import AuditOptions
from pdpstore.errors import RecordsDamaged, RolledBack
from pdpstore.home.home import Home
from pdpstore.log.drafts import draft_commit
from pdpstore.log.proposals import Proposal
from pdpstore.prover.prover import Prover
from pdpstore.records import paths
from pdpstore.records.commits import Note
from pdpstore.teams.revoke import revoke
from tests.harness.audits import new_audit
from tests.harness.support import BLOCK, host, restore, snapshot, statuses
from tests.harness.teams import Team, force_commit


@pytest.fixture
def team(tmp_path):
    team = Team.found(tmp_path / "vault", tmp_path, "ann")
    for key in ("a", "b"):
        team["owner"].put(key, bytes(BLOCK))
    return team


def fork(team, length):
    """The owner's write is acknowledged and pinned; the host then drops it, and lets Ann go on without it."""
    before = snapshot(team.place)
    team["owner"].put("acknowledged", b"x")
    restore(team.place, before)
    for number in range(length):
        team["ann"].put("ann's", bytes([number]))


def test_a_head_that_was_slow_to_load_does_not_replace_a_pin_set_meanwhile(team, monkeypatch):
    slow = team.handle()
    newest = slow.record_files.newest_commit
    monkeypatch.setattr(slow.record_files, "newest_commit", lambda: fork(team, 2) or newest())
    with pytest.raises(RolledBack):
        slow.log.view()
    assert statuses(team["owner"].audit()) == {"": "rolled-back"}


def test_a_slow_opening_does_not_replace_a_pin_set_meanwhile(team):
    class Slow(Prover):
        def open(self, request):
            fork(team, 2)
            return super().open(request)

    handle = team.handle()
    new_audit("", Slow(handle), handle.key.owner, handle.home, AuditOptions()).run()
    assert statuses(team["owner"].audit()) == {"": "rolled-back"}


@pytest.mark.parametrize("rival_commits", [1, 3], ids=["level", "ahead"])
def test_a_commit_that_the_pin_has_passed_by_is_pinned_too(team, rival_commits):
    handle = team.handle()
    view = handle.log.view()
    draft = draft_commit(view, [Note("the host says that it kept this")], handle.writer(view).signer, False, None)
    for number in range(rival_commits):
        team["owner"].put("rival", bytes([number]))
    with pytest.raises(RolledBack):
        handle.log.committed(draft.view, draft.commit, draft.changes)
    assert statuses(team["owner"].audit()) == {"": "rolled-back"}
    with pytest.raises(RolledBack):
        handle.log.view()


def test_a_commit_that_another_process_has_built_on_raises_no_alarm(team, monkeypatch):
    handle = team.handle()
    committed = handle.log.committed
    monkeypatch.setattr(handle.log, "committed", lambda *made: (team["owner"].put("c", b""), committed(*made)))
    view = handle.commit(Proposal(lambda _: [Note("first")]))
    assert team["owner"].audit().verdict == "intact"
    team["owner"].put("d", b"")
    assert [pin.number for pin in Home(team.home("owner")).pins(handle.vault)] == [view.number + 2]


def test_a_commit_that_excused_a_block_cannot_be_taken_back(team):
    before = snapshot(team.place)

    class Excusing(Prover):
        def open(self, request):
            opening = super().open(request)
            team["ann"].delete("a")
            return opening

    handle = team.handle()
    assert new_audit("", Excusing(handle), handle.key.owner, handle.home, AuditOptions()).run().blocks_excused == 1
    restore(team.place, before)
    assert statuses(team["owner"].audit()) == {"": "rolled-back"}


def test_a_roster_from_an_abandoned_history_does_not_bring_a_leaver_back(team):
    ann = team.handle("ann")
    before = snapshot(team.place)
    start = ann.log.view()
    owner = team.handle()
    leaver = ann.writer(start).signer
    for _ in range(6):
        abandoned = owner.amend(lambda view: view.roster)
    roster_file = paths.roster(abandoned.state.head.roster)
    kept = snapshot(team.place)[roster_file][0]
    restore(team.place, before)
    Home(team.home("owner")).reset_pin(ann.vault, start.state.pin)  # the rollback is accepted
    revoke(team.handle(), "ann")

    host(team.place).write(roster_file, kept)
    view = team.handle().as_prover().log.view()
    owner_signer = team.handle().writer(view).signer
    while view.number < abandoned.number:  # the log grows, unseen by the pin
        force_commit(view, owner_signer)
        view = team.handle().as_prover().log.view()
    force_commit(view, leaver, checkpoint=True, roster=abandoned.state.head.roster)
    for key in snapshot(team.place).keys() - {roster_file}:
        if key.startswith(paths.ROSTERS):
            host(team.place).delete(key)
    assert statuses(team["owner"].audit()) == {"": "records-damaged"}
    with pytest.raises(RecordsDamaged, match="not in force"):
        team.handle().log.view()
