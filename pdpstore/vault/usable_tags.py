"""Whether a write's tags may still be committed after a change of keys or a `gc`, and new tags if not."""

import time
from collections.abc import Sequence

from pdpstore.errors import NotFound, Unavailable
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.excuses import LONGEST_DEADLINE
from pdpstore.records.salts import encoding_of
from pdpstore.store import ObjectInfo
from pdpstore.vault.block_map import verified
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import with_new_hints
from pdpstore.vault.match_object import block_map, raced
from pdpstore.vault.tag_stream import Tagging, new_entry

SHORTEST_GRACE = 24 * 3600
"""How long `gc` leaves a new record alone, and how long it then waits between condemning and deleting it."""
_LONG_WRITE = (SHORTEST_GRACE - LONGEST_DEADLINE) // 2


def may_enter(handle: Handle, view: View, key: bytes, entry: Entry) -> bool:
    """Whether every segment is under a present key and basis, or is the object's already; and none is condemned."""
    extents = handle.record_files.extents(entry)
    retired = {e.run.segment for e in extents if not view.roster.accepts(e.run.basis, e.run.tag_key)}
    if retired:
        current = view.get(key)
        if current is None or retired - {extent.run.segment for extent in handle.record_files.extents(current.entry)}:
            return False
    condemned = view.state.carried.condemned
    needed = _files_of(extents) | ({paths.blob(entry.apart.page)} if entry.apart else set()) if condemned else ()
    return not needed or all(handle.record_files.condemned(c.names).isdisjoint(needed) for c in condemned)


def _files_of(extents: Sequence[Extent]) -> set[str]:
    files = {paths.table(extent.run.segment) for extent in extents if extent.segment_blocks > 1}
    return files | {paths.shard(extent.run.segment) for extent in extents if extent.run.spread_size}


def refuse_if_collected(handle: Handle, key: str, extents: Sequence[Extent], began: float) -> None:
    """Before an object is stored: `gc` takes the records of a write that has lasted days for a dead one's."""
    if time.time() < began + _LONG_WRITE:
        return
    view = handle.log.view()
    needed = _files_of(extents)
    stored_by = time.time() + LONGEST_DEADLINE + _LONG_WRITE
    doomed = (handle.record_files.condemned(c.names) for c in view.state.carried.condemned if c.after < stored_by)
    try:
        if all(needed.isdisjoint(names) for names in doomed):
            for path in needed:
                if path.startswith(paths.TABLES):
                    handle.record_files.store.stat(path)
            return
    except NotFound:
        pass
    raise Unavailable(
        f"the write of {key!r} took so long that `pdpstore gc` treated it as abandoned: "
        "write it again, and give gc a longer --grace",
        key,
    )


def retagged(handle: Handle, view: View, entry: Entry, info: ObjectInfo) -> Entry:
    """The same bytes under this writer's present key. They are verified first, so damage is never laundered."""
    tagging = Tagging(handle, view)
    try:
        with handle.store.read(info.key, version=info.version) as reading:
            if reading.info.etag != info.etag:
                raise raced(info.key)
            for _, data in verified(
                handle.record_files, info.key, block_map(handle, view, entry).blocks(), reading.read
            ):
                tagging.feed(data)
    except NotFound:
        raise raced(info.key) from None
    fresh = new_entry(handle.record_files, tagging.finish(), view.number, encoding_of(entry))
    return with_new_hints(fresh, info, entry)
