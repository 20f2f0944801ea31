"""Adding writers, and what each kind of writer may and may not do."""

import shutil
from pathlib import Path

import pytest
from msgspec import structs

import pdpstore
from pdpstore.errors import AlreadyExists, NoKey, RecordsDamaged, UsageError
from pdpstore.home import sealed_boxes
from pdpstore.home.home import Home
from pdpstore.home.keys import PublicIdentity, Secret
from pdpstore.log import member_secrets
from pdpstore.log.drafts import sign_roster
from pdpstore.log.signers import Signer
from pdpstore.records import armor, paths
from pdpstore.records.codec import to_file
from pdpstore.records.commits import Condemn, Move, Note
from pdpstore.records.roster import Member
from pdpstore.teams import invitations
from pdpstore.teams.members import Newcomer, add
from pdpstore.teams.revoke import revoke, rotate
from pdpstore.vault.tag_stream import tagged
from pdpstore.vault.write import Write
from tests.harness.support import BLOCK, data, flip, snapshot, statuses
from tests.harness.teams import Team, force_commit, watched


def signer_of(team, name):
    handle = team.handle(name)
    return handle.writer(handle.log.view()).signer


def test_one_proof_covers_the_blocks_of_owner_members_and_guests(place, tmp_path):
    team = Team.found(place, tmp_path / "homes", "ann", guests=["gil"])
    for seed, name in enumerate(["owner", "ann", "gil"]):
        team[name].put(name, data(2 * BLOCK + 5, seed))
    report = team["gil"].audit()
    assert (report.verdict, report.blocks_checked, report.proof_bytes) == ("intact", 9, 480)
    assert team["ann"].get("gil") == data(2 * BLOCK + 5, 2)
    flip(place, "gil", BLOCK)
    assert statuses(team["ann"].audit()) == {"gil": "corrupt"}


def test_any_writer_changes_any_block(team):
    team["owner"].put("a", data(6 * BLOCK))
    team["ann"].replace("a", BLOCK, b"A" * BLOCK)
    team["gil"].replace("a", 3 * BLOCK, b"G" * BLOCK)
    team["bob"].put("b", b"bob's")
    team["gil"].delete("b")
    whole = data(6 * BLOCK)
    assert team["bob"].get("a") == b"".join(
        [whole[:BLOCK], b"A" * BLOCK, whole[2 * BLOCK : 3 * BLOCK], b"G" * BLOCK, whole[4 * BLOCK :]]
    )
    assert team.verdict() == "intact"


def test_a_member_writes_through_a_wrapped_client(s3, bucket, tmp_path):
    team = Team.found(f"s3://{bucket}", tmp_path, "ann", anonymous=True)
    pdpstore.wrap(s3, home=team.home("ann")).put_object(Bucket=bucket, Key="a", Body=data(BLOCK + 1))
    assert team.writers("a") == [(0, BLOCK + 1, "ann")]
    assert team.verdict() == "intact"


def test_joining_touches_no_tag_and_no_object(either):
    either["ann"].put("a", data(3 * BLOCK))
    before = snapshot(either.place)
    either.add("cy")
    after = snapshot(either.place)
    assert all(after[key] == value for key, value in before.items())
    assert not any(key.startswith((paths.TABLES, paths.MOVED)) for key in after.keys() - before.keys())
    either["cy"].put("c", b"c")
    assert either.verdict() == "intact"


def test_a_newcomer_rewrites_only_the_last_page_of_the_annex(hidden, monkeypatch):
    monkeypatch.setattr(member_secrets, "PAGE_SEATS", 2)
    hidden.add("c", "d", "e")
    written = []
    handle = watched(hidden.handle(), lambda method, key: method == "write" and written.append(key))
    add(handle, [Newcomer("f", hidden.identity("f"))])
    assert sum(key.startswith(paths.BLOBS) for key in written) == 2
    hidden["e"].put("e", b"e")
    assert hidden.writers("e") == [(0, 1, "e")]


def test_a_guest_is_not_given_the_basis_and_no_secret_lies_open_in_the_vault(team):
    def allowance(name):
        handle = team.handle(name)
        return member_secrets.allowance(handle.record_files, handle.log.view().roster, handle.key.secret.badge)

    ann = allowance("ann")
    gil = allowance("gil")
    assert (len(ann.basis_secret), gil.basis_secret) == (32, b"")
    assert ann.tag_secret != gil.tag_secret
    everything = b"".join(content for content, _ in snapshot(team.place).values())
    assert not any(secret in everything for secret in (ann.basis_secret, ann.tag_secret, gil.tag_secret))


