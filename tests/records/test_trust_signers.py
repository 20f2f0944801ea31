"""Who may sign what: each refusal of `records.trust`, beside the nearest input that is accepted."""

import pytest
from msgspec import structs

from pdpstore.records import trust
from pdpstore.records.codec import NO_HASH, encode, hashed, labelled
from pdpstore.records.commits import (
    Checkpoint,
    Collect,
    Condemn,
    Move,
    Remove,
)
from pdpstore.records.listings import Intent, Listing, Run
from pdpstore.records.merkle_tree import EMPTY
from pdpstore.records.roster import Group
from pdpstore.records.signatures import GROUP, OWNER, Signature
from pdpstore.scheme import group_signing
from tests.records.signed_records import (
    ACTIVE,
    DELEGATED,
    GUEST,
    HEIR,
    ID,
    MEMBER,
    NODE_KEYS,
    NOTE,
    REVOKED,
    ROSTER,
    STRANGER_KEY,
    VAULT,
    advance,
    advance_by_nodes,
    begin_at,
    checkpoint_after,
    commit_after,
    refused,
    sign,
    sign_roster,
)


@pytest.fixture
def first():
    return begin_at()


class TestSigners:
    @pytest.mark.parametrize("signer", [REVOKED, len(ROSTER.members)], ids=["revoked", "not on the roster"])
    def test_must_be_a_current_member(self, first, signer):
        assert advance(first, NOTE, signer=MEMBER)
        with refused("signed by someone who may not write here"):
            advance(first, NOTE, signer=signer)

    def test_the_owner_is_never_a_guest(self):
        owner = structs.replace(ROSTER.members[OWNER], guest=True)
        assert checkpoint_after(begin_at(roster=structs.replace(ROSTER, members=(owner,)))).head.number == 1

    def test_a_moved_key_without_an_heir_stays_in_use(self, first):
        run = Run(ID, basis=0, tag_key=ACTIVE, first=0, blocks=1, size=1)
        assert advance(first, Move(ACTIVE)).tag_key_of(run) == ACTIVE

    def test_what_is_signed_carries_the_labels_of_format_1(self, first):
        intent = Intent(Listing(b"a", ID, EMPTY, NO_HASH), None, 0)
        assert trust.intent_message(VAULT, intent) == labelled(b"intent", VAULT + encode(intent))
        assert trust.commit_message(first.owner, first.head) == labelled(b"commit", VAULT + first.head.hash)
        assert first.head.roster.hash == hashed(b"roster", encode(ROSTER))

    def test_guest_cannot_sign_as_a_member(self):
        signature = sign(GUEST, b"message")
        trust.check_writer(ROSTER, b"message", signature, "it")
        with refused("it has a wrong signature"):
            trust.check_writer(ROSTER, b"message", Signature(MEMBER, signature.value), "it")

    def test_member_may_not_move_tags(self, first):
        run = Run(ID, basis=0, tag_key=DELEGATED, first=0, blocks=1, size=1)
        assert first.tag_key_of(run) == DELEGATED
        assert advance(first, Move(DELEGATED), signer=OWNER).tag_key_of(run) == HEIR
        with refused("moves tags, which only the owner or its delegates may do"):
            advance(first, Move(DELEGATED), signer=MEMBER)

    @pytest.mark.parametrize(
        ("commit", "change"),
        [(advance, Condemn(NO_HASH, 0)), (advance, Collect(NO_HASH)), (checkpoint_after, NOTE)],
        ids=["mark for deletion", "collect", "checkpoint"],
    )
    def test_guest_may_only_change_objects(self, first, commit, change):
        assert commit(first, change, signer=MEMBER)
        assert advance(first, Remove(b"a"), signer=GUEST)
        with refused("signed by a guest, who may only change objects"):
            commit(first, change, signer=GUEST)

    def test_pending_record_must_be_signed_by_a_current_member(self, first):
        intent = Intent(Listing(b"a", ID, EMPTY, NO_HASH), None, 0)
        message = trust.intent_message(VAULT, intent)
        trust.check_intent(first, intent, sign(MEMBER, message))
        with refused("a pending record is signed by someone who may not write here"):
            trust.check_intent(first, intent, sign(REVOKED, message))
        with refused("a pending record has a wrong signature"):
            trust.check_intent(first, structs.replace(intent, deadline=1), sign(MEMBER, message))


