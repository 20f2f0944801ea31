"""Background writes that this home has acknowledged and the log still lacks. Nothing may build on what they replace."""

from pdpstore.errors import Unavailable
from pdpstore.records.codec import key_text
from pdpstore.records.entries import Entry, SignedWrite
from pdpstore.vault import uncommitted_notes
from pdpstore.vault.handle import Handle
from pdpstore.vault.pending_writes import outcomes, spends
from pdpstore.vault.rivals import has_rival


def due_writes(handle: Handle, key: bytes) -> set[bytes]:
    """Their attempts, for one key. Makes no request unless the home has a note of that key."""

    def is_due(record: SignedWrite) -> bool:
        view = handle.log.view()
        seen = record.entry.seen
        since = outcomes(handle, view, key, seen, view.number)
        is_logged = any(spends(outcome, record.entry.attempt) for _, outcome in since)
        return seen <= view.number and not is_logged and not has_rival(handle, view, key, record, seen)

    files = uncommitted_notes.left_in(handle.home.notes_folder(handle.vault) if handle.home else None)
    puts = (noted.put for notes, _ in files for noted in notes if noted.is_acknowledged and noted.put.key == key)
    return {put.entry.attempt for put in puts if put.rolled_forward and is_due(put.rolled_forward)}


def require_shown(handle: Handle, key: bytes, due: set[bytes], shown: Entry | None) -> None:
    """Raise if the store shows none of the writes that were `due` before it was asked."""
    if due and not (shown and shown.attempt in due) and due & due_writes(handle, key):
        raise not_committed(key)


def not_committed(key: bytes) -> Unavailable:
    name = key_text(key)
    cause = f"a background write of {name!r} is not committed yet, so nothing was changed"
    return Unavailable(cause, name, advice="run `pdpstore sync`, and try again")
