"""Each refusal of `records.trust`, beside the nearest input that is accepted.

The records are built here from keys, without a store or a writer, so that each case breaks exactly one rule.
"""

from dataclasses import replace

import pytest
from msgspec import structs

from pdpstore.errors import RecordsDamaged, RolledBack
from pdpstore.records import mountain_range, signatures, trust
from pdpstore.records.codec import NO_HASH, encode, hashed
from pdpstore.records.commits import (
    MAX_CLAIMS,
    Checkpoint,
    Claim,
    Collect,
    Condemn,
    Header,
    Move,
    Note,
    PublicCommit,
    Remove,
    RosterName,
    public_hash,
)
from pdpstore.records.entries import Intent, Listing, Run
from pdpstore.records.merkle_tree import EMPTY
from pdpstore.records.roster import Delegation, Group, Member, PublicBasis, Roster, SignedRoster, Site, Sites, TagKey
from pdpstore.records.signatures import GROUP, NODES, OWNER, Signature, SigningKey
from pdpstore.scheme import group_signatures


def key(name):
    return SigningKey(hashed(b"test key", name.encode()))


OWNER_KEY = key("owner")
STRANGER_KEY = key("stranger")
NODE_KEYS = [key(f"node {number}") for number in range(3)]
VAULT = signatures.vault_id(OWNER_KEY.public)
ID = bytes(16)
POINT = bytes(96)
OTHER_HASH = b"\1" * 32

# Positions in ROSTER.members.
MEMBER, GUEST, REVOKED = 1, 2, 3
# Positions in ROSTER.tag_keys.
ACTIVE, DELEGATED, HEIR = 0, 1, 2

ROSTER = Roster(
    serial=0,
    since=0,
    block_size=4096,
    bases=(PublicBasis(ID, POINT, NO_HASH),),
    tag_keys=(
        TagKey(ID, POINT),
        TagKey(ID, POINT, False, HEIR, Delegation(2, tuple(node.public for node in NODE_KEYS), NO_HASH)),
        TagKey(ID, POINT, in_use=False),
    ),
    members=(
        Member("owner", OWNER_KEY.public, ACTIVE),
        Member("member", key(f"identity {MEMBER}").public, ACTIVE),
        Member("guest", key(f"identity {GUEST}").public, ACTIVE, guest=True),
        Member("revoked", key(f"identity {REVOKED}").public, DELEGATED, revoked=True),
    ),
)
EMPTY_CHECKPOINT = Checkpoint(EMPTY, None)
NOTE = Note("a change that anyone may make")


def refused(message, error=RecordsDamaged):
    return pytest.raises(error, match=message)


def sign(signer, message):
    if signer == OWNER:
        return Signature(OWNER, OWNER_KEY.sign(message))
    vault_key = key(f"vault key {signer}")
    endorsement = key(f"identity {signer}").sign(signatures.endorsement_message(VAULT, signer, vault_key.public))
    return Signature(signer, vault_key.public + endorsement + vault_key.sign(message))


def sign_header(signer, header):
    return sign(signer, trust.commit_message(OWNER_KEY.public, header))


def sign_roster(roster, by=OWNER_KEY, vault=VAULT):
    signed = SignedRoster(encode(roster), by.sign(signatures.message(b"roster", vault, encode(roster))))
    return signed, RosterName(roster.serial, roster.since, trust.roster_hash(signed))


def open_roster(roster, **signing):
    return trust.open_roster(OWNER_KEY.public, *sign_roster(roster, **signing))


def begin_at(number=0, peaks=(), roster=ROSTER, signer=OWNER, **overrides):
    """The state at a checkpoint, with some of its header's fields replaced before it is signed."""
    signed, name = sign_roster(roster)
    header = Header(
        number, NO_HASH, mountain_range.root(peaks), 0, name, number, EMPTY_CHECKPOINT, public_hash(()), NO_HASH
    )
    header = structs.replace(header, **overrides)
    return trust.begin(OWNER_KEY.public, header, sign_header(signer, header), peaks, signed)


def commit_after(state, *changes, signer=OWNER, **overrides):
    header = structs.replace(
        state.head,
        number=state.head.number + 1,
        previous=state.pin.hash,
        history=mountain_range.root(state.peaks),
        checkpoint=None,
        public_changes=public_hash(changes),
    )
    header = structs.replace(header, **overrides)
    return PublicCommit(header, sign_header(signer, header), changes)


