"""Signed records of writes that are not, or not yet, in the log."""

import base64
import binascii
import time
from collections.abc import Sequence
from enum import Enum

from pdpstore.errors import RecordsDamaged
from pdpstore.records import paths, trust
from pdpstore.records.codec import from_file, to_file
from pdpstore.records.commits import Change, Put, Remove, Supersede
from pdpstore.records.entries import Entry, Intent, Record
from pdpstore.store import ObjectInfo
from pdpstore.vault.handle import Handle
from pdpstore.vault.view import View

CLOCK_SKEW = 300
"""Seconds by which writers' clocks may differ."""
SHORTEST_DEADLINE = 900
LONGEST_DEADLINE = 20 * 3600
_SLOWEST_UPLOAD = 100_000
_MAX_METADATA_CHARACTERS = 8192
_SCAN_AT_MOST = 4096


class Standing(Enum):
    PENDING = "nothing has been committed to its key since its writer looked"
    CONTESTED = "another write to its key was committed while it could still land"
    STALE = "it is spent, or a later write was committed after its deadline"


def deadline_for(size: int) -> int:
    return int(time.time()) + min(SHORTEST_DEADLINE + size // _SLOWEST_UPLOAD, LONGEST_DEADLINE)


def has_passed(deadline: int) -> bool:
    return time.time() > deadline + CLOCK_SKEW


def sign_record(handle: Handle, view: View, key: bytes, entry: Entry, deadline: int) -> Record:
    current = view.get(key)
    replaces = current.entry.attempt if current else None
    message = trust.intent_message(handle.vault, Intent(entry.listing(key), replaces, deadline))
    return Record(entry, replaces, deadline, handle.writer(view).signer.sign(message))


def is_signed(view: View, key: bytes, record: Record) -> bool:
    try:
        trust.check_intent(view.state, record.intent(key), record.signature)
    except RecordsDamaged:
        return False
    return True


def as_metadata(record: Record) -> dict[str, str]:
    return {paths.METADATA_NAME: base64.urlsafe_b64encode(to_file(record)).decode().rstrip("=")}


def record_in(info: ObjectInfo) -> Record | None:
    """The record that an object carries; not yet verified."""
    text = info.metadata.get(paths.METADATA_NAME)
    if not text or len(text) > _MAX_METADATA_CHARACTERS:
        return None
    try:
        return from_file(base64.urlsafe_b64decode(text + "=="), Record, "an object's record")
    except (binascii.Error, ValueError, RecordsDamaged):
        return None


def spends(change: Change, attempt: bytes) -> bool:
    if isinstance(change, Put):
        original = change.rolled_forward
        return change.entry.attempt == attempt or (original is not None and original.entry.attempt == attempt)
    return isinstance(change, Supersede) and change.attempt == attempt


def standing(
    handle: Handle, view: View, key: bytes, record: Record, scan_at_most: int | None = _SCAN_AT_MOST
) -> Standing:
    """How a signed record that is not the key's present entry stands to the log."""
    current, seen = view.get(key), record.entry.seen
    if seen > view.number:
        return Standing.STALE  # its writer saw commits that the log no longer has
    if current and current.entry.attempt == record.replaces:
        return Standing.PENDING
    if current and current.time > record.deadline + CLOCK_SKEW:
        return Standing.STALE
    last = current.number if current else view.number
    scanned = last if scan_at_most is None else min(last, seen + scan_at_most)
    overtaken = scanned < last
    for commit, changes in handle.ledger.backwards(view, seen + 1, scanned):
        mine = _on_key(changes, key)
        if any(spends(change, record.entry.attempt) for change in mine):
            return Standing.STALE
        if any(isinstance(change, Put | Remove) for change in mine):
            if commit.header.time > record.deadline + CLOCK_SKEW:
                return Standing.STALE
            overtaken = True
    return Standing.CONTESTED if overtaken or current else Standing.PENDING


def _on_key(changes: Sequence[Change], key: bytes) -> list[Change]:
    return [change for change in changes if isinstance(change, Put | Remove | Supersede) and change.key == key]
