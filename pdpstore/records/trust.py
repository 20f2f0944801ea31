"""The one place that decides which rosters, commits and pending records are believed.

Writers, readers, provers and auditors all come through here, holding only the owner's public key and a pin.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

from msgspec import Meta

from pdpstore.errors import IntegrityError, LogRolledBack, RecordsDamaged, RolledBack
from pdpstore.records import mountain_range, signatures
from pdpstore.records.codec import Fields, Index, decode, encode, hashed
from pdpstore.records.commits import (
    MAX_CLAIMS,
    Checkpoint,
    Claim,
    Collect,
    Condemn,
    Header,
    Listed,
    Move,
    Pin,
    PublicChange,
    PublicCommit,
    Release,
    Remove,
    RosterName,
    public_hash,
)
from pdpstore.records.listings import Intent, Listing, Run
from pdpstore.records.merkle_tree import Summary
from pdpstore.records.roster import MAX_NODES, Roster, SignedRoster
from pdpstore.records.signatures import GROUP, NODES, OWNER, Ed25519Signature, Signature

# Only guests, who cannot sign a checkpoint, ever come near these.
MAX_TAIL_COMMITS = 1024
MAX_TAIL_CHANGES = 16_384


class Quorum(Fields, frozen=True):
    """The value of a NODES signature: positions in the delegation, with those nodes' signatures."""

    votes: Annotated[tuple[tuple[Index, Ed25519Signature], ...], Meta(max_length=MAX_NODES)]


@dataclass(frozen=True)
class Carried:
    """What stays in force from commit to commit, beside the objects."""

    claims: Mapping[tuple[bytes, bytes], Claim]
    moved: frozenset[int]
    condemned: tuple[Condemn, ...]

    @classmethod
    def of(cls, checkpoint: Checkpoint) -> "Carried":
        return cls({(c.key, c.id): c for c in checkpoint.claims}, frozenset(checkpoint.moved), checkpoint.condemned)

    def after(self, changes: Sequence[PublicChange]) -> "Carried":
        claims = dict(self.claims)
        moved = self.moved
        condemned = self.condemned
        for change in changes:
            if isinstance(change, Claim):
                claims[change.key, change.id] = change
            elif isinstance(change, Release):
                claims.pop((change.key, change.id), None)
            elif isinstance(change, Move):
                moved |= {change.tag_key}
            elif isinstance(change, Condemn):
                condemned += (change,)
            elif isinstance(change, Collect):
                condemned = tuple(c for c in condemned if c.names != change.names)
        return Carried(claims, moved, condemned)

    def checkpoint(self, catalogue: Summary, page: bytes | None) -> Checkpoint:
        return Checkpoint(catalogue, page, tuple(self.claims.values()), tuple(sorted(self.moved)), self.condemned)


@dataclass(frozen=True)
class State:
    """A verified head. The vault is the checkpoint's catalogue, overlaid with `recent`."""

    owner: bytes
    head: Header
    peaks: tuple[bytes, ...]
    """The peaks after the head."""
    roster: Roster
    checkpoint: Checkpoint
    recent: Mapping[bytes, Listing | None]
    carried: Carried
    written: int
    """The time of the latest commit by a writer. Re-tagging nodes date theirs whenever the host shows them the log."""
    tail_changes: int = 0

    @cached_property
    def vault(self) -> bytes:
        return signatures.vault_id(self.owner)

    @cached_property
    def pin(self) -> Pin:
        return Pin(self.head.number, self.head.hash, self.head.roster)

    def claims_on(self, key: bytes, purpose: str) -> list[Claim]:
        return [c for c in self.carried.claims.values() if c.key == key and c.purpose == purpose]

    def tag_key_of(self, run: Run) -> int:
        """The key under which a run is audited now."""
        keys = self.roster.tag_keys
        if run.tag_key >= len(keys) or run.basis >= len(self.roster.bases):
            raise RecordsDamaged("an extent names a key that the roster does not have")
        heir = keys[run.tag_key].heir
        return heir if heir is not None and run.tag_key in self.carried.moved else run.tag_key


def roster_hash(signed: SignedRoster) -> bytes:
    return hashed(b"roster", signed.roster)


