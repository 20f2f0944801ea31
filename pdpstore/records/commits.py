"""The modification log as everyone sees it: signed headers, and the changes that they carry."""

from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta

from pdpstore.records.codec import Count, Fields, Hash, Id, Index, Key, Seconds, Text, encode, hashed
from pdpstore.records.listings import Listing
from pdpstore.records.merkle_tree import Summary
from pdpstore.records.signatures import Signature

MAX_CHANGES = 8192
MAX_CLAIMS = 8192

How = Literal["put", "adopt", "copy", "edit", "restore", "retag", "repair", "accept"]

# Writes of these kinds make only fresh segments, so they cannot keep an older block's name alive.
FRESH: frozenset[How] = frozenset({"put", "adopt"})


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
PublicChange = Listed | KeyChange | VaultChange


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


def public_hash(changes: Sequence[PublicChange]) -> bytes:
    return hashed(b"changes", encode(changes))
