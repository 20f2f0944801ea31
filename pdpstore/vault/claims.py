"""Which open claims still count, and which tracked write an announced delete covers."""

import time
from collections.abc import Iterable, Sequence
from typing import TypeGuard

from pdpstore.errors import RecordsDamaged, ignoring
from pdpstore.log.reader import LogReader
from pdpstore.log.view import View
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.commits import Claim
from pdpstore.records.delete_claims import is_rename, names_version, renames_to
from pdpstore.records.excuses import (
    DELETE_SECONDS,
    LONGEST_DEADLINE,
    delete_kind,
    has_expired,
    is_too_distant,
    names_write,
)
from pdpstore.records.notes import is_adopted_move


def is_void(claim: Claim) -> bool:
    """Whether the claim's deadline is past the cap. Such a claim excuses nothing, and the next writer releases it."""
    seconds = DELETE_SECONDS if claim.purpose == "delete" else LONGEST_DEADLINE
    return is_too_distant(claim.deadline, seconds, time.time())


def is_live(claim: Claim) -> bool:
    return not is_void(claim) and not has_expired(claim.deadline, time.time())


def covers(claim: Claim, tracked: Tracked) -> bool:
    """Whether the delete that a user asked for can have removed this write."""
    if is_void(claim):
        return False
    if delete_kind(claim) == "version":
        return names_version(claim, tracked.entry.version)
    # A delete by key removes whatever is there when it arrives, which may be a newer write than the one it names.
    return names_write(claim, tracked.entry.attempt) or not has_expired(claim.deadline, tracked.time)


def is_being_deleted(view: View, key: bytes, tracked: Tracked) -> bool:
    return any(is_live(claim) and covers(claim, tracked) for claim in view.state.claims_on(key, "delete"))


class Retiring:
    """Decides whether other processes' claims explain that a write is gone."""

    def __init__(self, log: LogReader, view: View, claims: Iterable[Claim]) -> None:
        self._arrived = _arrivals(log, view, list(filter(is_rename, claims)))

    def allows(self, claim: Claim, tracked: Tracked) -> bool:
        if not covers(claim, tracked):
            return False
        if delete_kind(claim) == "object" and not names_write(claim, tracked.entry.attempt):
            return is_live(claim) and not is_rename(claim)  # later, a newer write may have been lost at any time since
        return not is_rename(claim) or claim in self._arrived


def _arrivals(log: LogReader, view: View, waiting: list[Claim]) -> list[Claim]:
    """The renames whose new key a member has written or deleted since. Any other has lost its object."""
    arrived: list[Claim] = []
    with ignoring(RecordsDamaged):
        for _, changes in log.backwards(view) if waiting else ():
            keys = {key_text(change.key) for change in changes if _is_a_members_change(change, changes)}
            arrived += (claim for claim in waiting if any(renames_to(claim, key) for key in keys))
            waiting = [claim for claim in waiting if claim not in arrived and claim not in changes]
            if not waiting:
                break
    return arrived


def _is_a_members_change(change: Change, commit: Sequence[Change]) -> TypeGuard[Put | Claim]:
    """Not an adoption, which takes whatever the store shows."""
    if isinstance(change, Put):
        return change.how in ("put", "copy", "edit") and not is_adopted_move(change, commit)
    return isinstance(change, Claim)
