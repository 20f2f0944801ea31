"""Some stores rewrite odd keys, and so write over another object. Each oddity is tried out before it is used."""

import secrets
from typing import NamedTuple
from weakref import WeakKeyDictionary

from pdpstore.errors import Error, LimitError, NotFound, Unavailable, UsageError, ignoring
from pdpstore.records.codec import MAGIC
from pdpstore.store import RECORDS, Store


class _Oddity(NamedTuple):
    description: str
    example: str


_EMPTY_SEGMENT = _Oddity("a leading or doubled slash", "a//b")
_DOT_SEGMENT = _Oddity("'.' or '..' between slashes", "a/./b/../c")
_BACKSLASH = _Oddity("a backslash", "a\\b")
_FILLED_MARKER = _Oddity("a final slash, unless the object is empty", "a/")

_tried: WeakKeyDictionary[Store, dict[_Oddity, bool]] = WeakKeyDictionary()


def check_spelling(store: Store, key: str, size: int = 0) -> None:
    """Raise `UsageError` unless the store would keep an object of this size at exactly this key."""
    if store.traits.local:
        return  # a folder knows its own limits
    segments = key.removesuffix("/").split("/")
    oddities = {
        _EMPTY_SEGMENT: "" in segments,
        _DOT_SEGMENT: "." in segments or ".." in segments,
        _BACKSLASH: "\\" in key,
        _FILLED_MARKER: key.endswith("/") and size > 0,
    }
    for oddity in filter(oddities.get, oddities):
        tried = _tried.setdefault(store, {})
        if oddity not in tried:
            try:
                tried[oddity] = _keeps(store, oddity.example)
            except LimitError as error:  # with the server's refusal as its cause, which a wrapped client raises
                raise LimitError(
                    f"{store.place} refuses keys with {oddity.description}, such as {key[:200]!r}: choose another key"
                ) from error.__cause__
        if not tried[oddity]:
            raise UsageError(
                f"{store.place} does not keep keys with {oddity.description} as they are, "
                f"so {key[:200]!r} could lose data: choose another key"
            )


def _keeps(store: Store, example: str) -> bool:
    folder = f"{RECORDS}probes/{secrets.token_hex(8)}/"
    try:
        store.write(folder + example, MAGIC)
    except Unavailable:
        store.write(folder + "plain", MAGIC)  # if this works, it was the key that the store refused
        store.delete(folder + "plain")
        return False
    try:
        with store.read(folder + example) as reading:
            content = reading.read(len(MAGIC))
        return content == MAGIC and [info.key for info in store.list(folder, 2)] == [folder + example]
    except NotFound:
        return False
    finally:
        with ignoring(Error):
            store.delete(folder + example)
