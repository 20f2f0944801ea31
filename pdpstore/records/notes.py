"""Notes that say what the other changes of a commit mean. The first release shows them as plain remarks."""

import json
from collections.abc import Sequence

from pdpstore.records.codec import hashed, key_text
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.commits import Note
from pdpstore.records.move_notes import MOVED

REFRESHED = Note("new ETags, same bytes")
"""The commit's "repair" puts only renew hints."""
UNTRACKED = Note("untracked, not deleted")
"""The commit's removals leave their objects in the store."""
REFUSED = Note("refused by the store")
"""The record that the change before this spends was never stored, so no version of the object can hold it."""

_FOUND = "missing, and found under another key: "
_LONGEST_NOTE = 2048


def move_notes(source: bytes, dest: bytes) -> list[Note]:
    return _about(MOVED, source, dest)


def found_notes(source: bytes, dest: bytes) -> list[Note]:
    """Adoption found a missing object at `dest`, and was not asked to record the move."""
    return _about(_FOUND, source, dest)


def mark_adopted(dest: bytes, notes: list[Note]) -> list[Note]:
    """A copy that adoption logs needs a note, even if the store has chosen keys that are too long for `notes`."""
    return notes or [_adopted_at(dest)]


def is_adopted_move(put: Put, commit: Sequence[Change]) -> bool:
    """Whether this is a move that adoption found. It logs one as a copy, with a note in the same commit."""
    if put.how != "copy":
        return False
    ending = f", {json.dumps(key_text(put.key))}]"
    texts = [change.text for change in commit if isinstance(change, Note)]
    is_named = any(text.startswith((MOVED, _FOUND)) and text.endswith(ending) for text in texts)
    return is_named or _adopted_at(put.key).text in texts


def _adopted_at(dest: bytes) -> Note:
    return Note(_FOUND + hashed(b"adopted at", dest).hex())


def _about(what: str, source: bytes, dest: bytes) -> list[Note]:
    """One note, or none if the two keys are too long for it."""
    text = what + json.dumps([key_text(source), key_text(dest)])
    return [Note(text)] if len(text) <= _LONGEST_NOTE else []
