"""What can show, as an object is read for tagging, that its bytes are not the ones that were once stored."""

import hashlib
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Protocol

from pdpstore.errors import IntegrityError, RecordsDamaged
from pdpstore.log.record_files import RecordFiles
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.tag_tables import block_digest, digest_key, digests_hash
from pdpstore.store import ObjectInfo, Reading, S3Like, Store

_CRC_MODELS = {"crc32": "CRC32", "crc32c": "CRC32C", "crc64nvme": "CRC64-NVME"}
_ALGORITHMS = (*_CRC_MODELS, "md5", "sha1", "sha256", "sha512")
BY_NAME = "restore it, or accept its current bytes with `pdpstore accept VAULT/key`"


class _Hash(Protocol):
    def update(self, data: bytes | memoryview, /) -> None: ...

    def digest(self) -> bytes: ...


class _Crc:
    """A CRC, with hashlib's methods."""

    def __init__(self, name: str) -> None:
        import anycrc

        self._model = anycrc.Model(_CRC_MODELS[name])
        self._bytes = 8 if "64" in name else 4
        self._value: int = self._model.calc(b"")

    def update(self, data: bytes | memoryview) -> None:
        self._value = self._model.calc(data, self._value) if data else self._value

    def digest(self) -> bytes:
        return self._value.to_bytes(self._bytes)


def _new(name: str) -> _Hash:
    return _Crc(name) if name.startswith("crc") else hashlib.new(name, usedforsecurity=False)


class _Composite:
    """The checksum of the checksums of an object's parts."""

    def __init__(self, name: str, sizes: Sequence[int]) -> None:
        self._name = name
        self._left = deque(sizes)
        self._whole = _new(name)
        self._part = _new(name)

    def update(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while self._left and (rest or not self._left[0]):
            taken = rest[: self._left[0]]
            rest = rest[len(taken) :]
            self._part.update(taken)
            self._left[0] -= len(taken)
            if not self._left[0]:
                self._left.popleft()
                self._whole.update(self._part.digest())
                self._part = _new(self._name)

    def digest(self) -> bytes:
        return self._whole.digest()


class Checksum:
    """The store's own checksums of an object, computed again. An ETag may only look like an MD5, so it comes last."""

    def __init__(self, store: Store, info: ObjectInfo) -> None:
        self._info = info
        self._hashes: dict[str, _Hash] = {}
        for name in sorted(info.checksums, key=lambda name: name == "md5"):
            algorithm, _, of_parts = name.partition("-")
            if algorithm not in _ALGORITHMS or (name == "md5" and self._hashes):
                continue
            if not of_parts:
                self._hashes[name] = _new(name)
            elif isinstance(store, S3Like) and (sizes := store.part_sizes(info)):
                self._hashes[name] = _Composite(algorithm, sizes)
        self.name = next(iter(self._hashes), "")

    def checked(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Raises after the last chunk, unless they match."""
        for chunk in chunks:
            for one in self._hashes.values():
                one.update(chunk)
            yield chunk
        for name, one in self._hashes.items():
            if one.digest().hex() != self._info.checksums[name]:
                key = self._info.key
                raise IntegrityError(f"{key!r} does not match the store's own {name} checksum of it: {BY_NAME}")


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
