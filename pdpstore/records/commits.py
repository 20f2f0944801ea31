"""The modification log: commits, and the changes that they carry."""

from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta

from pdpstore.records.codec import Count, Fields, Hash, Id, Index, Key, Peaks, Seconds, Text, encode, hashed
from pdpstore.records.entries import Entry, Listing, SignedWrite
from pdpstore.records.merkle_tree import Summary
from pdpstore.records.signatures import Signature

MAX_CHANGES = 8192
MAX_CLAIMS = 8192
MAX_COMMIT_BYTES = 64 << 20

How = Literal["put", "adopt", "copy", "edit", "restore", "retag", "repair", "accept"]

# Writes of these kinds make only fresh segments, so they cannot keep an older block's name alive.
FRESH: frozenset[How] = frozenset({"put", "adopt"})


class Span(Fields, frozen=True):
    """An edit: at this offset, so many bytes went and so many came."""

    at: Count
    removed: Count
    added: Count


class Put(Fields, frozen=True, tag=0):
    """Sets a key's entry."""

    key: Key
    entry: Entry
    how: How = "put"
    span: Span | None = None
    rolled_forward: SignedWrite | None = None
    """The writer's own signed record, when another commits it."""


class Listed(Fields, frozen=True, tag=1):
    """A Put, as an auditor sees it."""

    listing: Listing
    how: How

    @property
    def key(self) -> bytes:
        return self.listing.key


class Remove(Fields, frozen=True, tag=2):
    """Retires a key's entry."""

    key: Key
    how: Literal["delete", "accept", "expire"] = "delete"


class Supersede(Fields, frozen=True, tag=3):
    """Spends a record whose bytes the store did not keep."""

    key: Key
    attempt: Id


class Claim(Fields, frozen=True, tag=4):
    """Announces a delete or an edit. It stands until released, whatever else is written to the key."""

    key: Key
    id: Id
    purpose: Literal["delete", "edit"]
    deadline: Seconds


class Release(Fields, frozen=True, tag=5):
    """Ends a claim."""

    key: Key
    id: Id


class Move(Fields, frozen=True, tag=6):
    """From now on this key's blocks are audited under its heir."""

    tag_key: Index


class Condemn(Fields, frozen=True, tag=7):
    """No later commit may use the names listed in this blob; they may be deleted from `after`."""

    names: Hash
    after: Seconds


class Collect(Fields, frozen=True, tag=8):
    """Records that gc has deleted the files of a `Condemn`."""

    names: Hash


class Note(Fields, frozen=True, tag=9):
    """A remark in the log, such as a heartbeat. It changes nothing."""

    text: Text


KeyChange = Remove | Supersede | Claim | Release
VaultChange = Move | Condemn | Collect | Note
Change = Put | KeyChange | VaultChange
PublicChange = Listed | KeyChange | VaultChange


class Body(Fields, frozen=True):
    """The changes of one commit, with the entries that auditors do not see."""

    changes: Annotated[tuple[Change, ...], Meta(max_length=MAX_CHANGES)]


class Checkpoint(Fields, frozen=True):
    """The whole state after a commit, so that nobody needs the commits before it."""

    catalogue: Summary
    page: Hash | None
    claims: Annotated[tuple[Claim, ...], Meta(max_length=MAX_CLAIMS)] = ()
    moved: Annotated[tuple[Index, ...], Meta(max_length=1 << 15)] = ()
    condemned: Annotated[tuple[Condemn, ...], Meta(max_length=1024)] = ()


class RosterName(Fields, frozen=True):
    """Identifies one roster, and the commit that brought it into force."""

    serial: Count
    since: Count
    hash: Hash


class Header(Fields, frozen=True):
    """The signed part of a commit."""

    number: Count
    previous: Hash
    history: Hash
    """The Merkle root of all earlier commits."""
    time: Seconds
    roster: RosterName
    base: Count
    """The newest commit that has a checkpoint: this one or an earlier one."""
    checkpoint: Checkpoint | None
    public_changes: Hash
    body: Hash

    @property
    def hash(self) -> bytes:
        return hashed(b"commit", encode(self))


class Commit(Fields, frozen=True):
    """One file of the log."""

    header: Header
    signature: Signature
    peaks: Peaks
    body: Annotated[bytes, Meta(max_length=MAX_COMMIT_BYTES)]


class PublicCommit(Fields, frozen=True):
    """A commit as an auditor sees it."""

    header: Header
    signature: Signature
    changes: Annotated[tuple[PublicChange, ...], Meta(max_length=MAX_CHANGES)]


class Pin(Fields, frozen=True):
    """The newest head that someone has verified."""

    number: Count
    hash: Hash
    roster: RosterName

    def __str__(self) -> str:
        return f"{self.number}:{self.hash.hex()}"


def made_public(changes: Sequence[Change]) -> tuple[PublicChange, ...]:
    return tuple(Listed(c.entry.listing(c.key), c.how) if isinstance(c, Put) else c for c in changes)


def public_hash(changes: Sequence[PublicChange]) -> bytes:
    return hashed(b"changes", encode(changes))


def body_hash(body: bytes) -> bytes:
    return hashed(b"body", body)


def keys_of(changes: Sequence[Change | PublicChange]) -> frozenset[bytes]:
    return frozenset(change.key for change in changes if not isinstance(change, VaultChange))
