"""What the records say of one object, and the part of it that an auditor may see."""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta

from pdpstore.errors import RecordsDamaged
from pdpstore.records import merkle_tree
from pdpstore.records.codec import Count, Fields, Hash, Id, Index, Key, Seconds, Text, decode, encode, hashed
from pdpstore.records.merkle_tree import Summary
from pdpstore.records.signatures import Signature
from pdpstore.scheme.block_names import block_name

SEGMENT_BLOCKS = 1024
INLINE_EXTENTS = 8
MAX_EXTENTS = 1 << 17


class Run(Fields, frozen=True):
    """A leaf of the SMHT: `blocks` blocks of a segment, from block `first`, holding `size` bytes."""

    segment: Id
    basis: Index
    tag_key: Index
    first: Annotated[int, Meta(ge=0, lt=SEGMENT_BLOCKS)]
    blocks: Annotated[int, Meta(ge=1, le=SEGMENT_BLOCKS)]
    size: Annotated[int, Meta(ge=1, le=SEGMENT_BLOCKS << 20)]
    parity: bool = False
    """Parity blocks are audited, but are no part of the object's bytes."""
    spread_size: Annotated[int, Meta(ge=0, le=SEGMENT_BLOCKS << 20)] = 0
    """In a spread vault, the bytes of data in the whole segment, from which its stripes follow."""

    def block_length(self, block: int, block_size: int) -> int:
        """The length of this run's `block`-th block. Only the last may be short."""
        if not (self.blocks - 1) * block_size < self.size <= self.blocks * block_size:
            raise RecordsDamaged("an extent's bytes do not fit its count of blocks")
        return min(block_size, self.size - block * block_size)

    def block_name(self, vault: bytes, block: int, block_size: int) -> bytes:
        return block_name(vault, self.basis, self.segment, self.first + block, self.block_length(block, block_size))

    def summary(self) -> Summary:
        return Summary(hashed(b"extent", encode(self)), 1, self.blocks, 0 if self.parity else self.size)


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


class Listing(Fields, frozen=True):
    """A leaf of the catalogue, as an auditor sees it."""

    key: Key
    attempt: Id
    shape: Summary
    """The root of the object's SMHT."""
    seal: Hash
    """A salted hash of the whole entry."""

    def summary(self) -> Summary:
        return Summary(hashed(b"listing", encode(self)), 1, self.shape.blocks, self.shape.size)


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


class Intent(Fields, frozen=True):
    """What a writer signs before it stores an object."""

    listing: Listing
    replaces: Id | None
    """The attempt that the writer believed current."""
    deadline: Seconds


class SignedWrite(Fields, frozen=True):
    """A signed write, as it lies in the object's metadata or under `pending/`. The signature covers the key."""

    entry: Entry
    replaces: Id | None
    deadline: Seconds
    signature: Signature

    def intent(self, key: bytes) -> Intent:
        return Intent(self.entry.listing(key), self.replaces, self.deadline)


def shape_of(runs: Sequence[Run]) -> Summary:
    return merkle_tree.summarize([run.summary() for run in runs])


def etag_mark(etag: str) -> bytes:
    return hashed(b"etag", etag.encode("utf-8", "replace"))[:8] if etag else b""


def parse_run(leaf: bytes) -> tuple[Run, Summary]:
    run = decode(leaf, Run, "an extent")
    return run, run.summary()


def parse_listing(leaf: bytes) -> tuple[Listing, Summary]:
    listing = decode(leaf, Listing, "a catalogue entry")
    return listing, listing.summary()
