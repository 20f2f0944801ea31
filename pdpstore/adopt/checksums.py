"""What can show, as an object is read for tagging, that its bytes are not the ones that were once stored."""

import hashlib
import zlib
from collections.abc import Iterator

from pdpstore.errors import IntegrityError, RecordsDamaged
from pdpstore.log.record_files import RecordFiles
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.tag_tables import block_digest, digest_key, digests_hash
from pdpstore.store import ObjectInfo, Reading

BY_NAME = "restore it, or take it as it is with `pdpstore accept VAULT/key`"


class Checksum:
    """The store's own checksum of a whole object, computed again. One is enough, and MD5 is the least sure."""

    def __init__(self, info: ObjectInfo) -> None:
        self.name = next((name for name in ("crc32", "sha256", "sha1", "md5") if name in info.checksums), "")
        self._info = info
        self._crc = 0
        self._hash = hashlib.new(self.name, usedforsecurity=False) if self.name not in ("", "crc32") else None

    def checked(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Raises after the last chunk, unless they match."""
        for chunk in chunks:
            if self._hash:
                self._hash.update(chunk)
            elif self.name:
                self._crc = zlib.crc32(chunk, self._crc)
            yield chunk
        found = self._hash.hexdigest() if self._hash else f"{self._crc:08x}"
        if self.name and found != self._info.checksums[self.name]:
            key = self._info.key
            raise IntegrityError(f"{key!r} does not match the store's own {self.name} checksum of it: {BY_NAME}")


def check_size(info: ObjectInfo, etag: str, size: int) -> None:
    """One write has one size, so a read that differs from the listing has lost bytes or gained them."""
    if etag and info.etag == etag and info.size != size:
        raise IntegrityError(f"the store lists {size:,} bytes for {info.key!r}, but has {info.size:,}: {BY_NAME}")


def signed_blocks(record_files: RecordFiles, entry: Entry, reading: Reading, block_size: int) -> Iterator[bytes]:
    """The blocks of an object whose tags are lost. Raises, by its end, unless they are the ones that were signed."""
    key = reading.info.key
    other = IntegrityError(f"the tags of {key!r} are lost, and its bytes are not the signed ones either: {BY_NAME}")
    if reading.info.size != entry.size:
        raise other
    try:
        for extent in record_files.extents(entry):
            keyed = digest_key(extent.salt)
            digests = list[bytes]()
            for number in range(extent.run.blocks):
                block = reading.read(extent.run.block_length(number, block_size))
                digests.append(block_digest(keyed, block))
                yield block
            if not _are_signed(record_files, extent, digests):
                raise other
    except RecordsDamaged:
        raise RecordsDamaged(f"too many records of {key!r} are lost to tell if it is sound: {BY_NAME}") from None


def _are_signed(record_files: RecordFiles, extent: Extent, digests: list[bytes]) -> bool:
    if extent.segment_blocks == len(digests) > 1:
        return extent.table.endswith(digests_hash(extent.salt, digests))
    table = record_files.table(extent)  # an edit kept only a part of the segment, or the entry holds its one row
    return digests == [table.digest(extent.run.first + number) for number in range(len(digests))]
