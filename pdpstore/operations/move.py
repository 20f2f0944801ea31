"""Renaming and untracking. A moved object keeps its tags and digests, so it is not read, and damage stays damage."""

from collections.abc import Mapping, Sequence

from pdpstore.audit import note_findings
from pdpstore.errors import Contested, Error, NotFound, UsageError
from pdpstore.log.proposals import Proposal
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.view import View
from pdpstore.records.codec import key_bytes
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import Remove
from pdpstore.records.entries import Entry
from pdpstore.records.notes import UNTRACKED, move_notes
from pdpstore.records.salts import encoding_of
from pdpstore.sites.replicate import mirrors_lacking
from pdpstore.store import ObjectInfo, Renames
from pdpstore.util.threads import REQUESTS_AT_ONCE, parallel_map
from pdpstore.vault import read
from pdpstore.vault.delete import Deletion, Seen, delete_if_unchanged
from pdpstore.vault.due_writes import due_writes, require_shown
from pdpstore.vault.handle import Handle
from pdpstore.vault.marks import was_written
from pdpstore.vault.match_object import Found, bad_ranges, damage, stat
from pdpstore.vault.recover import roll_forward
from pdpstore.vault.usable_tags import may_enter, retagged
from pdpstore.vault.write import Write

MOVES_AT_ONCE = 64
"""Few enough to be copied before the announced deletion of their sources runs out."""


def move(handle: Handle, new_keys: Mapping[str, str]) -> None:
    """Move up to `MOVES_AT_ONCE` objects. After a crash, each is at its old key, its new key or both."""
    _refuse_spread(handle, "moved")
    for source, dest in new_keys.items():
        handle.checked_key(dest)
        if dest in new_keys:
            raise UsageError(f"{source!r} cannot be moved to {dest!r}, which is being moved itself")
        if handle.log.lookup(key_bytes(source))[1] is None:
            raise not_tracked(handle, source)
    if handle.home:
        note_findings.carry(handle.home, handle.vault, new_keys)
    # A rename removes its source at once, so that has to be announced first. A copy may take longer than that allows.
    deletion = None
    if isinstance(handle.store, Renames):
        for source in new_keys:
            roll_forward(handle, key_bytes(source))  # the announcement names the write that it is for
            _confirmed(handle, source)  # and would excuse a loss
        deletion = Deletion(handle, list(new_keys), new_keys=new_keys)
    results = list(parallel_map(lambda pair: _try_place(handle, *pair), list(new_keys.items()), REQUESTS_AT_ONCE))
    placed = {source: seen for source, seen in zip(new_keys, results, strict=True) if not isinstance(seen, Error)}
    if deletion:
        deletion.cancel(new_keys.keys() - placed.keys())
        deletion.finish(placed)
    elif placed:
        delete_if_unchanged(handle, placed)
    notes = [note for source in placed for note in move_notes(key_bytes(source), key_bytes(new_keys[source]))]
    handle.commit(Proposal(lambda _: notes))
    for result in results:
        if isinstance(result, Error):
            raise result


def not_tracked(handle: Handle, key: str) -> NotFound:
    folder = key_bytes(f"{key.removesuffix('/')}/")
    is_folder = next(handle.log.view(WARM_SECONDS).items(folder), (b"",))[0].startswith(folder)
    return NotFound(f"no object {key!r} is tracked in {handle.place}", advice="use -r for a folder" * is_folder)


def _try_place(handle: Handle, source: str, dest: str) -> Seen | Error:
    try:
        return _place(handle, source, dest)
    except Error as error:
        return error


def _confirmed(handle: Handle, source: str) -> tuple[Found, Entry, ObjectInfo]:
    due = due_writes(handle, key_bytes(source))
    info = stat(handle, key_bytes(source))
    found = read.confirm_object(handle, source, info)
    require_shown(handle, key_bytes(source), due, found.entry)
    if info is None or found.entry is None:
        raise NotFound(f"{source!r} was deleted meanwhile")
    return found, found.entry, info


def _place(handle: Handle, source: str, dest: str) -> Seen:
    """Returns the write of the source that is now at the destination too."""
    write = Write(handle, dest, "copy")
    found, entry, info = _confirmed(handle, source)
    view = found.view
    # A mirror gets the new key from these bytes, and then deletes its own, which may be the last sound copy.
    must_be_read = view.roster.sites or found.record is not None or was_written(handle, view, entry, info)
    if must_be_read and (bad := next(bad_ranges(handle, view, entry, info), None)):
        raise damage(handle, view, entry, info, [bad])
    write.encoding = encoding_of(entry)
    keeps_tags = may_enter(handle, write.view, write.raw_key, entry)
    extents = handle.record_files.extents(entry if keeps_tags else retagged(handle, write.view, entry, info))
    store = handle.store
    if isinstance(store, Renames):
        write.publish(extents, lambda _: store.rename(info, dest))
    else:
        upload = store.upload(dest, info.size, like=info)
        try:
            upload.copy(info, 0, info.size)
            upload.flush()
            write.publish(extents, lambda _: upload.complete())
        finally:
            upload.abort()
    write.require_kept(source)
    if view.roster.sites and (mirror := next(mirrors_lacking(handle, write.raw_key), None)):
        cause = f"{dest!r} could not be copied to the mirror {mirror}, so {source!r} stays tracked"
        raise Contested(cause, source, advice="run `pdpstore repair`, and move it again")
    return Seen({entry.attempt, found.record.replaces if found.record else None}, info)


def untrack(handle: Handle, keys: Sequence[str]) -> None:
    """Retire the records of some objects, and leave the objects where they are."""
    _refuse_spread(handle, "untracked")
    raw_keys = frozenset(map(key_bytes, keys))

    def decide(view: View) -> list[Change]:
        removals = [Remove(key, "accept") for key in sorted(raw_keys) if view.get(key)]
        return [*removals, UNTRACKED] if removals else []

    handle.log.view()
    handle.commit(Proposal(decide, raw_keys))


def _refuse_spread(handle: Handle, done: str) -> None:
    sites = handle.log.view().roster.sites
    if sites and sites.data:
        raise UsageError(f"a spread vault keeps no plain objects, so none can be {done}", advice="use `cp` and `rm`")
