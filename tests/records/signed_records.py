"""Rosters and commits built from keys, without a store or a writer, so that a case can break exactly one rule."""

import pytest
from msgspec import structs

from pdpstore.errors import RecordsDamaged
from pdpstore.records import mountain_range, signatures, trust
from pdpstore.records.codec import NO_HASH, encode, hashed
from pdpstore.records.commits import (
    Checkpoint,
    Header,
    Note,
    PublicCommit,
    RosterName,
    public_hash,
)
from pdpstore.records.merkle_tree import EMPTY
from pdpstore.records.roster import Delegation, Member, PublicBasis, Roster, SignedRoster, TagKey
from pdpstore.records.signatures import NODES, OWNER, Signature
from pdpstore.records.signing_key import SigningKey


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