class TestGroupSignature:
    @pytest.fixture
    def group(self):
        """An anonymous vault's roster, and a member's way to sign."""
        issuer = 11
        secret = 13
        public = group_signing.group_public(issuer, opener=17)
        credential = group_signing.issue(issuer, group_signing.member_of(secret).commitment)
        roster = structs.replace(ROSTER, group=Group(ID, public, ACTIVE))
        return roster, lambda message: Signature(GROUP, group_signing.sign(public, credential, secret, message))

    @pytest.fixture
    def signed(self, group):
        roster, sign_anonymously = group
        return roster, sign_anonymously(b"message")

    def test_the_owner_still_signs_by_name(self, group):
        trust.check_writer(group[0], b"message", sign(OWNER, b"message"), "it")
        with refused("it has a wrong signature"):
            trust.check_writer(group[0], b"another message", sign(OWNER, b"message"), "it")

    def test_is_not_taken_for_the_last_member_of_the_roster(self, group):
        roster, sign_anonymously = group
        roster = structs.replace(roster, members=roster.members[: GUEST + 1])
        first = begin_at(roster=roster)
        commit = commit_after(first, base=1, checkpoint=first.checkpoint)
        signature = sign_anonymously(trust.commit_message(first.owner, commit.header))
        assert trust.advance(first, structs.replace(commit, signature=signature)).head == commit.header
        assert trust.begin(first.owner, commit.header, signature, first.peaks, sign_roster(roster)[0]).head.number == 1

    def test_must_cover_the_message(self, signed):
        roster, signature = signed
        trust.check_writer(roster, b"message", signature, "it")
        with refused("it has a wrong group signature"):
            trust.check_writer(roster, b"another message", signature, "it")

    def test_vault_must_be_anonymous(self, signed):
        roster, signature = signed
        trust.check_writer(roster, b"message", signature, "it")
        with refused("may not write here"):
            trust.check_writer(ROSTER, b"message", signature, "it")


class TestRetagNodes:
    def test_may_move_a_key_only_once(self, first):
        moved = advance_by_nodes(first, Move(DELEGATED))
        assert moved.carried.moved == {DELEGATED}
        with refused("the owner did not delegate"):
            advance_by_nodes(moved, Move(DELEGATED))

    def test_may_not_make_a_checkpoint(self, first):
        checkpoint = Checkpoint(EMPTY, None, moved=(DELEGATED,))
        assert advance(first, Move(DELEGATED), base=1, checkpoint=checkpoint)
        with refused("the owner did not delegate"):
            advance_by_nodes(first, Move(DELEGATED), base=1, checkpoint=checkpoint)

    @pytest.mark.parametrize(
        "changes",
        [(Move(ACTIVE),), (Move(3),), (Move(DELEGATED), Remove(b"a"))],
        ids=["key not delegated", "absent key", "further change"],
    )
    def test_may_only_move_the_delegated_key(self, first, changes):
        assert advance_by_nodes(first, Move(DELEGATED))
        with refused("the owner did not delegate"):
            advance_by_nodes(first, *changes)

    @pytest.mark.parametrize(
        ("second_vote", "message"),
        [
            ((), "too few nodes"),
            (((0, NODE_KEYS[0]),), "too few nodes"),
            (((3, NODE_KEYS[1]),), "too few nodes"),
            (((1, STRANGER_KEY),), "wrong signature"),
        ],
        ids=["below the threshold", "one node twice", "absent node", "stranger"],
    )
    def test_threshold_of_distinct_nodes_must_sign(self, first, second_vote, message):
        assert advance_by_nodes(first, Move(DELEGATED), voters=list(enumerate(NODE_KEYS[:2])))
        with refused(message):
            advance_by_nodes(first, Move(DELEGATED), voters=[(0, NODE_KEYS[0]), *second_vote])
