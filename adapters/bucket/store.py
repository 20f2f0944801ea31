"""A bucket, or a prefix in one, as a store. `s3` and `minio` supply the SDK."""

import builtins
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from pdpstore.errors import AlreadyExists, Denied, LimitError, NoCreateIfAbsent, UsageError, ignoring
from pdpstore.store import Bytes, ObjectInfo, Reading, Traits, Upload, metadata_size

from .client import Bucket, Fault
from .descriptions import description_of
from .download import BucketReading, head
from .lifecycle import lifecycle_actions
from .listing import list_bucket, list_from, list_versions
from .responses import info_of
from .upload import MAX_PARTS, BucketUpload
from .urls import endpoint_in, is_listening

MAX_KEY_BYTES = 1024
METADATA_ROOM = 2048

_HEADER_NAME = re.compile(r"[0-9A-Za-z!#$%&'*+.^_`|~-]+")
_HEADER_VALUE = re.compile(r"[\t -~]*")


class BucketStore:
    """A bucket, or a prefix in one, as a `Store`."""

    traits = Traits(metadata_room=METADATA_ROOM, local=False)

    def __init__(self, bucket: Bucket) -> None:
        self.bucket = bucket
        self.place = bucket.place
        self.address = bucket.address
        if bucket.root and (reason := self._objection("")):
            raise UsageError(f"The prefix of {self.place[:200]!r} cannot be used: {reason}. Choose another.")

    @property
    def client(self) -> Any:
        """The SDK's client, for this process."""
        return self.bucket.sdk.client

    def endpoints_for(self, address: str) -> Iterator[str]:
        """Where to look for this place at another address. Credentials for AWS and for other servers stay apart."""
        site = None if self.bucket.on_aws else endpoint_in(address, self.place)
        schemes = ("http", "https") if self.bucket.sdk.endpoint.startswith("http:") else ("https",)
        return filter(is_listening, (f"{scheme}://{site}" for scheme in schemes if site))

    def _objection(self, key: str) -> str:
        name = self.bucket.root + key
        try:
            if len(name.encode()) > MAX_KEY_BYTES:
                return f"the object's whole name is longer than {MAX_KEY_BYTES} bytes"
        except UnicodeEncodeError:
            return "it is not valid UTF-8"
        return self.bucket.sdk.objection(name)

    def check_key(self, key: str) -> None:
        if reason := self._objection(key) if key else "it is empty":
            raise UsageError(f"{self.place} cannot hold the key {key[:200]!r}: {reason}. Choose another key.")

    def stat(self, key: str, version: str = "") -> ObjectInfo:
        self.check_key(key)
        with self.bucket.translating(key):
            try:
                return info_of(key, head(self.bucket, key, version))
            except Fault as fault:
                if fault.status == 400 and (listed := self._as_listed(key, version)):
                    return listed
                raise

    def _as_listed(self, key: str, version: str) -> ObjectInfo | None:
        """A HEAD of an object under a customer's key is refused without that key, but listings describe it."""
        current = next((info for info in self.list(key, 1) if info.key == key), None)
        with ignoring(Denied):
            for info in self.versions(key):
                if info.version == version if version else current and current.etag == info.etag:
                    return info
        return None if version else current

    def configure(self, settings: Mapping[str, str]) -> None:
        self.bucket.settings = settings

    def lifecycle_actions(self, prefix: str) -> Sequence[str]:
        return lifecycle_actions(self.bucket, prefix)

    def part_sizes(self, info: ObjectInfo) -> Sequence[int]:
        sizes: builtins.list[int] = []
        with ignoring(Fault, ValueError):
            while sum(sizes) < info.size and len(sizes) < MAX_PARTS:
                part = head(self.bucket, info.key, PartNumber=len(sizes) + 1, IfMatch=f'"{info.etag}"')
                sizes.append(part["ContentLength"])
                if sum(sizes) == info.size and int(part.get("PartsCount", 0)) == len(sizes):
                    return sizes
        return []

    def read(self, key: str, start: int = 0, end: int | None = None, version: str = "") -> Reading:
        self.check_key(key)
        if start < 0:
            raise UsageError(f"A read of {key!r} cannot start at byte {start}. Count from 0.")
        return BucketReading(self.bucket, key, start, end, version)

    def write(
        self, key: str, data: Bytes, metadata: Mapping[str, str] | None = None, *, if_absent: bool = False
    ) -> ObjectInfo:
        self.check_key(key)
        metadata = _checked_metadata(key, metadata or {})
        body = bytes(data)
        with self.bucket.translating(key):
            try:
                response = self.bucket.request(
                    "put_object", key, Body=body, Metadata=metadata, IfNoneMatch="*" if if_absent else None
                )
            except Fault as fault:
                if if_absent and fault.status == 412:
                    raise AlreadyExists(f"{key!r} already exists in {self.place}.") from None
                if if_absent and fault.unsupported:
                    raise NoCreateIfAbsent(
                        f"{self.place} cannot create an object only if it is absent (If-None-Match). "
                        "Use one writer at a time, or keep the records in another store."
                    ) from None
                raise
        return replace(info_of(key, response), size=len(body), metadata=metadata)

    def upload(self, key: str, size_hint: int = 0, like: ObjectInfo | None = None) -> Upload:
        self.check_key(key)
        return BucketUpload(self.bucket, key, size_hint, like)

    def description(self, key: str, version: str = "") -> Mapping[str, str]:
        self.check_key(key)
        with self.bucket.translating(key):
            return description_of(head(self.bucket, key, version))

    def upload_described(
        self, key: str, size_hint: int, description: Mapping[str, str], *, if_absent: bool = False
    ) -> Upload:
        self.check_key(key)
        return BucketUpload(self.bucket, key, size_hint, None, description, if_absent)

    def delete(self, key: str) -> None:
        self.check_key(key)
        with self.bucket.translating(key):
            try:
                self.bucket.request("delete_object", key)
            except Fault as fault:
                if fault.code != "NoSuchKey":
                    raise

    def list(self, prefix: str = "", limit: int | None = None) -> Iterator[ObjectInfo]:
        if self._objection(prefix + "x") and self._objection(prefix):  # then no key can begin with it
            return iter(())
        return list_bucket(self.bucket, prefix, limit)

    def list_from(self, prefix: str, start: str) -> Iterator[ObjectInfo]:
        return list_from(self.bucket, prefix, start)

    def versions(self, key: str) -> Iterator[ObjectInfo]:
        self.check_key(key)
        return list_versions(self.bucket, key)

    def lock(self, key: str) -> AbstractContextManager[object]:
        return nullcontext()


def _checked_metadata(key: str, metadata: Mapping[str, str]) -> dict[str, str]:
    for name, value in metadata.items():
        if not _HEADER_NAME.fullmatch(name) or not _HEADER_VALUE.fullmatch(value):
            raise UsageError(f"The metadata {name[:100]!r} of {key!r} cannot go in a header. Use printable ASCII.")
    # Many stores take more, but then the object could not be copied to one that does not.
    if metadata_size(metadata) > METADATA_ROOM:
        raise LimitError(f"The metadata of {key!r} is over S3's limit of {METADATA_ROOM} bytes. Shorten it.")
    return {name.lower(): value for name, value in metadata.items()}