def test_a_guests_tags_do_not_answer_for_another_writers_key(team):
    write = Write(team.handle("gil"), "a")
    (extent,) = tagged(write.handle, write.view, data(BLOCK))
    as_anns = structs.replace(extent, run=structs.replace(extent.run, tag_key=write.view.roster.members[1].tag_key))
    write.publish([as_anns], lambda _: write.handle.store.write("a", data(BLOCK)))
    assert statuses(team["owner"].audit()) == {"a": "records-damaged"}


def test_only_the_owner_adds_and_revokes(team):
    for act in (
        lambda handle: add(handle, [Newcomer("eve", team.identity("eve"))]),
        lambda handle: revoke(handle, "bob"),
        rotate,
    ):
        with pytest.raises(NoKey, match="only the vault's owner"):
            act(team.handle("ann"))


def test_a_roster_signed_by_a_member_is_refused(either):
    view = either.handle("ann").log.view()
    signer = signer_of(either, "ann")
    members = (*view.roster.members, Member("eve", Secret.generate().public, 0))
    roster = structs.replace(view.roster, members=members, serial=view.roster.serial + 1, since=view.number + 1)
    signed, name = sign_roster(view.state.owner, roster, Signer(0, either.handle("ann").key.secret.signing_key().sign))
    view.record_files.store.write(paths.roster(name), to_file(signed))
    force_commit(view, signer, checkpoint=True, roster=name)
    with pytest.raises(RecordsDamaged, match="roster has a wrong signature"):
        either.handle().log.view()
    assert either.verdict() == "damaged"


def test_a_member_cannot_bring_the_owners_unused_roster_into_force(team):
    owner = team.handle()
    view = owner.log.view()
    roster = structs.replace(view.roster, serial=view.roster.serial + 1, since=view.number + 1)
    signed, name = sign_roster(view.state.owner, roster, signer_of(team, "owner"))
    view.record_files.store.write(paths.roster(name), to_file(signed))
    force_commit(view, signer_of(team, "ann"), checkpoint=True, roster=name)
    with pytest.raises(RecordsDamaged, match="only the owner may"):
        owner.log.view()


@pytest.mark.parametrize(
    ("name", "changes", "checkpoint", "why"),
    [
        ("ann", [Move(0)], False, "moves tags"),
        ("gil", [], True, "guest"),
        ("gil", [Condemn(bytes(32), 0)], False, "guest"),
    ],
)
def test_writers_cannot_sign_beyond_their_role(team, name, changes, checkpoint, why):
    force_commit(team.handle().log.view(), signer_of(team, name), changes, checkpoint=checkpoint)
    with pytest.raises(RecordsDamaged, match=why):
        team.handle().log.view()


@pytest.mark.parametrize("seat", [-2, -1, 0, 1, 4, 99])
def test_an_outsiders_commit_is_refused_whatever_seat_it_claims(either, seat):
    either["ann"].put("a", b"a")
    key = Secret.generate().signing_key()
    force_commit(either.handle().log.view(), Signer(seat, key.sign), [Note("hello")])
    assert either.verdict() == "damaged"


def test_a_members_key_for_one_vault_signs_nothing_in_another(team, tmp_path):
    other = Team.found(tmp_path / "other", team.homes, "ann")
    identity = Home(team.home("ann")).identity()
    exported = other.handle("ann").key
    assert identity.seed not in to_file(exported)
    assert identity.group_secret().to_bytes(32) not in to_file(exported)
    force_commit(team.handle().log.view(), signer_of(other, "ann"), [Note("hello")])
    with pytest.raises(RecordsDamaged, match="wrong signature"):
        team.handle().log.view()


@pytest.mark.parametrize("name", ["", " ann2", "a\nb", "\x1b[2J", "x" * 65, "owner", "ANN", "a\udcff"])
def test_a_bad_or_taken_name_changes_nothing(either, name):
    before = either.handle().log.view().number
    with pytest.raises(UsageError, match="name"):
        add(either.handle(), [Newcomer(name, either.identity("eve"))])
    assert either.handle().log.view().number == before


def test_an_identity_has_one_seat(either):
    with pytest.raises(AlreadyExists, match="already the member 'ann'"):
        add(either.handle(), [Newcomer("ann2", either.identity("ann"))])


def test_an_identity_with_anothers_join_request_is_refused(hidden):
    eve = Secret.generate()
    ann = hidden.identity("ann")
    spliced = structs.replace(eve.identity(), join_request=ann.join_request)
    with pytest.raises(UsageError, match="not signed by its own key"):
        PublicIdentity.parse(str(spliced))
    signature = eve.signing_key().sign(b"pdpstore/1/identity\0" + spliced.keys + spliced.join_request)
    resigned = PublicIdentity.parse(str(structs.replace(spliced, signature=signature)))
    with pytest.raises(UsageError, match="not valid"):
        add(hidden.handle(), [Newcomer("eve", resigned)])