def advance(state, *changes, **options):
    return trust.advance(state, commit_after(state, *changes, **options))


def checkpoint_after(state, *changes, **options):
    checkpoint = state.carried.after(changes).checkpoint(EMPTY, None)
    return advance(state, *changes, **{"base": state.head.number + 1, "checkpoint": checkpoint, **options})


def roster_change(state, signer=OWNER, **fields):
    """The next commit, which brings in a new roster, and that roster."""
    number = state.head.number + 1
    fields = {"serial": state.roster.serial + 1, "since": number, "peaks": state.peaks, **fields}
    signed, name = sign_roster(structs.replace(ROSTER, **fields))
    return commit_after(state, signer=signer, roster=name, base=number, checkpoint=EMPTY_CHECKPOINT), signed


def advance_by_nodes(state, *changes, voters=((0, NODE_KEYS[0]), (2, NODE_KEYS[2])), **overrides):
    header = commit_after(state, *changes, **overrides).header
    message = trust.commit_message(OWNER_KEY.public, header)
    votes = tuple((position, node.sign(message)) for position, node in voters)
    return trust.advance(state, PublicCommit(header, Signature(NODES, encode(trust.Quorum(votes))), changes))


@pytest.fixture
def first():
    return begin_at()


class TestRoster:
    def test_name_must_hold_its_hash(self):
        signed, name = sign_roster(ROSTER)
        assert trust.open_roster(OWNER_KEY.public, signed, name) == ROSTER
        with refused("not the one that the log names"):
            trust.open_roster(OWNER_KEY.public, signed, structs.replace(name, hash=OTHER_HASH))

    @pytest.mark.parametrize("field", ["serial", "since"])
    def test_name_must_hold_its_serial_and_first_commit(self, field):
        signed, name = sign_roster(structs.replace(ROSTER, **{field: 5}))
        assert getattr(trust.open_roster(OWNER_KEY.public, signed, name), field) == 5
        with refused("not the one that the log names"):
            trust.open_roster(OWNER_KEY.public, signed, structs.replace(name, **{field: 6}))

    @pytest.mark.parametrize("signing", [{"by": STRANGER_KEY}, {"vault": OTHER_HASH}], ids=["stranger", "other vault"])
    def test_owner_must_have_signed_it_for_this_vault(self, signing):
        assert open_roster(ROSTER) == ROSTER
        with refused("the roster has a wrong signature"):
            open_roster(ROSTER, **signing)

    def test_owner_must_be_its_first_member(self):
        assert open_roster(structs.replace(ROSTER, members=ROSTER.members[:1]))
        with refused("not the one that the log names"):
            open_roster(structs.replace(ROSTER, members=ROSTER.members[1:]))

    def test_fields_must_be_in_range(self):
        assert open_roster(structs.replace(ROSTER, block_size=8192))
        with refused("the roster is malformed"):
            open_roster(structs.replace(ROSTER, block_size=1024))

    SITES = (Site("place", "name", ID, NO_HASH, NO_HASH),)

    @pytest.mark.parametrize(
        ("field", "valid", "invalid"),
        [
            ("members", (Member("o", OWNER_KEY.public, 2),), (Member("o", OWNER_KEY.public, 3),)),
            ("group", Group(ID, b"", 2), Group(ID, b"", 3)),
            ("sites", Sites(SITES, leader=0), Sites(SITES, leader=1)),
            ("tag_keys", ROSTER.tag_keys, ROSTER.tag_keys[:HEIR]),
            ("tag_keys", ROSTER.tag_keys, (*ROSTER.tag_keys[:HEIR], TagKey(ID, POINT, in_use=True))),
            ("tag_keys", ROSTER.tag_keys, (*ROSTER.tag_keys[:HEIR], TagKey(ID, POINT, False, heir=HEIR))),
        ],
        ids=["member's key", "group's key", "leader", "absent heir", "heir in use", "heir with an heir"],
    )
    def test_positions_must_be_consistent(self, field, valid, invalid):
        assert open_roster(structs.replace(ROSTER, **{field: valid}))
        with refused("names a key or a site that it does not have"):
            open_roster(structs.replace(ROSTER, **{field: invalid}))

    @pytest.mark.parametrize("absent", [{"basis": 1}, {"tag_key": 3}], ids=["basis", "tag key"])
    def test_extent_must_use_its_keys(self, first, absent):
        run = Run(ID, basis=0, tag_key=HEIR, first=0, blocks=1, size=1)
        assert first.tag_key_of(run) == HEIR
        with refused("names a key that the roster does not have"):
            first.tag_key_of(structs.replace(run, **absent))


