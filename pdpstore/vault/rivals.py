"""The one rule by which a write that the store no longer shows may be logged as superseded."""

from collections.abc import Sequence

from pdpstore.log.view import View
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.commits import Remove
from pdpstore.records.entries import SignedWrite
from pdpstore.records.excuses import CLOCK_SKEW, has_expired, write_seconds
from pdpstore.records.notes import is_adopted_move
from pdpstore.vault.handle import Handle


def signing_time(record: SignedWrite) -> int:
    return record.deadline - write_seconds(record.entry.size)


def has_rival(handle: Handle, view: View, key: bytes, record: SignedWrite, after: int) -> bool:
    """Whether a commit after this one has a writer's own change to the key, which may have come after the write.

    The store may have hidden a commit until now, so one that is clearly older than the write is no rival.
    """
    commits = handle.log.backwards(view, after + 1)
    recent = (changes for commit, changes in commits if commit.header.time >= signing_time(record) - CLOCK_SKEW)
    return any(_is_rival(change, key, signing_time(record), changes) for changes in recent for change in changes)


def _is_rival(change: Change, key: bytes, signed_at: int, commit: Sequence[Change]) -> bool:
    """Not an edit or a repair, which builds on older bytes. Nor adoption, which records what the store has shown."""
    if isinstance(change, Remove):
        return change.key == key and change.how == "delete"
    if not isinstance(change, Put) or change.key != key:
        return False
    if change.rolled_forward and has_expired(change.rolled_forward.deadline, signed_at):
        return False  # however late it was committed, it was stored before
    return change.how in ("put", "copy", "restore") and not is_adopted_move(change, commit)
