"""The note by which a commit says that an object has moved. The first release shows it as a plain remark."""

import json
from contextlib import suppress

from pdpstore.records.commits import Note

MOVED = "moved "
"""Followed by the two keys, as a JSON array."""


def move_in(note: Note) -> tuple[str, str] | None:
    with suppress(ValueError, RecursionError):
        match json.loads(note.text.removeprefix(MOVED)) if note.text.startswith(MOVED) else None:
            case [str(source), str(dest)]:
                return source, dest
    return None