class TestStartingCheckpoint:
    @pytest.mark.parametrize(
        "fault",
        [{"checkpoint": None}, {"base": 0}, {"roster": structs.replace(ROSTER, since=2)}],
        ids=["no checkpoint", "another base", "roster not yet in force"],
    )
    def test_must_be_a_checkpoint(self, first, fault):
        assert begin_at(1, first.peaks).head.number == 1
        with refused("is not the checkpoint that later commits take it for"):
            begin_at(1, first.peaks, **fault)

    def test_peaks_must_match_the_signed_history(self, first):
        assert begin_at(1, first.peaks, history=mountain_range.root(first.peaks))
        with refused("does not match its own history"):
            begin_at(1, (OTHER_HASH,), history=mountain_range.root(first.peaks))

    def test_count_of_peaks_must_match_its_number(self):
        assert begin_at(3, (NO_HASH, OTHER_HASH))
        with refused("does not match its own history"):
            begin_at(4, (NO_HASH, OTHER_HASH))

    @pytest.mark.parametrize(
        ("signer", "message"),
        [(GUEST, "a checkpoint signed by a guest"), (REVOKED, "may not write here")],
        ids=["guest", "revoked member"],
    )
    def test_signer_must_be_a_full_member(self, first, signer, message):
        assert begin_at(1, first.peaks, signer=MEMBER)
        with refused(message):
            begin_at(1, first.peaks, signer=signer)

    def test_only_the_owner_signs_the_first_commit_of_a_roster(self):
        assert begin_at(signer=OWNER)
        with refused("changes the roster, which only the owner may do"):
            begin_at(signer=MEMBER)


class TestNextCommit:
    @pytest.mark.parametrize("number", [0, 2], ids=["repeated", "skipped"])
    def test_must_have_the_next_number(self, first, number):
        assert advance(first, NOTE, number=1).head.number == 1
        with refused("stands where commit 1 should"):
            advance(first, NOTE, number=number)

    def test_must_hold_the_signed_changes(self, first):
        commit = commit_after(first, Remove(b"a"))
        assert trust.advance(first, commit).recent == {b"a": None}
        with refused("does not hold the changes that were signed"):
            trust.advance(first, structs.replace(commit, changes=(Remove(b"b"),)))

    @pytest.mark.parametrize("signer", [OWNER, MEMBER, GUEST], ids=["owner", "member", "guest"])
    def test_header_must_be_the_signed_one(self, first, signer):
        commit = commit_after(first, NOTE, signer=signer)
        assert trust.advance(first, commit).head == commit.header
        with refused("commit 1 has a wrong signature"):
            trust.advance(first, structs.replace(commit, header=structs.replace(commit.header, time=1)))

    @pytest.mark.parametrize("link", ["previous", "history"])
    def test_must_link_to_the_head(self, first, link):
        assert advance(first, NOTE).head.previous == first.pin.hash
        with refused("belongs to another history than commit 0", RolledBack):
            advance(first, NOTE, **{link: OTHER_HASH})

    def test_must_name_the_latest_checkpoint(self, first):
        second = checkpoint_after(first)
        assert advance(second, NOTE, base=1)
        with refused("names the wrong checkpoint"):
            advance(second, NOTE, base=0)

    @pytest.mark.parametrize(
        "fault", [{"base": 0}, {"checkpoint": EMPTY_CHECKPOINT}], ids=["another base", "drops a claim"]
    )
    def test_checkpoint_must_follow_from_the_log(self, first, fault):
        claim = Claim(b"a", ID, "delete", 0)
        assert checkpoint_after(first, claim).claims_on(b"a", "delete") == [claim]
        with refused("does not follow from the log"):
            checkpoint_after(first, claim, **fault)

    def test_commits_since_the_checkpoint_are_limited(self, first):
        late = replace(first, head=structs.replace(first.head, number=trust.MAX_TAIL_COMMITS - 1))
        at_limit = advance(late, NOTE)
        with refused("lies too far past its checkpoint"):
            advance(at_limit, NOTE)

    def test_changes_since_the_checkpoint_are_limited(self, first):
        at_limit = advance(replace(first, tail_changes=trust.MAX_TAIL_CHANGES - 1), NOTE)
        assert checkpoint_after(at_limit, NOTE).tail_changes == 0
        with refused("lies too far past its checkpoint"):
            advance(at_limit, NOTE)

    def test_open_claims_are_limited(self, first):
        at_limit = advance(first, *(Claim(b"%d" % number, ID, "edit", 0) for number in range(MAX_CLAIMS)))
        with refused("lies too far past its checkpoint"):
            advance(at_limit, Claim(b"one more", ID, "edit", 0))


