"""A commit as it is stored, with the entries that auditors do not see."""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta

from pdpstore.records.codec import Count, Fields, Key, Peaks, hashed
from pdpstore.records.commits import MAX_CHANGES, Header, How, KeyChange, Listed, PublicChange, VaultChange
from pdpstore.records.entries import Entry, SignedWrite
from pdpstore.records.signatures import Signature

MAX_COMMIT_BYTES = 64 << 20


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


Change = Put | KeyChange | VaultChange


class Body(Fields, frozen=True):
    """The changes of one commit, with the entries that auditors do not see."""

    changes: Annotated[tuple[Change, ...], Meta(max_length=MAX_CHANGES)]


class Commit(Fields, frozen=True):
    """One file of the log."""

    header: Header
    signature: Signature
    peaks: Peaks
    body: Annotated[bytes, Meta(max_length=MAX_COMMIT_BYTES)]


def made_public(changes: Sequence[Change]) -> tuple[PublicChange, ...]:
    return tuple(Listed(c.entry.listing(c.key), c.how) if isinstance(c, Put) else c for c in changes)


def body_hash(body: bytes) -> bytes:
    return hashed(b"body", body)


def keys_of(changes: Sequence[Change | PublicChange]) -> frozenset[bytes]:
    return frozenset(change.key for change in changes if not isinstance(change, VaultChange))
