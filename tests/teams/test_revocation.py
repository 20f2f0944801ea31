"""Shutting a writer out, and moving or remaking its tags."""

import itertools
import shutil
import threading
from pathlib import Path

import pytest
from msgspec import structs

from pdpstore.errors import NoKey, NotFound, RecordsDamaged
from pdpstore.log import member_secrets
from pdpstore.records import moved_tags, paths
from pdpstore.records.commits import Note
from pdpstore.records.tag_tables import Table
from pdpstore.scheme import retag_shares
from pdpstore.scheme.curve import ORDER
from pdpstore.scheme.tags import tag_key_public
from pdpstore.teams import retag
from pdpstore.teams.revoke import resume, revoke, rotate
from pdpstore.vault.tag_stream import tagged
from pdpstore.vault.write import Write, put
from tests.harness.support import BLOCK, data, flip, host, statuses
from tests.harness.teams import Crash, Team, force_commit, watched


def fill(team):
    team["owner"].put("o", data(2 * BLOCK, 1))
    team["ann"].put("a", data(2 * BLOCK, 2))
    team["bob"].put("b", data(3 * BLOCK + 7, 3))
    team["bob"].put("small", b"one block")
    team["bob"].put("empty", b"")


def extent_of(team, key):
    (extent,) = team.handle().log.view().get(key.encode()).entry.extents
    return extent


def old_writer(team, name):
    handle = team.handle(name)
    view = handle.log.view()
    return handle, view, handle.writer(view)


@pytest.mark.parametrize("anonymous", [False, True])
def test_revocation_moves_the_leavers_tags_and_reads_no_data(place, tmp_path, anonymous):
    team = Team.found(place, tmp_path / "homes", "ann", "bob", anonymous=anonymous)
    fill(team)
    touched = []
    result = revoke(watched(team.handle(), lambda _, key: touched.append(key)), "bob")
    assert touched and all(key.startswith(".pdpstore/") for key in touched)
    assert result.tags_moved == (9 if anonymous else 5)
    view = team.handle().log.view()
    assert (result.head, view.tail, len(view.state.carried.moved)) == (str(view.state.pin), (), 1)
    with pytest.raises(NoKey, match="revoked"):
        team["bob"].put("late", b"late")
    team["ann"].append("b", b"more")
    assert team["bob"].get("b") == data(3 * BLOCK + 7, 3) + b"more"
    assert team.verdict() == "intact"
    flip(place, "b")
    assert statuses(team["owner"].audit()) == {"b": "corrupt" if host(place).traits.local else "changed"}


def test_the_leavers_old_tags_no_longer_pass(either):
    fill(either)
    revoke(either.handle(), "bob")
    extent = extent_of(either, "b")
    old = retag.signed_tags(either.handle().record_files, extent)
    host(either.place).write(paths.moved_tags(extent.run.segment), moved_tags.to_file(old))
    assert statuses(either["owner"].audit()) == {"b": "records-damaged"}
    resume(either.handle(), again=True)
    assert either.verdict() == "intact"


def test_the_leavers_old_key_tags_nothing_even_in_a_members_hands(team):
    bob, before, _ = old_writer(team, "bob")
    revoke(team.handle(), "bob")
    write = Write(team.handle("ann"), "x")
    write.publish(tagged(bob, before, data(2 * BLOCK)), lambda _: write.handle.store.write("x", data(2 * BLOCK)))
    assert extent_of(team, "x").run.tag_key == before.roster.members[1].tag_key
    assert team.verdict() == "intact"


def test_the_factor_and_the_leavers_key_yield_only_a_key_that_tags_nothing_else(team):
    bob, before, _ = old_writer(team, "bob")
    leavers = int.from_bytes(member_secrets.allowance(bob.record_files, before.roster, bob.key.secret.badge).tag_secret)
    revoke(team.handle(), "bob")
    roster = team.handle().log.view().roster
    factor = retag.factor_of(team.handle().key.secret, roster, roster.members[2].tag_key)
    (learnt,) = (at for at, key in enumerate(roster.tag_keys) if key.public == tag_key_public(factor * leavers % ORDER))
    assert not roster.accepts(roster.basis, learnt)
    assert learnt not in {member.tag_key for member in roster.members}


@pytest.mark.parametrize("backdated", [False, True])
@pytest.mark.parametrize("old_roster", [False, True])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_leaver_that_ignores_the_roster_is_refused(either, backdated, old_roster, checkpoint):
    either["bob"].put("b", b"b")
    _, before, bob = old_writer(either, "bob")
    revoke(either.handle(), "bob")
    warm = either.handle()
    fields = {"time": before.state.head.time - 60} if backdated else {}
    fields |= {"roster": before.state.head.roster} if old_roster else {}
    force_commit(warm.log.view(), bob.signer, [Note("still here")], checkpoint=checkpoint, **fields)
    for handle in (warm, either.handle(), either.handle("ann"), warm.as_prover()):
        with pytest.raises(RecordsDamaged):
            handle.log.view()
    assert either["ann"].audit().verdict == "damaged"


