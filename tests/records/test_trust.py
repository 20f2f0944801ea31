"""Each refusal of `records.trust`, beside the nearest input that is accepted: rosters, commits and pins."""

from dataclasses import replace

import pytest
from msgspec import structs

from pdpstore.errors import RolledBack
from pdpstore.records import mountain_range, tree_paths, trust
from pdpstore.records.codec import NO_HASH
from pdpstore.records.commits import (
    MAX_CLAIMS,
    Claim,
    Collect,
    Condemn,
    Listed,
    Note,
    Release,
    Remove,
)
from pdpstore.records.listings import Listing, Run
from pdpstore.records.merkle_tree import EMPTY
from pdpstore.records.roster import Group, Member, Site, Sites, TagKey
from pdpstore.records.signatures import OWNER
from tests.records.signed_records import (
    EMPTY_CHECKPOINT,
    GUEST,
    HEIR,
    ID,
    MEMBER,
    NOTE,
    OTHER_HASH,
    OWNER_KEY,
    POINT,
    REVOKED,
    ROSTER,
    STRANGER_KEY,
    advance,
    begin_at,
    checkpoint_after,
    commit_after,
    open_roster,
    refused,
    roster_change,
    sign_roster,
)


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
        with refused("was found where commit 1 should"):
            advance(first, NOTE, number=number)

    def test_must_hold_the_signed_changes(self, first):
        commit = commit_after(first, Remove(b"a"))
        assert trust.advance(first, commit).recent == {b"a": None}
        listing = Listing(b"a", ID, EMPTY, NO_HASH)
        assert advance(first, Listed(listing, "put")).recent == {b"a": listing}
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
        with refused("belongs to a different history from commit 0", RolledBack):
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
        late = replace(first, head=structs.replace(first.head, base=5, number=5 + trust.MAX_TAIL_COMMITS - 1))
        at_limit = advance(late, NOTE)
        with refused("is too far past its checkpoint"):
            advance(at_limit, NOTE)

    def test_changes_since_the_checkpoint_are_limited(self, first):
        at_limit = advance(replace(first, tail_changes=trust.MAX_TAIL_CHANGES - 1), NOTE)
        assert checkpoint_after(at_limit, NOTE).tail_changes == 0
        with refused("is too far past its checkpoint"):
            advance(at_limit, NOTE)

    def test_the_limits_are_those_of_format_1(self, first):
        assert (trust.MAX_TAIL_COMMITS, trust.MAX_TAIL_CHANGES) == (1024, 16_384)
        assert advance(first, NOTE, NOTE).tail_changes == 2

    def test_open_claims_are_limited(self, first):
        at_limit = advance(first, *(Claim(b"%d" % number, ID, "edit", 0) for number in range(MAX_CLAIMS)))
        with refused("is too far past its checkpoint"):
            advance(at_limit, Claim(b"one more", ID, "edit", 0))


class TestCarried:
    def test_a_claim_stands_for_its_key_and_purpose_until_it_is_released(self, first):
        claim = Claim(b"a", ID, "delete", 0)
        claimed = advance(first, claim, Claim(b"b", ID, "delete", 0), Claim(b"a", b"\1" * 16, "edit", 0))
        assert claimed.claims_on(b"a", "delete") == [claim]
        assert advance(claimed, Release(b"a", ID)).claims_on(b"a", "delete") == []

    def test_a_mark_for_deletion_stands_until_it_is_collected(self, first):
        marked = advance(first, Condemn(NO_HASH, 0), Condemn(OTHER_HASH, 0))
        assert advance(marked, Collect(NO_HASH)).carried.condemned == (Condemn(OTHER_HASH, 0),)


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

    def test_a_roster_that_the_commit_does_not_name_is_ignored(self, first):
        _, signed = roster_change(first)
        assert trust.advance(first, commit_after(first, NOTE), signed).roster == ROSTER

    def test_only_the_owner_may_commit_it(self, first):
        assert trust.advance(first, *roster_change(first, signer=OWNER))
        with refused("changes the roster, which only the owner may do"):
            trust.advance(first, *roster_change(first, signer=MEMBER))


def check_pin_before(pin, states):
    """Check a pin against a log whose last commit is a checkpoint, with the Merkle path that a prover would send."""

    def lookup(number):
        return states[number].pin.hash, states[number - 1].peaks if number else ()

    trust.check_pin(pin, states[-1], [states[-1].pin], tree_paths.path(pin.number, len(states), lookup))


class TestPin:
    def test_log_must_reach_the_pin(self, first):
        second = advance(first, NOTE)
        trust.check_pin(second.pin, first, [first.pin, second.pin], ())
        with refused("ends at commit 0, but commit 1 was seen before", RolledBack):
            trust.check_pin(second.pin, first, [first.pin], ())

    def test_a_pin_at_the_checkpoint_needs_no_path(self, first):
        second = checkpoint_after(first)
        trust.check_pin(second.pin, second, [second.pin, advance(second, NOTE).pin], ())
        with refused("a different history", RolledBack):
            trust.check_pin(checkpoint_after(first, NOTE).pin, second, [second.pin], ())

    def test_fork_after_the_checkpoint_is_refused(self, first):
        heads = [first.pin, advance(first, NOTE).pin]
        trust.check_pin(heads[1], first, heads, ())
        with refused("a different history from the one seen before", RolledBack):
            trust.check_pin(advance(first, Note("fork")).pin, first, heads, ())

    def test_fork_before_the_checkpoint_is_refused(self, first):
        second = advance(first, NOTE)
        states = [first, second, checkpoint_after(second)]
        check_pin_before(second.pin, states)
        with refused("a different history from the one seen before", RolledBack):
            check_pin_before(advance(first, Note("fork")).pin, states)

    def test_checkpoint_may_not_return_to_an_older_roster(self, first):
        pinned = trust.advance(first, *roster_change(first))
        check_pin_before(pinned.pin, [first, pinned, begin_at(2, pinned.peaks, pinned.roster, MEMBER)])
        with refused("under a roster that is not in force"):
            check_pin_before(pinned.pin, [first, pinned, begin_at(2, pinned.peaks, ROSTER, MEMBER)])

    def test_another_roster_must_have_a_higher_serial(self, first):
        pinned = advance(first, NOTE)
        other = structs.replace(ROSTER, since=2, peaks=pinned.peaks)
        check_pin_before(pinned.pin, [first, pinned, begin_at(2, pinned.peaks, structs.replace(other, serial=1))])
        with refused("under a roster that is not in force"):
            check_pin_before(pinned.pin, [first, pinned, begin_at(2, pinned.peaks, other)])

    def test_newer_roster_must_have_been_signed_in_the_pinned_history(self, first):
        pinned = advance(first, NOTE)
        fork = advance(first, Note("fork"))
        check_pin_before(pinned.pin, [first, pinned, trust.advance(pinned, *roster_change(pinned))])
        with refused("under a roster that is not in force"):
            from_fork = trust.advance(pinned, *roster_change(pinned, peaks=fork.peaks))
            check_pin_before(pinned.pin, [first, pinned, from_fork])
