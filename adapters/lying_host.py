"""What a careless or dishonest provider does to a bucket, for users' own tests."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

from pdpstore.errors import UsageError
from pdpstore.store import RECORDS

from .bucket.boto3_sdk import open_store
from .bucket.store import BucketStore


class Saved(NamedTuple):
    """One object in a snapshot."""

    content: bytes
    metadata: Mapping[str, str]


Snapshot = Mapping[str, Saved]


class LyingHost:
    """The client may be wrapped or plain: these requests go past the wrapper."""

    def __init__(self, client: Any, bucket: str) -> None:
        self._store = cast(BucketStore, open_store(f"s3://{bucket}", client=client))

    def corrupt(self, key: str, at: int = 0) -> None:
        """Flip one bit of the byte at an offset. The object's size and user metadata stay."""
        content, metadata = self._read(key)
        if not -len(content) <= at < len(content):
            raise UsageError(f"{key!r} has {len(content):,} bytes, so there is none at {at:,}: choose another offset")
        flipped = bytearray(content)
        flipped[at] ^= 1
        self._write(key, Saved(bytes(flipped), metadata))

    def drop(self, key: str) -> None:
        """Lose an object."""
        self._store.stat(key)  # a mistyped key must fail the test, not pass for a loss
        self._store.delete(key)

    def snapshot(self) -> Snapshot:
        """Every object and record as it is now, for `roll_back`."""
        return {key: self._read(key) for key in self._keys()}

    def roll_back(self, snapshot: Snapshot, key: str | None = None) -> None:
        """Put one object back as it was; without a key, the whole bucket with its records."""
        for name in [key] if key is not None else {*self._keys(), *snapshot}:
            if name in snapshot:
                self._write(name, snapshot[name])
            else:
                self.drop(name)

    def _keys(self) -> list[str]:
        return [info.key for prefix in ("", RECORDS) for info in self._store.list(prefix)]

    def _read(self, key: str) -> Saved:
        with self._store.read(key) as reading:
            return Saved(reading.read(reading.info.size), reading.info.metadata)

    def _write(self, key: str, saved: Saved) -> None:
        """Past the store's own limit on metadata, which is stricter than what a bucket may hold."""
        bucket = self._store.bucket
        with bucket.translating(key):
            bucket.request("put_object", key, Body=saved.content, Metadata=dict(saved.metadata))