def test_a_fork_from_before_the_revocation_is_refused_by_whoever_has_the_head(team):
    team["bob"].put("b", b"b")
    _, before, bob = old_writer(team, "bob")
    revoke(team.handle(), "bob")
    for number in range(before.number + 1, team.handle().log.view().number + 1):
        Path(team.place, paths.commit(number)).unlink()
    for _ in range(5):
        force_commit(team.handle("bob").log.view(), bob.signer, [Note("fork")])
    assert statuses(team["owner"].audit()) == {"": "rolled-back"}


def test_a_leavers_open_client_is_refused_at_its_next_write(either):
    bob = either["bob"]
    bob.put("b", b"b")
    revoke(either.handle(), "bob")
    with pytest.raises(NoKey, match="revoked"):
        bob.put("b", b"late")
    assert (either["ann"].get("b"), either.verdict()) == (b"b", "intact")


def test_a_leavers_last_unlogged_write_is_kept_and_moved(either):
    def die_at_commit(method, key):
        if method == "write" and key.startswith(paths.LOG):
            raise Crash

    with pytest.raises(Crash):
        put(watched(either.handle("bob"), die_at_commit), "b", data(2 * BLOCK))
    assert revoke(either.handle(), "bob").tags_moved == 2
    assert (either.writers("b"), either.verdict()) == ([(0, 2 * BLOCK, "bob")], "intact")


