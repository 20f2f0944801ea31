"""What a vault still needs, as the last names of its record files: segment ids and hashes, in hex."""

from collections.abc import Callable, Iterator
from itertools import chain

from pdpstore.errors import Denied, RecordsDamaged, ignoring
from pdpstore.gc import bookmark
from pdpstore.gc.bookmark import Bookmark
from pdpstore.log import member_secrets
from pdpstore.log.record_files import LOST
from pdpstore.log.view import View, changes_of
from pdpstore.records import paths, trust
from pdpstore.records.codec import hashed, key_text
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.commits import Condemn, RosterName, Supersede
from pdpstore.records.entries import Entry
from pdpstore.store import ObjectInfo
from pdpstore.teams import retag
from pdpstore.util.threads import LruCache, parallel_map, width_for
from pdpstore.vault.compare_listing import compared, large_set
from pdpstore.vault.delete_outcomes import is_version
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import stat
from pdpstore.vault.pending_writes import record_in
from pdpstore.vault.recover import is_unlogged


class LiveRecords:
    """The record files that gc must keep.

    Scans pending files, objects and new commits, in the order that a write passes through them.
    """

    def __init__(self, handle: Handle, progress: Callable[[int], None] | None = None) -> None:
        self._handle = handle
        self._progress = progress
        self._versions: LruCache[bytes, list[ObjectInfo]] = LruCache(1024)
        self._were_plain: frozenset[bytes] = frozenset()
        self._plain: list[bytes] = []
        self.view = handle.log.view()
        """The head up to which names have been given."""

    def names(self) -> Iterator[str]:
        """Raises if the records of a tracked object cannot be read, for then nothing is known to be unneeded."""
        handle = self._handle
        for file in handle.record_files.pending():
            yield from self._if_readable(file.record.entry)
        self.view = view = handle.log.view()
        yield from (name.hex() for name in view.catalogue.page_hashes())
        yield from (condemned.names.hex() for condemned in view.state.carried.condemned)
        for _, tracked in view.items():
            yield from self._of_entry(tracked.entry)
        yield from self._of_unlogged_objects(view)
        yield from self._of_roster(view.state.head.roster)
        if retag.unmoved(view.state):  # a move is checked against the lists of extents from when its key was retired
            yield from (info.key.removeprefix(paths.BLOBS) for info in handle.record_files.store.list(paths.BLOBS))
        if not handle.store.traits.local:
            yield from self._of_older_versions(view)
        yield from self.names_since(handle.log.view())

    def names_since(self, later: View) -> Iterator[str]:
        """What the commits after `view` have brought."""
        for commit, changes in self._handle.log.backwards(later, self.view.number + 1):
            if commit.header.roster.since == commit.header.number:
                yield from self._of_roster(commit.header.roster)
            for change in changes:
                if isinstance(change, Put):
                    yield from self._if_readable(change.entry)
                elif isinstance(change, Condemn):
                    yield change.names.hex()
        if later.base.header.number != self.view.base.header.number:
            yield from (name.hex() for name in later.catalogue.page_hashes())
        self.view = later

    def _of_entry(self, entry: Entry) -> Iterator[str]:
        if entry.apart:
            yield entry.apart.page.hex()
        yield from (extent.run.segment.hex() for extent in self._handle.record_files.extents(entry))

    def _if_readable(self, entry: Entry) -> Iterator[str]:
        with ignoring(RecordsDamaged):
            yield from self._of_entry(entry)

    def _of_roster(self, name: RosterName) -> Iterator[str]:
        roster = trust.open_roster(self._handle.key.owner, self._handle.record_files.roster(name), name)
        yield from (basis.powers.hex() for basis in roster.bases)
        yield from (blob.hex() for blob in member_secrets.blob_names(self._handle.record_files, roster))

    def _of_unlogged_objects(self, view: View) -> Iterator[str]:
        handle = self._handle
        if handle.store.traits.metadata_room:
            keys = (pair[0] for pair in compared(handle, view, progress=self._progress) if is_unlogged(pair))
            for info in parallel_map(lambda key: stat(handle, key), keys, width_for(handle.store)):
                yield from self._of_carried(info)

    def _of_carried(self, info: ObjectInfo | None) -> Iterator[str]:
        if info and (record := record_in(info)):
            yield from self._if_readable(record.entry)

    def _of_older_versions(self, view: View) -> Iterator[str]:
        """Deleting a version brings an older one back. Only the log says which keys may have any."""
        files = (
            info.key for prefix in (paths.TABLES, paths.BLOBS) for info in self._handle.record_files.store.list(prefix)
        )
        saved = bookmark.load(self._handle, view)
        newer = self._changes_newest_first(view, saved.number + 1 if saved else 0)
        versioned = bool(saved and saved.versioned)
        self._were_plain = frozenset(saved.plain_versions if saved else ())
        kept: list[Put | Supersede] = []
        with large_set(files) as is_stored:
            for change in chain(newer, saved.changes if saved else ()):
                if not isinstance(change, Put | Supersede):
                    continue
                versioned = versioned or (isinstance(change, Put) and bool(change.entry.version))
                has_files = isinstance(change, Put) and any(map(is_stored, _named_by(change)))
                is_new_key = self._versions.peek(change.key) is None
                if versioned:
                    yield from self._of_versions(change)
                elif has_files and not view.get(change.key):
                    # Versioning may have come on between this write and its delete, which records no version.
                    with ignoring(Denied):  # a bucket without versions needs no right to list them
                        yield from self._of_versions(change)
                names_its_key = is_new_key and self._versions.peek(change.key)
                if (has_files or names_its_key) and len(kept) <= bookmark.MAX_CHANGES:
                    kept.append(change)
        bookmark.save(self._handle, Bookmark(view.number, view.state.pin.hash, versioned, kept, self._plain))

    def _changes_newest_first(self, view: View, first: int) -> Iterator[Change]:
        record_files = self._handle.record_files
        unread = view.number
        try:
            for commit, changes in self._handle.log.backwards(view, first):
                unread = commit.header.number - 1
                yield from changes
        except RecordsDamaged:
            if record_files.commit_file(unread) != LOST:
                raise
            # The chain is broken at an accepted loss. What lies before it can only spare files, so it needs no proof.
            for number in range(unread - 1, first - 1, -1):
                if record_files.commit_file(number) != LOST:
                    yield from changes_of(record_files.commit(number))

    def _of_versions(self, change: Put | Supersede) -> Iterator[str]:
        handle = self._handle
        key = change.key
        stored = self._versions.peek(key)
        if stored is None:
            stored = self._versions.put(key, list(handle.store.versions(key_text(key))))
            # A version whose write lost a race, or died, has only the record that it carries.
            unknown = [old for old in stored if _name_of(key, old) not in self._were_plain]
            plain = [name for old in stored if (name := _name_of(key, old)) in self._were_plain]
            for info in parallel_map(lambda old: stat(handle, key, old.version), unknown, width_for(handle.store)):
                yield from self._of_carried(info)
                plain += [_name_of(key, info)] if info and _is_plain(info) else []
            self._plain += plain[: max(bookmark.MAX_CHANGES - len(self._plain), 0)]
        if isinstance(change, Put) and any(is_version(change.entry, info) for info in stored):
            yield from self._if_readable(change.entry)


def _name_of(key: bytes, version: ObjectInfo) -> bytes:
    return hashed(b"version", key + f"\0{version.version} {version.etag}".encode())[:12]


def _is_plain(version: ObjectInfo) -> bool:
    """A version never changes, so one whose record needs no file need not be looked at again."""
    entry = record.entry if (record := record_in(version)) else None
    needs_files = entry and (entry.apart or any(extent.segment_blocks > 1 for extent in entry.extents))
    return version.version not in ("", "null") and not needs_files


def _named_by(put: Put) -> list[str]:
    """Those that an entry names itself, with no list of extents to load."""
    apart = put.entry.apart
    extents = put.entry.extents
    return [paths.blob(apart.page)] if apart else [paths.table(extent.run.segment) for extent in extents]