def open_roster(owner: bytes, signed: SignedRoster, name: RosterName) -> Roster:
    if roster_hash(signed) != name.hash:
        raise RecordsDamaged("the roster is not the one that the log names")
    message = signatures.message(b"roster", signatures.vault_id(owner), signed.roster)
    signatures.verify(owner, message, signed.signature, "the roster")
    roster = decode(signed.roster, Roster, "the roster")
    if (roster.serial, roster.since) != (name.serial, name.since) or roster.members[OWNER].signing_key != owner:
        raise RecordsDamaged("the roster is not the one that the log names")
    if not roster.is_consistent:
        raise RecordsDamaged("the roster names a key or a site that it does not have")
    return roster


def begin(owner: bytes, header: Header, signature: Signature, peaks: Sequence[bytes], signed: SignedRoster) -> State:
    """The state at a checkpoint. It is not yet known to descend from any pin."""
    what = f"commit {header.number}"
    roster = open_roster(owner, signed, header.roster)
    if header.checkpoint is None or header.base != header.number or roster.since > header.number:
        raise RecordsDamaged(f"{what} is not the checkpoint that later commits take it for")
    if header.history != mountain_range.root(peaks) or len(peaks) != header.number.bit_count():
        raise RecordsDamaged(f"{what} does not match its own history")
    check_writer(roster, commit_message(owner, header), signature, what)
    if signature.signer > OWNER and roster.members[signature.signer].guest:
        raise RecordsDamaged(f"{what} is a checkpoint signed by a guest")
    if roster.since == header.number and signature.signer != OWNER:
        raise RecordsDamaged(f"{what} changes the roster, which only the owner may do")
    after = mountain_range.extend(peaks, header.number, header.hash)
    return State(owner, header, after, roster, header.checkpoint, {}, Carried.of(header.checkpoint), header.time)


def advance(state: State, commit: PublicCommit, new_roster: SignedRoster | None = None) -> State:
    """The state one commit later. `new_roster` is needed only where the commit names another."""
    header = commit.header
    what = f"commit {commit.header.number}"
    if header.number != state.head.number + 1:
        raise RecordsDamaged(f"{what} was found where commit {state.head.number + 1} should")
    changed_roster = header.roster != state.head.roster
    if changed_roster and (header.roster.serial, header.roster.since) != (state.roster.serial + 1, header.number):
        raise RecordsDamaged(f"{what} was made under a roster that is not in force")
    if header.public_changes != public_hash(commit.changes):
        raise RecordsDamaged(f"{what} does not hold the changes that were signed")
    if changed_roster and new_roster is not None:
        later = begin(state.owner, header, commit.signature, state.peaks, new_roster)
    elif changed_roster:
        raise RecordsDamaged(f"the roster of {what} is missing")
    else:
        _check_commit_signer(state, commit, what)
        later = _apply(state, commit, what)
    if header.previous != state.pin.hash or header.history != mountain_range.root(state.peaks):
        raise RolledBack(f"{what} belongs to a different history from commit {state.head.number}")
    return later


def _apply(state: State, commit: PublicCommit, what: str) -> State:
    header = commit.header
    carried = state.carried.after(commit.changes)
    peaks = mountain_range.extend(state.peaks, header.number, header.hash)
    written = state.written if commit.signature.signer == NODES else header.time
    later = replace(state, head=header, peaks=peaks, carried=carried, written=written)
    if header.checkpoint is not None:
        if header.base != header.number or Carried.of(header.checkpoint) != carried:
            raise RecordsDamaged(f"the checkpoint of {what} does not follow from the log")
        return replace(later, checkpoint=header.checkpoint, recent={}, tail_changes=0)
    tail_changes = state.tail_changes + len(commit.changes)
    if header.base != state.head.base:
        raise RecordsDamaged(f"{what} names the wrong checkpoint")
    too_long = header.number - header.base > MAX_TAIL_COMMITS or tail_changes > MAX_TAIL_CHANGES
    if too_long or len(carried.claims) > MAX_CLAIMS:
        raise RecordsDamaged(f"{what} is too far past its checkpoint")
    return replace(later, recent={**state.recent, **listings_set_by(commit.changes)}, tail_changes=tail_changes)


def listings_set_by(changes: Sequence[PublicChange]) -> dict[bytes, Listing | None]:
    return {c.key: c.listing if isinstance(c, Listed) else None for c in changes if isinstance(c, Listed | Remove)}


