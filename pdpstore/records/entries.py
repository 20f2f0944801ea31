"""What the records say of one object. Auditors see only the part that is in `listings`."""

from typing import Annotated

from msgspec import Meta

from pdpstore.records.codec import Count, Fields, Hash, Id, Seconds, Text, encode, hashed
from pdpstore.records.listings import MAX_EXTENTS, SEGMENT_BLOCKS, Intent, Listing, Run, shape_of
from pdpstore.records.merkle_tree import Summary
from pdpstore.records.signatures import Signature

INLINE_EXTENTS = 8


class Extent(Fields, frozen=True):
    """A run, with what authenticates its segment's tags and digests."""

    run: Run
    segment_blocks: Annotated[int, Meta(ge=1, le=SEGMENT_BLOCKS)]
    salt: Id
    table: Annotated[bytes, Meta(min_length=64, max_length=80)]
    """The tag and digest of a one-block segment; otherwise the hashes of its tags and of its digests."""


Extents = Annotated[tuple[Extent, ...], Meta(max_length=MAX_EXTENTS)]


class StoredApart(Fields, frozen=True):
    """Stands in for a long list of extents."""

    page: Hash
    shape: Summary


class Entry(Fields, frozen=True):
    """One write of one object. Auditors never see it."""

    salt: Id
    seen: Count
    """The head that the writer had seen."""
    extents: Annotated[tuple[Extent, ...], Meta(max_length=INLINE_EXTENTS)]
    apart: StoredApart | None = None
    mark: Annotated[bytes, Meta(max_length=8)] = b""
    """A short hash of the ETag: a hint that the object has not been written since."""
    version: Text = ""
    expires: Seconds = 0
    """When the store said that its own rule would remove the object."""

    @property
    def attempt(self) -> bytes:
        return hashed(b"attempt", self.salt)[:16]

    @property
    def size(self) -> int:
        return self.apart.shape.size if self.apart else sum(e.run.size for e in self.extents if not e.run.parity)

    def listing(self, key: bytes) -> Listing:
        shape = self.apart.shape if self.apart else shape_of([extent.run for extent in self.extents])
        return Listing(key, self.attempt, shape, hashed(b"entry", encode(self)))


class SignedWrite(Fields, frozen=True):
    """A signed write, as it lies in the object's metadata or under `pending/`. The signature covers the key."""

    entry: Entry
    replaces: Id | None
    deadline: Seconds
    signature: Signature

    def intent(self, key: bytes) -> Intent:
        return Intent(self.entry.listing(key), self.replaces, self.deadline)


def etag_mark(etag: str) -> bytes:
    return hashed(b"etag", etag.encode("utf-8", "replace"))[:8] if etag else b""