@pytest.fixture
def invitation(team, run, tmp_path):
    identity = run("cy", "identity").out
    assert run("cy", "identity").out == identity
    assert run("owner", "member", "add", team.place, identity, "--name", "cy", "--out", tmp_path / "cy").code == 0
    return tmp_path / "cy"


def refused(ran, cause):
    return ran.code == 2 and cause in ran.err and not ran.out


def test_a_member_joins_and_is_listed(team, run, invitation):
    assert run("cy", "member", "join", invitation, "--json").json["name"] == "cy"
    team["cy"].put("c", b"c")
    listed = run("cy", "member", "list", team.place, "--json").json["members"]
    assert [(one["name"], one["role"]) for one in listed][-3:] == [
        ("bob", "member"),
        ("gil", "guest"),
        ("cy", "member"),
    ]
    assert listed[-1]["fingerprint"] == run("cy", "identity", "--json").json["fingerprint"]


def test_a_foreign_invitation_is_refused(team, run, invitation):
    assert refused(run("ann", "member", "join", invitation), "another identity")
    assert refused(run("stranger", "member", "join", invitation), "another identity")
    assert not team.home("stranger").exists()


def test_a_member_cannot_invite_another_into_its_own_seat(either):
    bob = either.handle("bob").key
    ann = either.identity("ann")
    welcome = invitations.Welcome(bob.public(), "ann", bob.secret.badge.seat, bob.secret.badge.seat_key)
    sealed = sealed_boxes.seal(ann.exchange_key, b"invitation", ann.signing_key, welcome)
    with pytest.raises(NoKey, match="another member's place"):
        pdpstore.join(
            armor.to_text("invitation", invitations.Invitation(ann.signing_key, sealed)), home=either.home("ann")
        )
    either["ann"].put("a", b"a")


def test_an_invitation_is_used_once_unless_the_key_was_lost(team, run, invitation):
    assert run("cy", "member", "join", invitation).code == 0
    assert refused(run("cy", "member", "join", invitation), "used already")
    shutil.rmtree(team.home("cy") / "vaults")
    assert run("cy", "member", "join", invitation).code == 0


def test_a_revoked_members_invitation_is_dead_even_after_it_is_added_again(team, run, invitation, tmp_path):
    run("owner", "member", "revoke", team.place, "cy")
    assert refused(run("cy", "member", "join", invitation), "revoked")
    assert refused(run("owner", "member", "invite", team.place, "cy"), "revoked")
    run("owner", "member", "add", team.place, team.identity("cy"), "--name", "cy", "--out", tmp_path / "again")
    assert refused(run("cy", "member", "join", invitation), "revoked")
    assert run("cy", "member", "join", tmp_path / "again").code == 0


def test_a_wrong_invitation_is_refused_and_nothing_is_kept(team, run, invitation):
    text = invitation.read_text()
    sealed = armor.from_text("invitation", text, invitations.Invitation, "")
    altered = armor.to_text("invitation", structs.replace(sealed, welcome=sealed.welcome[:-1]))
    for wrong, cause in [(text[:-9], "cut short"), (altered, "altered"), (str(team.identity("cy")), "identity, not")]:
        invitation.write_text(wrong)
        assert refused(run("cy", "member", "join", invitation), cause)
    assert not (team.home("cy") / "vaults").exists()


def test_an_invitation_follows_a_vault_that_is_elsewhere_but_takes_no_other(team, run, invitation, tmp_path):
    Path(team.place).rename(tmp_path / "mounted")
    Team.found(team.place, tmp_path / "others")
    assert refused(run("cy", "member", "join", invitation), "is not at")
    assert run("cy", "member", "join", invitation, "--place", tmp_path / "mounted").code == 0
    pdpstore.open(tmp_path / "mounted", home=team.home("cy")).put("c", b"c")


def test_a_newcomer_refuses_a_log_older_than_its_invitation(team, run, invitation):
    Path(team.place, paths.commit(team.handle().log.view().number)).unlink()
    ran = run("cy", "member", "join", invitation)
    assert (ran.code, "was seen before" in ran.err) == (1, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_identities_and_invitations_survive_editors(team, run, tmp_path, encoding):
    def mangled(text, name):
        wrapped = " \r\n".join(text[at : at + 60] for at in range(0, len(text), 60))
        (tmp_path / name).write_bytes(wrapped.encode(encoding))
        return tmp_path / name

    made = run("owner", "member", "add", team.place, mangled(run("cy", "identity").out, "id"), "--name", "cy")
    assert run("cy", "member", "join", mangled(made.out, "invitation")).code == 0
