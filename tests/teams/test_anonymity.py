"""What an auditor learns of an anonymous vault's writers, and what its owner can prove."""

import msgspec
import pytest
from msgspec import structs

from pdpstore.audit.options import AuditOptions
from pdpstore.errors import IntegrityError, NoKey, RecordsDamaged, UsageError
from pdpstore.home.keys import Secret, fingerprint
from pdpstore.log.signers import Signer, credential_for
from pdpstore.protocol.messages import FollowRequest, Opening, Updates
from pdpstore.prover.prover import Prover
from pdpstore.records import armor
from pdpstore.records.codec import encode, from_file, labelled, to_file
from pdpstore.records.commits import Note
from pdpstore.records.pins import NoPins
from pdpstore.records.signatures import GROUP
from pdpstore.scheme import group_signing
from pdpstore.teams import anonymous
from pdpstore.teams.members import Newcomer, add, members
from pdpstore.teams.revoke import revoke
from pdpstore.teams.trace import TraceProof, check, trace
from tests.harness.audits import new_audit
from tests.harness.support import BLOCK, data, snapshot
from tests.harness.teams import Team, force_commit


class Recording:
    remote = False

    def __init__(self, handle):
        self.prover = Prover(handle)
        self.replies = []

    def exchange(self, route, request):
        self.replies.append(self.prover.exchange(route, request))
        return self.replies[-1]


def transcript(team):
    """All that an auditor can ask for: a whole audit, and the log from its start."""
    handle = team.handle()
    channel = Recording(handle)
    assert new_audit("", channel, handle.key.owner, NoPins(), AuditOptions()).run().verdict == "intact"
    channel.exchange("follow", to_file(FollowRequest(handle.vault, 0, ())))
    return channel.replies


def leaves(value):
    if isinstance(value, dict):
        value = list(value.items())
    return [leaf for part in value for leaf in leaves(part)] if isinstance(value, list | tuple) else [value]


def shape(replies):
    """Every field in order: the length of a byte string, and anything else as it is, clock readings apart."""
    fields = leaves([msgspec.msgpack.decode(reply[4:]) for reply in replies])
    return [len(f) if isinstance(f, bytes) else "time" if isinstance(f, int) and f > 10**9 else f for f in fields]


def story(folder, writers, others=()):
    team = Team.found(folder / "vault", folder / "homes", "ann", "bob-with-a-long-name", *others, anonymous=True)
    first, second, third = (team[name] for name in writers)
    first.put("a", data(BLOCK))
    second.put("b", b"")
    third.delete("b")
    return team


def test_transcripts_have_one_shape_whoever_wrote_and_however_many_could_have(tmp_path):
    bob = "bob-with-a-long-name"
    casts = [(["ann"] * 3, ()), ([bob] * 3, ()), (["owner", "ann", bob], ()), (["ann"] * 3, map(str, range(20)))]
    shapes = [shape(transcript(story(tmp_path / str(at), *cast))) for at, cast in enumerate(casts)]
    assert len(shapes[0]) > 100 and all(other == shapes[0] for other in shapes)


def test_no_field_links_two_commits_of_one_writer(hidden):
    names = ["ann", "bob", "owner"] * 2
    for at, name in enumerate(names):
        hidden[name].put(f"{at}", data(BLOCK))
    commits = from_file(transcript(hidden)[0], Opening, "").tail
    assert [(c.signature.signer, len(c.signature.value)) for c in commits] == [(GROUP, 352)] * 6

    def pieces(commit):
        raw = [leaf for leaf in leaves(msgspec.msgpack.decode(encode(commit))) if isinstance(leaf, bytes)]
        return {leaf[at : at + 8] for leaf in raw for at in range(len(leaf) - 7)}

    in_all = set.intersection(*map(pieces, commits))
    assert all(pieces(commits[at]) & pieces(commits[at + 3]) == in_all for at in range(3))


def test_neither_auditor_nor_host_is_shown_a_name_or_an_identity(hidden):
    hidden.add("a-telling-name")
    hidden["a-telling-name"].put("a", data(2 * BLOCK))
    revoke(hidden.handle(), "a-telling-name")
    replies = transcript(hidden)
    seen = b"".join([*replies, *(content for content, _ in snapshot(hidden.place).values())])
    who = hidden.identity("a-telling-name")
    assert not any(mark in seen for mark in (b"telling", who.signing_key, who.exchange_key, *anonymous.member_of(who)))
    assert len({len(signed.roster) for signed in from_file(replies[-1], Updates, "").rosters[:2]}) == 1


