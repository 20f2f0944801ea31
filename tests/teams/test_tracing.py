"""Who wrote which bytes."""

import dataclasses
import random
from pathlib import Path

import pytest
from msgspec import structs

from pdpstore.errors import RecordsDamaged
from pdpstore.log.drafts import draft_commit
from pdpstore.log.proposals import Proposal
from pdpstore.log.signers import owner_signer
from pdpstore.records import paths
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import to_file
from pdpstore.records.commit_files import Put, Span
from pdpstore.records.entries import SignedWrite
from pdpstore.records.signatures import Signature
from pdpstore.teams.trace import trace
from pdpstore.vault import recover
from pdpstore.vault.tag_stream import new_entry, tagged
from pdpstore.vault.write import Write
from tests.harness.support import BLOCK, data
from tests.harness.teams import force_commit


def test_each_block_is_traced_to_the_edit_that_brought_it(either):
    either["owner"].put("a", data(6 * BLOCK))
    either["ann"].insert("a", 2 * BLOCK, bytes(100))
    either["bob"].remove("a", 0, BLOCK)
    either["bob"].replace("a", 4 * BLOCK + 110, b"edge")
    assert either.writers("a") == [
        (0, BLOCK, "owner"),
        (BLOCK, BLOCK + 100, "ann"),
        (BLOCK + 100, 4 * BLOCK + 100, "owner"),
        (4 * BLOCK + 100, 5 * BLOCK + 100, "bob"),
    ]
    either["ann"].put("a", b"")
    assert either.writers("a") == [(0, 0, "ann")]


def test_random_edits_of_whole_blocks_are_traced_as_a_model_says(team):
    chance = random.Random(7)
    vaults = {name: team[name] for name in ("owner", "ann", "bob")}
    model = ["owner"] * 12
    vaults["owner"].put("a", data(12 * BLOCK))
    for _ in range(25):
        name = chance.choice(list(vaults))
        at = chance.randrange(len(model))
        if chance.random() < 0.6:
            vaults[name].insert("a", at * BLOCK, bytes(2 * BLOCK))
            model[at:at] = [name] * 2
        else:
            vaults[name].remove("a", at * BLOCK, BLOCK)
            del model[at]

    def by_block():
        return [name for start, end, name in team.writers("a") for _ in range(start, end, BLOCK)]

    assert by_block() == model
    assert all(one.exact for one in trace(team.handle(), "a").ranges)

    # Once `gc` has taken the earlier lists of extents, the editors' own spans are all there is to go by.
    handle = team.handle()
    view = handle.log.view()
    for _, changes in handle.log.backwards(view, 0, view.get(b"a").number - 1):
        for put in (change for change in changes if isinstance(change, Put) and change.entry.apart):
            Path(team.place, paths.blob(put.entry.apart.page)).unlink()
    assert by_block() == model
    assert not all(one.exact for one in trace(team.handle(), "a").ranges)


@pytest.mark.parametrize("how", ["edit", "retag", "repair"])
def test_a_writer_cannot_pass_its_bytes_off_as_the_last_writers(team, how):
    team["ann"].put("a", data(2 * BLOCK))
    write = Write(team.handle("bob"), "a", how)
    extents = tagged(write.handle, write.view, bytes(2 * BLOCK))
    write.publish(extents, lambda _: write.handle.store.write("a", bytes(2 * BLOCK)), span=Span(0, 0, 0))
    assert team.writers("a") == [(0, 2 * BLOCK, "bob")]


def test_no_trace_proves_that_a_member_wrote_what_the_owner_put_in_under_the_name_of_retagging(either, run, tmp_path):
    either["ann"].put("a", data(2 * BLOCK))
    owner = either.handle()
    view = owner.log.view()
    entry = new_entry(owner.record_files, tagged(owner, view, bytes(2 * BLOCK)), view.number)
    owner.store.write("a", bytes(2 * BLOCK))
    owner.commit(Proposal(lambda _: [Put(b"a", entry, "retag")], signer=owner_signer(owner.key)))
    proof = trace(owner, "a").proof
    assert [(one.writer, one.exact) for one in either["bob"].trace("a", proof=proof).ranges] == [("ann", False)]
    (tmp_path / "proof").write_text(proof)
    assert "not proved" in run("bob", "trace", f"{either.place}/a", "--proof", tmp_path / "proof").out


def test_a_catalogue_cannot_date_other_bytes_to_a_members_commit(either):
    either["ann"].put("a", b"ann's")
    owner = either.handle()
    view = owner.log.view()
    proof = trace(owner, "a").proof
    entry = new_entry(owner.record_files, tagged(owner, view, b"forged"), view.number)
    owner.store.write("a", b"forged")
    lying = dataclasses.replace(view, recent={b"a": Tracked(entry, view.number, 0, 1)})
    draft = draft_commit(lying, [], owner_signer(owner.key), True, None)
    draft.store_dependencies(owner.record_files)
    owner.record_files.store.write(paths.commit(draft.view.number), to_file(draft.commit))
    for look in (lambda: either["owner"].trace("a"), lambda: either["bob"].trace("a", proof=proof)):
        with pytest.raises(RecordsDamaged, match="catalogue"):
            look()


def test_a_writer_cannot_blame_another_with_a_made_up_record(team):
    team["bob"].put("a", b"bob's")
    bob = team.handle("bob")
    view = bob.log.view()
    entry = view.get(b"a").entry
    put = Put(b"b", entry, rolled_forward=SignedWrite(entry, None, 0, Signature(1, bytes(160))))
    force_commit(view, bob.writer(view).signer, [put])
    assert team.writers("b") == [(0, 5, "bob")]


def test_the_host_cannot_change_who_signed_an_old_commit(team):
    team["bob"].put("a", b"bob's")
    handle = team.handle()
    commit = handle.record_files.commit(handle.log.view().number)
    handle.commit(Proposal(lambda _: (), checkpoint=True))
    blamed = structs.replace(commit, signature=structs.replace(commit.signature, signer=1))
    handle.record_files.store.write(paths.commit(commit.header.number), to_file(blamed))
    with pytest.raises(RecordsDamaged, match="wrong signature"):
        team.writers("a")


def test_a_refreshed_hint_does_not_change_the_writer(team):
    team["ann"].put("a", data(BLOCK))
    team.handle().store.write("a", data(BLOCK))
    assert recover.sync(team.handle("bob")).etags_refreshed == 1
    assert team.writers("a") == [(0, BLOCK, "ann")]


def test_the_commands_name_writers(team, run):
    team["ann"].put("a", data(BLOCK))
    team["gil"].append("a", b"more")
    first, second = run("bob", "trace", f"{team.place}/a").out.splitlines()
    assert first.startswith("bytes 0-4096  ann (") and second.endswith("edit at 4096: -0 +4")
    log = run("bob", "log", f"{team.place}/a").out
    assert "ann" in log and "gil" in log
    assert [run("bob", "trace", path).code for path in (f"{team.place}/none", team.place)] == [2, 2]