@pytest.mark.parametrize("reread", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_revocation_resumes_after_a_crash_at_any_write_and_audits_stay_right(team, tmp_path, monkeypatch, reread):
    monkeypatch.setattr(retag, "BATCH_SEGMENTS", 1)
    team["bob"].put("b", data(2 * BLOCK))
    team["bob"].put("c", b"c")
    shutil.copytree(tmp_path, saved := tmp_path.with_name(tmp_path.name + "-saved"))
    for allowed in itertools.count():
        writes = itertools.count()

        def crash(method, key, allowed=allowed, writes=writes):
            if method == "write" and next(writes) >= allowed:
                raise Crash

        shutil.rmtree(tmp_path)
        shutil.copytree(saved, tmp_path)
        try:
            revoke(watched(team.handle(), crash), "bob", reread)
        except Crash:
            assert team.verdict() == "intact"
            revoke(team.handle(), "bob", reread)
        else:
            break
        view = team.handle().log.view()
        assert (view.roster.basis, retag.unmoved(view.state), view.roster.members[2].revoked) == (reread, [], True)
        assert (extent_of(team, "b").run.basis, team.verdict()) == (reread, "intact")
    assert allowed > 6


def test_a_resumed_move_goes_on_from_its_bookmark_and_overwrites_planted_files(team, monkeypatch):
    monkeypatch.setattr(retag, "BATCH_SEGMENTS", 1)
    for key in "abcdef":
        team["bob"].put(key, key.encode())
    last = paths.moved_tags(extent_of(team, "e").run.segment)
    host(team.place).write(last, moved_tags.to_file([bytes(48)]))

    def crash(method, key):
        if (method, key) == ("write", last):
            raise Crash

    with pytest.raises(Crash):
        revoke(watched(team.handle(), crash), "bob")
    assert resume(team.handle()).tags_moved == 3
    assert team.verdict() == "intact"


@pytest.mark.parametrize("reread", [False, True])
def test_writers_and_auditors_go_on_during_a_revocation(either, reread):
    fill(either)
    stop = threading.Event()
    verdicts = []
    rounds = []

    def write():
        ann = either["ann"]
        while not stop.is_set() or not rounds:
            ann.put(f"new{len(rounds) % 3}", data(BLOCK + 1, len(rounds)))
            rounds.append(1)
            verdicts.append(ann.audit().verdict)

    thread = threading.Thread(target=write)
    thread.start()
    try:
        revoke(either.handle(), "bob", reread)
    finally:
        stop.set()
        thread.join()
    assert set(verdicts) == {"intact"} and len(verdicts) == len(rounds)
    assert either.verdict() == "intact"


@pytest.mark.parametrize("reread", [False, True])
def test_a_write_that_a_new_epoch_overtakes_is_tagged_again(hidden, reread):
    write = Write(hidden.handle("ann"), "a")
    extents = tagged(write.handle, write.view, data(2 * BLOCK))
    revoke(hidden.handle(), "bob", reread)
    write.publish(extents, lambda _: write.handle.store.write("a", data(2 * BLOCK)))
    assert (hidden.writers("a"), hidden.verdict()) == ([(0, 2 * BLOCK, "ann")], "intact")


def test_an_edit_during_the_move_keeps_its_moved_blocks(team):
    fill(team)
    edited = []

    def edit(method, key):
        if method == "write" and key.startswith(paths.MOVED) and not edited:
            edited.append(key)
            team["ann"].insert("b", BLOCK + 1, b"new")

    revoke(watched(team.handle(), edit), "bob")
    assert edited and team.verdict() == "intact"


def test_a_substituted_tag_is_not_moved(team, run):
    fill(team)
    segment = extent_of(team, "b").run.segment
    store = host(team.place)
    path = Path(team.place, paths.table(segment))
    sound = path.read_bytes()
    other = extent_of(team, "small").table[:48]
    store.write(paths.table(segment), sound[:4] + other + sound[52:])
    ran = run("owner", "member", "revoke", team.place, "bob", "--json")
    assert (ran.code, list(ran.json["damaged"]), ran.json["tags_moved"]) == (1, ["b"], 1)
    assert not Path(team.place, paths.moved_tags(segment)).exists()
    store.write(paths.table(segment), sound)
    assert run("owner", "member", "resume", team.place, "--again").code == 0
    assert team.verdict() == "intact"


def cheat(team, key):
    """Bob signs a true digest beside a tag that is no point."""
    write = Write(team.handle("bob"), key)
    (extent,) = tagged(write.handle, write.view, b"content")
    spoilt = structs.replace(extent, table=Table.of([b"\xff" * 48], [extent.table[48:]]).rows)
    write.publish([spoilt], lambda _: write.handle.store.write(key, b"content"))


def test_a_cheating_leaver_cannot_block_its_revocation_and_rereading_mends_its_tags(team):
    cheat(team, "x")
    revoke(team.handle(), "bob")
    assert statuses(team["owner"].audit()) == {"x": "records-damaged"}
    assert revoke(team.handle(), "bob", reread=True).objects_reread == 1
    assert team.verdict() == "intact"


def test_rereading_replaces_the_basis_and_every_key_and_keeps_authors(either):
    fill(either)
    before = either.handle().log.view().roster
    old = extent_of(either, "a")
    old_tags = retag.signed_tags(either.handle().record_files, old)
    assert revoke(either.handle(), "bob", reread=True).objects_reread == 4
    roster = either.handle().log.view().roster
    assert roster.basis == 1 and not any(key.in_use for key in roster.tag_keys[: len(before.tag_keys)])
    either["ann"].put("later", b"later")
    assert {extent_of(either, key).run.basis for key in ("o", "a", "b", "small", "later")} == {1}
    assert (either.writers("b"), either.verdict()) == ([(0, 3 * BLOCK + 7, "bob")], "intact")

    # Old tags offered under the new basis, even under a member's signature.
    write = Write(either.handle("ann"), "a")
    new = extent_of(either, "later")
    relabelled = structs.replace(old, run=structs.replace(old.run, basis=1, tag_key=new.run.tag_key))
    write.publish([relabelled], lambda _: write.handle.store.write("a", data(2 * BLOCK, 2)))
    assert retag.signed_tags(write.handle.record_files, extent_of(either, "a")) == old_tags
    assert statuses(either["owner"].audit()) == {"a": "records-damaged"}


def test_rereading_does_not_bless_damage(team):
    fill(team)
    flip(team.place, "b", BLOCK)
    result = revoke(team.handle(), "bob", reread=True)
    assert (list(result.damaged), result.objects_reread, result.tags_moved) == (["b"], 3, 4)
    assert statuses(team["owner"].audit()) == {"b": "corrupt"}
    flip(team.place, "b", BLOCK)
    assert team.verdict() == "intact"
    assert resume(team.handle()).objects_reread == 1


def test_the_owner_rotates_its_own_key_again_and_again(either):
    for turn in range(3):
        either["owner"].put(f"o{turn}", data(2 * BLOCK, turn))
        assert rotate(either.handle()).tags_moved == 2
    either["ann"].put("a", b"a")
    view = either.handle().log.view()
    extent = extent_of(either, "o0")
    keys = view.roster.tag_keys
    file = Path(either.place, paths.moved_tags(extent.run.segment)).read_bytes()
    old = keys[extent.run.tag_key].public
    heir = keys[view.state.tag_key_of(extent.run)].public
    retag_shares.check_moved(old, heir, retag.signed_tags(view.record_files, extent), moved_tags.from_file(file, 2))
    assert old != heir and either.verdict() == "intact"


def test_revoking_needs_a_members_name_and_prints_the_head(team, run):
    with pytest.raises(NotFound, match="no member is called 'eve'"):
        revoke(team.handle(), "eve")
    assert run("owner", "member", "revoke", team.place, "owner").code == 2
    ran = run("owner", "member", "revoke", team.place, "gil")
    assert ran.code == 0 and str(team.handle().log.view().state.pin) in ran.out
    assert run("owner", "member", "revoke", team.place, "gil").out == ran.out
    assert "revoked  gil" in run("ann", "member", "list", team.place).out