def _check_descent(pin: Pin, base: State, siblings: Sequence[bytes]) -> None:
    """Refuse a checkpoint that does not continue the history of an earlier pin."""
    if not mountain_range.includes(base.peaks, base.head.number + 1, pin.number, pin.hash, siblings):
        raise LogRolledBack(f"the log has a different history from the one seen before, which had commit {pin}")
    roster = base.roster
    signed_after_pin = mountain_range.includes_earlier(roster.peaks, roster.since, pin.number, pin.hash, siblings)
    if base.head.roster != pin.roster and not (roster.serial > pin.roster.serial and signed_after_pin):
        raise RecordsDamaged(f"commit {base.head.number} was made under a roster that is not in force")


def check_pin(pin: Pin, base: State, heads: Sequence[Pin], siblings: Sequence[bytes]) -> None:
    """Refuse the verified `heads`, from the checkpoint `base` on, unless they descend from the pin."""
    first = base.head.number
    last = heads[-1].number
    if pin.number > last:
        raise LogRolledBack(f"the log ends at commit {last}, but commit {pin.number} was seen before")
    if pin.number < first:
        _check_descent(pin, base, siblings)
    elif heads[pin.number - first] != pin:
        raise LogRolledBack(f"the log has a different history from the one seen before, which had commit {pin}")


def check_intent(state: State, intent: Intent, signature: Signature) -> None:
    """Refuse a pending record unless a present writer signed it."""
    check_writer(state.roster, intent_message(state.vault, intent), signature, "a pending record")


def commit_message(owner: bytes, header: Header) -> bytes:
    return signatures.message(b"commit", signatures.vault_id(owner), header.hash)


def intent_message(vault: bytes, intent: Intent) -> bytes:
    return signatures.message(b"intent", vault, encode(intent))


def _check_commit_signer(state: State, commit: PublicCommit, what: str) -> None:
    signer = commit.signature.signer
    if signer == NODES:
        _check_delegated(state, commit, what)
        check_quorum(state.roster, commit, what)
        return
    check_writer(state.roster, commit_message(state.owner, commit.header), commit.signature, what)
    if signer != OWNER and any(isinstance(change, Move) for change in commit.changes):
        raise RecordsDamaged(f"{what} moves tags, which only the owner or its delegates may do")
    tends_records = commit.header.checkpoint or any(isinstance(c, Condemn | Collect) for c in commit.changes)
    if signer > OWNER and state.roster.members[signer].guest and tends_records:
        raise RecordsDamaged(f"{what} is signed by a guest, who may only change objects")


def check_writer(roster: Roster, message: bytes, signature: Signature, what: str) -> None:
    """Refuse a signature unless it is by someone who may write under this roster."""
    signer = signature.signer
    owner = roster.members[OWNER].signing_key
    if signer == GROUP and roster.group is not None:
        from pdpstore.scheme import group_signatures

        try:
            group_signatures.verify(roster.group.public, message, signature.value)
        except IntegrityError:
            raise RecordsDamaged(f"{what} has a wrong group signature") from None
    elif signer == OWNER:
        signatures.verify(owner, message, signature.value, what)
    elif OWNER < signer < len(roster.members) and not roster.members[signer].revoked:
        identity = roster.members[signer].signing_key
        signatures.verify_endorsed(identity, signatures.vault_id(owner), message, signature, what)
    else:
        raise RecordsDamaged(f"{what} is signed by someone who may not write here")


def _check_delegated(state: State, commit: PublicCommit, what: str) -> None:
    """Nodes have one commit to make, and no say afterwards."""
    if commit.header.checkpoint is not None or state.carried.after(commit.changes).moved == state.carried.moved:
        raise RecordsDamaged(f"{what} does something that the owner did not delegate")


def check_quorum(roster: Roster, commit: PublicCommit, what: str) -> None:
    """Refuse a NODES signature unless the commit only moves a delegated key, and enough of its nodes signed."""
    match commit.changes:
        case (Move(tag_key),) if tag_key < len(roster.tag_keys):
            delegation = roster.tag_keys[tag_key].delegation
        case _:
            delegation = None
    if delegation is None:
        raise RecordsDamaged(f"{what} does something that the owner did not delegate")
    votes = dict(decode(commit.signature.value, Quorum, what).votes)
    if len(votes) < delegation.threshold or max(votes) >= len(delegation.nodes):
        raise RecordsDamaged(f"{what} is signed by too few nodes")
    message = commit_message(roster.members[OWNER].signing_key, commit.header)
    for node, signature in votes.items():
        signatures.verify(delegation.nodes[node], message, signature, what)
