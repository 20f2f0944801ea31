"""Signed records of writes that are not, or not yet, in the log."""

import base64
import binascii
import time
from collections.abc import Iterator
from enum import Enum

from pdpstore.errors import RecordsDamaged
from pdpstore.log.view import View
from pdpstore.records import trust
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import from_file, to_file
from pdpstore.records.commit_files import made_public
from pdpstore.records.commits import Listed, Remove, Supersede
from pdpstore.records.entries import Entry, SignedWrite
from pdpstore.records.excuses import CLOCK_SKEW, IN_FLIGHT, has_expired, is_too_distant, write_seconds
from pdpstore.records.listings import Intent
from pdpstore.store import METADATA_NAME, ObjectInfo
from pdpstore.vault.handle import Handle

PROMPT = 60
"""Seconds for which a writer takes its own request for the last that the store saw on that key."""
_MAX_METADATA_CHARACTERS = 8192
_SCAN_AT_MOST = 4096


class Standing(Enum):
    """How a signed write that is not the key's entry relates to the log."""

    PENDING = "nothing has been committed to its key since its writer looked"
    CONTESTED = "another write to its key was committed before its deadline"
    STALE = "it was already used, or a later write was committed after its deadline"


Outcome = Listed | Remove | Supersede


def deadline_for(size: int) -> int:
    return int(time.time()) + write_seconds(size)


def signed_just_now(record: SignedWrite) -> bool:
    return time.time() <= record.deadline - write_seconds(record.entry.size) + PROMPT


def has_passed(deadline: int) -> bool:
    """Whether a writer with this deadline can no longer change the store, whatever its clock says."""
    return has_expired(deadline, time.time())


def is_in_time(record: SignedWrite) -> bool:
    """Whether a write that is not in the log may still stand in for the one that is."""
    too_distant = is_too_distant(record.deadline, write_seconds(record.entry.size), time.time())
    return not too_distant and not has_passed(record.deadline)


def sign_record(handle: Handle, view: View, key: bytes, entry: Entry, current: Tracked | None) -> SignedWrite:
    """`current` is what the key holds in `view`."""
    deadline = deadline_for(entry.size)
    replaces = current.entry.attempt if current else None
    message = trust.intent_message(handle.vault, Intent(entry.listing(key), replaces, deadline))
    return SignedWrite(entry, replaces, deadline, handle.writer(view).signer.sign(message))


def is_signed(view: View, key: bytes, record: SignedWrite) -> bool:
    try:
        trust.check_intent(view.state, record.intent(key), record.signature)
    except RecordsDamaged:
        return False
    return True


def as_metadata(record: SignedWrite) -> dict[str, str]:
    return {METADATA_NAME: base64.urlsafe_b64encode(to_file(record)).decode().rstrip("=")}


def record_in(info: ObjectInfo) -> SignedWrite | None:
    """The record that an object carries; not yet verified."""
    text = info.metadata.get(METADATA_NAME)
    if not text or len(text) > _MAX_METADATA_CHARACTERS:
        return None
    try:
        return from_file(base64.urlsafe_b64decode(text + "=="), SignedWrite, "an object's record")
    except (binascii.Error, ValueError, RecordsDamaged):
        return None


def spends(outcome: Outcome, attempt: bytes) -> bool:
    if isinstance(outcome, Listed):
        return outcome.listing.attempt == attempt
    return isinstance(outcome, Supersede) and outcome.attempt == attempt


def outcomes(handle: Handle, view: View, key: bytes, after: int, last: int) -> Iterator[tuple[int, Outcome]]:
    """What the commits from `last` down to the one past `after` did to a key, each with its time."""
    base = view.base.header.number
    for public in reversed(view.tail[max(after - base, 0) : max(last - base, 0)]):
        mine = (c for c in reversed(public.changes) if isinstance(c, Outcome) and c.key == key)
        yield from ((public.header.time, change) for change in mine)
    for commit, changes in handle.log.backwards(view, after + 1, min(last, base)):
        mine = (c for c in reversed(made_public(changes)) if isinstance(c, Outcome) and c.key == key)
        yield from ((commit.header.time, change) for change in mine)


def standing(
    handle: Handle, view: View, key: bytes, record: SignedWrite, scan_at_most: int | None = _SCAN_AT_MOST
) -> Standing:
    """How a signed record that is not the key's present entry stands to the log."""
    current = view.get(key)
    seen = record.entry.seen
    too_late = record.deadline + CLOCK_SKEW + IN_FLIGHT + PROMPT
    if seen > view.number:
        return Standing.STALE  # its writer saw commits that the log no longer has
    replaces_current = current is not None and current.entry.attempt == record.replaces
    if current and not replaces_current and current.time > too_late:
        return Standing.STALE
    # Even a record that replaces the current write may have been spent, because the store refused it.
    scanned = view.number if scan_at_most is None else min(view.number, seen + scan_at_most)
    overtaken = scanned < view.number
    for committed, outcome in outcomes(handle, view, key, seen, scanned):
        written = not isinstance(outcome, Supersede) and not replaces_current
        if spends(outcome, record.entry.attempt) or (written and committed > too_late):
            return Standing.STALE
        overtaken |= written
    return Standing.CONTESTED if overtaken or (current and not replaces_current) else Standing.PENDING
