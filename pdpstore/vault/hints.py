"""What the store says about an object, as its entry records it: the mark, the version id and the expiry date."""

from msgspec import structs

from pdpstore.records.entries import Entry
from pdpstore.store import ObjectInfo
from pdpstore.vault.marks import mark_of

_LONGEST_VERSION = 1024
_LATEST_EXPIRY = 2**37


def can_record(version: str) -> bool:
    return version.isprintable() and len(version.encode()) <= _LONGEST_VERSION


def with_hints(entry: Entry, info: ObjectInfo) -> Entry:
    """Hints are the host's word, so one that the format cannot hold is left out."""
    version = info.version if can_record(info.version) else ""
    expires = int(info.expires) if 0 < info.expires < _LATEST_EXPIRY else 0
    return structs.replace(entry, mark=mark_of(info), version=version, expires=expires)


def with_new_hints(entry: Entry, info: ObjectInfo, earlier: Entry) -> Entry:
    """For bytes that were recorded before. The store may postpone their expiry, but an earlier date excuses a loss."""
    hinted = with_hints(entry, info)
    dates = hinted.expires, earlier.expires
    return structs.replace(hinted, expires=max(dates) if all(dates) else 0)