def test_only_the_owner_lists_and_traces_and_there_are_no_guests(hidden):
    hidden["ann"].put("a", b"a")
    assert [member.name for member in members(hidden.handle())] == ["owner", "ann", "bob"]
    for act in (members, lambda handle: trace(handle, "a")):
        with pytest.raises(NoKey, match="owner"):
            act(hidden.handle("bob"))
    with pytest.raises(UsageError, match="no guests"):
        hidden.add(guests=["gil"])


def test_a_member_of_another_group_is_an_outsider(hidden, tmp_path):
    other = Team.found(tmp_path / "other", hidden.homes, "ann", anonymous=True).handle("ann")
    force_commit(hidden.handle().log.view(), other.writer(other.log.view()).signer, [Note("hello")])
    with pytest.raises(RecordsDamaged, match="wrong group signature"):
        hidden.handle().log.view()


def test_anyone_checks_the_owners_trace_across_epochs_and_later_writes(hidden, run, tmp_path):
    hidden["bob"].put("a", data(3 * BLOCK))
    revoke(hidden.handle(), "bob")
    hidden["ann"].replace("a", BLOCK, bytes(BLOCK))
    hidden["owner"].append("a", b"end")
    traced = run("owner", "trace", f"{hidden.place}/a", "--out", tmp_path / "proof", "--json").json
    assert [one["writer"] for one in traced["ranges"]] == ["bob", "ann", "bob", "owner"]
    assert traced["ranges"][1]["fingerprint"] == fingerprint(hidden.identity("ann").signing_key)
    hidden["ann"].put("a", b"replaced since")
    run("owner", "key", "export", hidden.place, "--public", "--out", tmp_path / "public")
    run("judge", "key", "import", tmp_path / "public")
    checked = run("judge", "member", "trace", f"{hidden.place}/a", "--proof", tmp_path / "proof", "--json").json
    assert traced["current"] and checked == traced | {"current": False}
    assert run("judge", "trace", f"{hidden.place}/b", "--proof", tmp_path / "proof").code == 2


def test_the_owner_cannot_pin_a_write_on_another_member(hidden):
    hidden["ann"].put("a", b"a")
    hidden["bob"].put("b", b"b")
    anns, bobs = (armor.from_text("trace", trace(hidden.handle(), key).proof, TraceProof, "") for key in "ab")
    true = anns.opened[anns.commit]
    bob = bobs.opened[bobs.commit]
    with_anns_secret = structs.replace(bob.identity, join_request=true.identity.join_request)
    for lie in (
        {anns.commit: bob},
        {anns.commit: structs.replace(true, identity=bob.identity)},
        {anns.commit: structs.replace(bob, opening=bob.opening[:48] + true.opening[48:])},
        {anns.commit: structs.replace(true, identity=with_anns_secret)},
        {},
    ):
        with pytest.raises(IntegrityError, match="wrong about who signed"):
            check(hidden.handle("bob"), "a", armor.to_text("trace", structs.replace(anns, opened=lie)), "it")


def test_the_owner_cannot_sign_in_a_members_name(hidden):
    owner = hidden.handle().key.secret
    view = hidden.handle().log.view()
    epoch = view.roster.group
    ann = hidden.identity("ann")
    credential = credential_for(owner, epoch, anonymous.member_of(ann).commitment)
    signer = Signer(GROUP, lambda message: group_signing.sign(epoch.public, credential, owner.group_secret(), message))
    force_commit(view, signer, [Note("ann did it")])
    with pytest.raises(RecordsDamaged, match="wrong group signature"):
        hidden.handle().log.view()


def test_the_owner_cannot_seat_a_members_key_with_a_secret_of_its_own(hidden):
    puppet = Secret.generate()
    cy = hidden.identity("cy")
    request = group_signing.join_request(puppet.group_secret(), cy.keys)
    signature = puppet.signing_key().sign(labelled(b"identity", cy.keys + request))
    with pytest.raises(UsageError, match="not valid"):
        add(hidden.handle(), [Newcomer("cy", structs.replace(cy, join_request=request, signature=signature))])


def test_an_identity_that_comes_back_is_traced_to_the_seat_of_its_time(hidden):
    hidden["bob"].put("before", b"1")
    revoke(hidden.handle(), "bob")
    hidden.home("bob").rename(hidden.home("rob"))
    hidden.add("rob")
    hidden["rob"].put("after", b"2")
    assert hidden.writers("before") + hidden.writers("after") == [(0, 1, "bob"), (0, 1, "rob")]
