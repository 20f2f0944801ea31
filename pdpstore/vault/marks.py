"""An entry's mark: a short hash of what the store said of the object when it was recorded. It is only a hint."""

from pathlib import Path

from pdpstore.errors import RecordsDamaged, ignoring
from pdpstore.home.keys import without_settings
from pdpstore.log.view import View
from pdpstore.records import paths, trust
from pdpstore.records.codec import key_bytes
from pdpstore.records.entries import Entry, etag_mark
from pdpstore.records.excuses import CLOCK_SKEW
from pdpstore.records.roster import Sites
from pdpstore.store import ObjectInfo
from pdpstore.util.threads import LruCache
from pdpstore.vault.handle import Handle
from pdpstore.vault.pending_writes import record_in

_STAMP_BYTES = 4
_STAMPED_MARK_BYTES = 7
_MAX_VERIFIED_BYTES = 1 << 20

_leaders_since: LruCache[bytes, int] = LruCache(16)


def mark_of(info: ObjectInfo) -> bytes:
    """In a folder it has two parts, so that a new inode can be told from a new modification time."""
    if not info.stamp:
        return etag_mark(info.etag)
    return (etag_mark(info.stamp)[:_STAMP_BYTES] + etag_mark(info.etag))[:_STAMPED_MARK_BYTES]


def has_mark(entry: Entry, info: ObjectInfo) -> bool:
    """The first release marks a file by its ETag alone."""
    return bool(entry.mark) and (entry.mark == mark_of(info) or entry.mark == etag_mark(info.etag))


def stamp_in(mark: bytes) -> bytes:
    """The part of a mark that survives a copy which keeps the file's time. Empty if there is none."""
    return mark[:_STAMP_BYTES] if len(mark) == _STAMPED_MARK_BYTES else b""


def kept_its_time(entry: Entry, info: ObjectInfo) -> bool:
    return bool(stamp_in(entry.mark)) and stamp_in(entry.mark) == stamp_in(mark_of(info))


def note_verified(handle: Handle, entry: Entry, info: ObjectInfo) -> None:
    """An audit commits no new mark for a restored object. The home keeps it, so that later rot is no "change"."""
    path = _verified_file(handle)
    name = _verified_name(entry, info)
    with ignoring(OSError):
        if path and name not in _verified_names(handle):
            with path.open("ab" if not path.exists() or path.stat().st_size < _MAX_VERIFIED_BYTES else "wb") as file:
                file.write(name)


def _verified_name(entry: Entry, info: ObjectInfo) -> bytes:
    return b"\n" + etag_mark(f"{entry.attempt.hex()} {info.stamp or info.etag}").hex().encode()


def _verified_file(handle: Handle) -> Path | None:
    folder = handle.home and handle.home.notes_folder(handle.vault)
    return folder / "verified-marks" if folder else None


def _verified_names(handle: Handle) -> bytes:
    with ignoring(OSError):
        return path.read_bytes() if (path := _verified_file(handle)) else b""
    return b""


def was_written(handle: Handle, view: View, entry: Entry, info: ObjectInfo) -> bool:
    """Whether the store says that the object was written after this entry. If not, other bytes are corruption."""
    record = record_in(info)
    if has_mark(entry, info) or (record and record.entry.salt == entry.salt) or _is_replica(handle, view):
        return False
    if _verified_name(entry, info) in _verified_names(handle):
        return False
    tracked = view.get(key_bytes(info.key))
    if tracked and (since := _leader_since(handle, view)) > tracked.number:
        # The mark is another site's. Whatever was replicated here is older than the commit that made this the leader.
        return info.modified > handle.site.stat(paths.commit(since)).modified
    if entry.version and info.version:
        return entry.version != info.version
    if stamp_in(entry.mark) and info.stamp:
        return not kept_its_time(entry, info)
    skew = 0 if handle.store.traits.local else CLOCK_SKEW
    return tracked is None or not 0 < info.modified < tracked.time - skew


def _leader_since(handle: Handle, view: View) -> int:
    """The commit at which the current leader took over from another site; 0 if it has always led."""

    def look_back() -> int:
        roster = view.roster
        while roster.sites and roster.since:
            name = handle.record_files.commit(roster.since - 1).header.roster
            earlier = trust.open_roster(handle.key.owner, handle.record_files.roster(name), name)
            if earlier.since >= roster.since or (earlier.sites and _leader(earlier.sites) != _leader(roster.sites)):
                return roster.since
            roster = earlier
        return 0

    try:
        return _leaders_since.get(view.state.head.roster.hash, look_back) if view.roster.sites else 0
    except RecordsDamaged:
        return view.roster.since


def _leader(sites: Sites) -> bytes:
    return sites.sites[sites.leader].signing_key


def _is_replica(handle: Handle, view: View) -> bool:
    """Marks describe the leader's objects, and nobody has a reason to edit a replica."""
    sites = view.roster.sites
    return bool(sites and (sites.data or without_settings(sites.sites[sites.leader].place) != handle.site.place))
