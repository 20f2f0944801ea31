"""Naming a store that keeps a request's `aws-chunked` framing as if it were data."""

import re

from pdpstore.errors import Error, IntegrityError, ignoring
from pdpstore.store import ObjectInfo, Store

_FIRST_LINE = re.compile(rb"([0-9a-fA-F]{1,16})(;chunk-signature=[0-9a-f]{64})?\r\n")
_FIRST_LINE_AT_MOST = 128


def kept_framing(store: Store, info: ObjectInfo, size: int) -> IntegrityError | None:
    """The error for an object that is longer than the `size` bytes written, if framing is the cause."""
    if info.size <= size:
        return None
    with ignoring(Error), store.read(info.key, 0, _FIRST_LINE_AT_MOST, info.version) as reading:
        match = _FIRST_LINE.match(reading.read(_FIRST_LINE_AT_MOST))
        if match and int(match[1], 16) <= size:
            return IntegrityError(
                f"the store kept the aws-chunked framing of {info.key!r} as if it were data: set "
                "AWS_REQUEST_CHECKSUM_CALCULATION=when_required for the writer, and write the object again",
                info.key,
                [(0, info.size)],
            )
    return None