class TestRosterChange:
    @pytest.mark.parametrize("fault", [{"serial": 0}, {"serial": 2}, {"since": 0}, {"since": 2}], ids=str)
    def test_must_be_the_next_roster_and_start_at_this_commit(self, first, fault):
        assert trust.advance(first, *roster_change(first)).roster.serial == 1
        with refused("under a roster that is not in force"):
            trust.advance(first, *roster_change(first, **fault))

    def test_new_roster_must_be_supplied(self, first):
        commit, signed = roster_change(first)
        assert trust.advance(first, commit, signed)
        with refused("the roster of commit 1 is missing"):
            trust.advance(first, commit)

    def test_only_the_owner_may_commit_it(self, first):
        assert trust.advance(first, *roster_change(first, signer=OWNER))
        with refused("changes the roster, which only the owner may do"):
            trust.advance(first, *roster_change(first, signer=MEMBER))


class TestSigners:
    @pytest.mark.parametrize("signer", [REVOKED, len(ROSTER.members)], ids=["revoked", "not on the roster"])
    def test_must_be_a_current_member(self, first, signer):
        assert advance(first, NOTE, signer=MEMBER)
        with refused("signed by someone who may not write here"):
            advance(first, NOTE, signer=signer)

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
    def signed(self):
        """An anonymous vault's roster, and a member's signature of b"message"."""
        issuer = 11
        secret = 13
        public = group_signatures.group_public(issuer, opener=17)
        credential = group_signatures.issue(issuer, group_signatures.member_of(secret).commitment)
        signature = Signature(GROUP, group_signatures.sign(public, credential, secret, b"message"))
        return structs.replace(ROSTER, group=Group(ID, public, ACTIVE)), signature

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


def check_pin_before(pin, states):
    """Check a pin against a log whose last commit is a checkpoint, with the Merkle path that a prover would send."""

    def lookup(number):
        return states[number].pin.hash, states[number - 1].peaks if number else ()

    trust.check_pin(pin, states[-1], [states[-1].pin], mountain_range.path(pin.number, len(states), lookup))


class TestPin:
    def test_log_must_reach_the_pin(self, first):
        second = advance(first, NOTE)
        trust.check_pin(second.pin, first, [first.pin, second.pin], ())
        with refused("ends at commit 0, but commit 1 was seen before", RolledBack):
            trust.check_pin(second.pin, first, [first.pin], ())

    def test_fork_after_the_checkpoint_is_refused(self, first):
        heads = [first.pin, advance(first, NOTE).pin]
        trust.check_pin(heads[1], first, heads, ())
        with refused("another history than the one seen before", RolledBack):
            trust.check_pin(advance(first, Note("fork")).pin, first, heads, ())

    def test_fork_before_the_checkpoint_is_refused(self, first):
        second = advance(first, NOTE)
        states = [first, second, checkpoint_after(second)]
        check_pin_before(second.pin, states)
        with refused("another history than the one seen before", RolledBack):
            check_pin_before(advance(first, Note("fork")).pin, states)

    def test_checkpoint_may_not_return_to_an_older_roster(self, first):
        pinned = trust.advance(first, *roster_change(first))
        check_pin_before(pinned.pin, [first, pinned, begin_at(2, pinned.peaks, pinned.roster, MEMBER)])
        with refused("under a roster that is not in force"):
            check_pin_before(pinned.pin, [first, pinned, begin_at(2, pinned.peaks, ROSTER, MEMBER)])

    def test_newer_roster_must_have_been_signed_in_the_pinned_history(self, first):
        pinned = advance(first, NOTE)
        fork = advance(first, Note("fork"))
        check_pin_before(pinned.pin, [first, pinned, trust.advance(pinned, *roster_change(pinned))])
        with refused("under a roster that is not in force"):
            from_fork = trust.advance(pinned, *roster_change(pinned, peaks=fork.peaks))
            check_pin_before(pinned.pin, [first, pinned, from_fork])
