"""The part of an object's record that an auditor sees: its size, and the names of its blocks."""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta

from pdpstore.errors import RecordsDamaged
from pdpstore.records import merkle_tree
from pdpstore.records.codec import Fields, Hash, Id, Index, Key, Seconds, decode, encode, hashed
from pdpstore.records.merkle_tree import Summary
from pdpstore.scheme.block_names import block_name

SEGMENT_BLOCKS = 1024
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


class Intent(Fields, frozen=True):
    """What a writer signs before it stores an object."""

    listing: Listing
    replaces: Id | None
    """The attempt that the writer believed current."""
    deadline: Seconds


def shape_of(runs: Sequence[Run]) -> Summary:
    return merkle_tree.summarize([run.summary() for run in runs])


def parse_run(leaf: bytes) -> tuple[Run, Summary]:
    run = decode(leaf, Run, "an extent")
    return run, run.summary()


def parse_listing(leaf: bytes) -> tuple[Listing, Summary]:
    listing = decode(leaf, Listing, "a catalogue entry")
    return listing, listing.summary()
