"""A segment's table: one row of tag and digest for each block, at a fixed stride."""

from collections.abc import Sequence
from functools import lru_cache

from blake3 import blake3

from pdpstore.errors import RecordsDamaged
from pdpstore.records.codec import MAGIC, hashed
from pdpstore.records.entries import Extent

TAG = 48
DIGEST = 32
ROW = TAG + DIGEST


@lru_cache(maxsize=64)  # every block of an extent has the same key
def digest_key(salt: bytes) -> bytes:
    return hashed(b"digest key", salt)


def block_digest(key: bytes, block: bytes | memoryview) -> bytes:
    return blake3(block, key=key).digest()


class Table:
    """The tags and digests of one segment's blocks."""

    def __init__(self, rows: bytes) -> None:
        self.rows = rows

    @classmethod
    def of(cls, tags: Sequence[bytes], digests: Sequence[bytes]) -> "Table":
        return cls(b"".join(tag + digest for tag, digest in zip(tags, digests, strict=True)))

    @classmethod
    def verified(cls, file: bytes, extent: Extent) -> "Table":
        table = cls(file[len(MAGIC) :])
        sound = file.startswith(MAGIC) and len(table.rows) == extent.segment_blocks * ROW
        if not sound or table.commitment(extent.salt) != extent.table:
            raise RecordsDamaged(f"the tags of segment {extent.run.segment.hex()} are not the signed ones")
        return table

    def __len__(self) -> int:
        return len(self.rows) // ROW

    def tag(self, index: int) -> bytes:
        return self.rows[index * ROW : index * ROW + TAG]

    def digest(self, index: int) -> bytes:
        return self.rows[index * ROW + TAG : (index + 1) * ROW]

    def commitment(self, salt: bytes) -> bytes:
        """Tags and digests are hashed apart, so that data can be verified again after its table is lost."""
        if len(self) == 1:
            return self.rows
        tags = b"".join(map(self.tag, range(len(self))))
        return hashed(b"tags", salt + tags) + digests_hash(salt, [self.digest(i) for i in range(len(self))])

    def to_file(self) -> bytes:
        return MAGIC + self.rows


def digests_hash(salt: bytes, digests: Sequence[bytes]) -> bytes:
    return hashed(b"digests", salt + b"".join(digests))


def are_signed_digests(joined: bytes, extent: Extent) -> bool:
    """Whether these are all the digests of an extent's segment, which has more than one block."""
    return extent.table[32:] == digests_hash(extent.salt, [joined])
