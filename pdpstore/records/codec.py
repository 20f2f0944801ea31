"""How records become bytes, and bytes become hashes."""

from collections.abc import Hashable
from functools import cache
from typing import Annotated, Any, TypeVar, cast

import msgspec
from blake3 import blake3
from msgspec import Meta

from pdpstore.errors import LimitError, RecordsDamaged, UsageError

FORMAT = 1
MAGIC = b"PDP" + bytes([FORMAT])
MAX_KEY_BYTES = 4096

Hash = Annotated[bytes, Meta(min_length=32, max_length=32)]
Id = Annotated[bytes, Meta(min_length=16, max_length=16)]
Peaks = Annotated[tuple[Hash, ...], Meta(max_length=64)]
Key = Annotated[bytes, Meta(min_length=1, max_length=MAX_KEY_BYTES)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Index = Annotated[int, Meta(ge=0, lt=2**31)]
Seconds = Annotated[int, Meta(ge=0, lt=2**37)]
Text = Annotated[str, Meta(max_length=2048)]

NO_HASH = bytes(32)

T = TypeVar("T")


class Fields(msgspec.Struct, array_like=True, frozen=True, forbid_unknown_fields=True, gc=False):
    """Encoded as a MessagePack array of its fields, in order."""


encode = msgspec.msgpack.Encoder().encode


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)


def decode(data: bytes | memoryview, kind: type[T], what: str) -> T:
    try:
        value: T = _decoder(cast(Hashable, kind)).decode(data)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise RecordsDamaged(f"{what} is malformed: {error}") from None
    return value


def to_file(value: object) -> bytes:
    return MAGIC + encode(value)


def from_file(data: bytes, kind: type[T], what: str) -> T:
    if not data.startswith(MAGIC):
        raise RecordsDamaged(f"{what} is not a record of format {FORMAT}")
    return decode(memoryview(data)[len(MAGIC) :], kind, what)


def refuse_newer_format(data: bytes, what: str) -> None:
    if data[:3] == MAGIC[:3] and data[3:4] > MAGIC[3:]:
        raise UsageError(f"{what} has format {data[3]}, and this pdpstore knows only format {FORMAT}: upgrade pdpstore")


def labelled(label: bytes, data: bytes) -> bytes:
    return b"pdpstore/1/" + label + b"\0" + data


def hashed(label: bytes, data: bytes) -> bytes:
    return blake3(labelled(label, data)).digest()


def key_bytes(key: str) -> bytes:
    """Keys are never normalised. Surrogate escapes carry file names that are not UTF-8."""
    if not isinstance(key, str):
        raise UsageError(f"a key is a str, not {type(key).__name__}")
    try:
        raw = key.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        raise UsageError(f"the key {key!r} is not valid Unicode") from None
    if len(raw) > MAX_KEY_BYTES:
        raise LimitError(f"a key has at most {MAX_KEY_BYTES} bytes, and {key[:40]!r}... has {len(raw)}")
    return raw


def key_text(key: bytes) -> str:
    return key.decode("utf-8", "surrogateescape")
