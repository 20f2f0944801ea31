"""The Store protocol: all that pdpstore asks of a folder, a bucket or a third party's back end.

Keys are relative to the store's root and are kept exactly. A store raises only pdpstore's errors: `NotFound`,
`AlreadyExists`, `Denied`, `Archived`, `Unavailable` (after its own retries), `Unreadable` for a media error, and
`UsageError` for a key that it cannot hold or a bucket that is not there. Stores are safe under threads.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

Bytes = bytes | bytearray | memoryview

RECORDS = ".pdpstore/"
METADATA_PREFIX = "x-amz-meta-"
METADATA_NAME = "pdpstore"
"""The user metadata in which an object carries its signed record."""


give_up_at: ContextVar[float] = ContextVar("pdpstore_give_up_at", default=math.inf)
"""The `time.monotonic()` after which a store should not retry a failed request, because a time budget is spent."""


@contextmanager
def without_retries() -> Iterator[None]:
    """For a request that the caller can do without. A throttled store would otherwise hold it up for minutes."""
    token = give_up_at.set(0)
    try:
        yield
    finally:
        give_up_at.reset(token)


def metadata_size(metadata: Mapping[str, str]) -> int:
    """By the strictest count: S3 leaves the headers' common prefix out of its limit, but MinIO does not."""
    return sum(len(f"{METADATA_PREFIX}{name}{value}") for name, value in metadata.items())


@dataclass(frozen=True, slots=True)
class Traits:
    """What a kind of store can do."""

    metadata_room: int
    """Bytes of user metadata, by `metadata_size`, that an object can carry; 0 where there is none."""
    local: bool
    """Requests cost next to nothing, `lock` excludes other processes, and a listing is not paged."""


@dataclass(frozen=True, slots=True)
class ObjectInfo:
    """The host's word on an object: hints, never evidence."""

    key: str
    size: int
    etag: str = ""
    """Without quotes. Changes whenever the object is written."""
    modified: float = 0.0
    version: str = ""
    """Empty where the store keeps no versions."""
    metadata: Mapping[str, str] = field(default_factory=dict)
    """User metadata under lower-case names. Listings leave it empty."""
    checksums: Mapping[str, str] = field(default_factory=dict)
    """In hex, by algorithm: "crc32", or "crc32-parts" for that of the parts' checksums. Only whole reads give them."""
    expires: float = 0.0
    """When the store's own expiry rule will remove the object; 0 for never or unknown."""
    archived: bool = False
    unreadable: str = ""
    """In listings: why this entry is no object, such as "symbolic link"."""
    stamp: str = ""
    """Where the ETag also changes when a file is merely copied back: what changes only when it is edited."""
    storage_class: str = ""
    """As S3 names it. Empty for the standard class."""


class Reading(AbstractContextManager["Reading", None], Protocol):
    """An open read. `info.size` is the size of the whole object, whatever range was asked for."""

    @property
    def info(self) -> ObjectInfo: ...

    def read(self, size: int, /) -> bytes:
        """Exactly `size` bytes, or fewer at the end of the range. A body cut short is `Unavailable`."""


class Upload(Protocol):
    """An object put together from front to back in bounded memory. Nothing shows until `complete`."""

    def write(self, data: Bytes, /) -> None:
        """Append bytes. The caller does not change them until the upload is complete."""

    def copy(self, source: ObjectInfo, start: int, end: int) -> None:
        """Append a range of another object of this store, moving as little as can be through the client."""

    def flush(self) -> None:
        """End the input and send what is left, so that `complete` is one short step."""

    def complete(self) -> ObjectInfo: ...

    def abort(self) -> None:
        """Drop what was sent. Never raises, and does nothing after `complete`."""


class Store(Protocol):
    """A folder, a bucket or a prefix in which objects and records are kept."""

    @property
    def place(self) -> str:
        """The root in its canonical spelling: an absolute path, or a URL without a final slash."""

    @property
    def address(self) -> str:
        """What tells this root from every other, endpoint included. The same through any SDK."""

    @property
    def traits(self) -> Traits: ...

    def check_key(self, key: str) -> None:
        """Raise `UsageError` for a key that this kind of store can never hold as it is."""

    def stat(self, key: str, version: str = "") -> ObjectInfo: ...

    def read(self, key: str, start: int = 0, end: int | None = None, version: str = "") -> Reading:
        """Open bytes `start` to `end`, the end excluded. What lies past the object's end reads as nothing."""

    def write(
        self, key: str, data: Bytes, metadata: Mapping[str, str] | None = None, *, if_absent: bool = False
    ) -> ObjectInfo:
        """Store a whole object, atomically and durably, in one request.

        With `if_absent`, raise `AlreadyExists` if the key is taken, even by a retry's own first attempt.
        """

    def upload(self, key: str, size_hint: int = 0, like: ObjectInfo | None = None) -> Upload:
        """Begin an object of any size, with the user metadata and headers of the object `like`."""

    def delete(self, key: str) -> None:
        """Remove an object. One that is not there is no error."""

    def list(self, prefix: str = "", limit: int | None = None) -> Iterator[ObjectInfo]:
        """Every object under a prefix, in any order and in flat memory. Those under `RECORDS` show only
        when the prefix lies there.

        With `limit`, and no slash after the prefix in any key: the first `limit` keys, in order.
        """

    def versions(self, key: str) -> Iterator[ObjectInfo]:
        """The stored versions of one key, newest first, without delete markers; none where there are none."""

    def lock(self, key: str) -> AbstractContextManager[object]:
        """Keep other processes from writing this key, where `traits.local`; elsewhere do nothing."""


@runtime_checkable
class WritesMany(Protocol):
    """A store in which many small objects can share the cost of being made durable."""

    def write_many(self, items: Sequence[tuple[str, bytes]]) -> Sequence[ObjectInfo]:
        """Store each object atomically. All are durable on return. The keys have passed `check_key`."""

    def delete_leftovers(self, keys: Sequence[str]) -> None:
        """Remove objects that do no harm if a power failure brings them back."""


@runtime_checkable
class ListsInOrder(Protocol):
    """A store whose listing can begin at a key, so that a long one can be made in parts."""

    def list_from(self, prefix: str, start: str) -> Iterator[ObjectInfo]:
        """As `list`, from the key `start` on. A store that orders keys oddly may leave some out."""


@runtime_checkable
class Renames(Protocol):
    """A store that can give an object another key without copying it. Others are asked to copy and delete."""

    def rename(self, source: ObjectInfo, key: str) -> ObjectInfo:
        """Replace `key` atomically and durably. Raise `Contested` if the source no longer has that ETag."""


@runtime_checkable
class S3Like(Protocol):
    """What a bucket can tell beyond `Store`."""

    def configure(self, settings: Mapping[str, str]) -> None:
        """Send these parameters, named as in boto3, with every request that takes them."""

    def lifecycle_actions(self, prefix: str) -> Sequence[str]:
        """What the bucket's rules will do to objects under a prefix, such as "delete them after 30 days"."""

    def part_sizes(self, info: ObjectInfo) -> Sequence[int]:
        """Of an object that was uploaded in parts; empty if the store does not give them."""


Opener = Callable[..., Store]
"""What an entry point in the group `pdpstore.adapters`, named after its URL scheme, gives:
`open_store(place, *, client=None, endpoint_url=None, profile=None)`. It makes no request."""
