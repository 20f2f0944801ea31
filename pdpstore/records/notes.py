"""Notes that say what the other changes of a commit mean. The first release shows them as plain remarks."""

import json

from pdpstore.records.codec import key_text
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


def names_destination(note: Note, key: bytes) -> bool:
    """Whether it is one of the notes above, with this key as `dest`."""
    return note.text.startswith((MOVED, _FOUND)) and note.text.endswith(f", {json.dumps(key_text(key))}]")


def _about(what: str, source: bytes, dest: bytes) -> list[Note]:
    """One note, or none if the two keys are too long for it."""
    text = what + json.dumps([key_text(source), key_text(dest)])
    return [Note(text)] if len(text) <= _LONGEST_NOTE else []
