"""S3's storage classes, and AWS's list prices in us-east-1 for reading from them."""

from collections.abc import Iterable
from typing import NamedTuple

from pdpstore.errors import UsageError
from pdpstore.store import ObjectInfo

GIB = 2**30
_EGRESS_TIERS = ((10 * 1024, 0.09), (40 * 1024, 0.085), (100 * 1024, 0.07), (float("inf"), 0.05))
"""GiB in each tier of a month, and dollars for each."""


class StorageClass(NamedTuple):
    """What reading costs in one class."""

    dollars_a_thousand_gets: float = 0.0004
    dollars_a_gib_read: float = 0.0
    caveat: str = ""
    is_readable: bool = True


_INFREQUENT = StorageClass(0.001, 0.01, "each GiB that is read costs $0.01")
_TIERING = "a read moves the whole object to the most expensive tier for 30 days, at up to $0.019 a GiB-month more"
CLASSES = {
    "STANDARD": StorageClass(),
    "REDUCED_REDUNDANCY": StorageClass(),
    "STANDARD_IA": _INFREQUENT,
    "ONEZONE_IA": _INFREQUENT,
    "GLACIER_IR": StorageClass(0.01, 0.03, "each GiB that is read costs $0.03"),
    "INTELLIGENT_TIERING": StorageClass(caveat=_TIERING),
    "GLACIER": StorageClass(is_readable=False),
    "DEEP_ARCHIVE": StorageClass(is_readable=False),
}


def class_of(info: ObjectInfo) -> str:
    return info.storage_class or "STANDARD"


def class_names(typed: Iterable[str]) -> tuple[str, ...]:
    names = tuple(name.strip().upper().replace("-", "_") for name in typed)
    if isinstance(typed, str) or not CLASSES.keys() >= set(names):
        raise UsageError(f"give storage classes as a list, from {', '.join(CLASSES)}")
    return names


def egress_dollars(size: int) -> float:
    left = size / GIB
    dollars = 0.0
    for gib, price in _EGRESS_TIERS:
        dollars += min(left, gib) * price
        left = max(left - gib, 0)
    return dollars
