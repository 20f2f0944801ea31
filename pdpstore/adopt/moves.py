"""Recognising moved objects: untracked or rewritten ones are compared with the signed digests of missing ones."""

import posixpath
import sqlite3
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

from pdpstore.adopt.backlog import Task
from pdpstore.errors import Error, RecordsDamaged, ignoring
from pdpstore.log.view import View
from pdpstore.records.codec import key_text
from pdpstore.records.commits import Note
from pdpstore.records.entries import Entry, etag_mark
from pdpstore.records.notes import found_notes
from pdpstore.store import ObjectInfo
from pdpstore.util.threads import LruCache
from pdpstore.vault.compare_listing import scratch
from pdpstore.vault.handle import Handle
from pdpstore.vault.marks import has_mark, kept_its_time, mark_of, stamp_in
from pdpstore.vault.match_object import bad_ranges, block_map, stat
from pdpstore.vault.pending_writes import is_signed, record_in

MAX_CANDIDATES = 64
"""Of the missing objects of one size, so many are tried: first those with the same time, ETag or name."""


class Move(NamedTuple):
    """A missing object, and the key at which it was found."""

    source: bytes
    dest: bytes
    etag: str
    """Of the object that was compared."""
    is_damaged: bool


class Moves:
    """The missing objects, each with its new key once that is found."""

    def __init__(self, handle: Handle, view: View, database: sqlite3.Connection) -> None:
        self._handle = handle
        self._view = view
        self._database = database
        self._folders: dict[tuple[bytes, bytes], bool] = {}
        """Pairs of folders between which an object has moved, with whether it kept its time."""
        self._has_missing = False
        self._notes: LruCache[int, set[Note]] = LruCache(8)
        for column in ("name", "mark", "stamp"):
            database.execute(f"CREATE INDEX by_{column} ON scratch (size, {column}, dest)")
        database.execute("CREATE INDEX by_dest ON scratch (dest, size)")

    def add_missing(self, key: bytes) -> None:
        if tracked := self._view.get(key):
            entry = tracked.entry
            row = key, entry.size, _name(key), entry.mark, stamp_in(entry.mark), _first_segment(entry)
            self._database.execute("INSERT OR IGNORE INTO scratch VALUES (?, ?, ?, ?, ?, ?, NULL, '', 0)", row)
            self._has_missing = True

    def search(self, tasks: Callable[[], Iterable[Task]]) -> None:
        """Exact matches come first, since they show which folders have moved."""
        for match in (self._match_exactly, self._match_damaged) if self._has_missing else ():
            for task in tasks():
                waiting = self._database.execute("SELECT 1 FROM scratch WHERE dest IS NULL AND size = ?", (task.size,))
                if waiting.fetchone() and not self.is_dest(task.key):
                    with ignoring(Error):  # adoption meets the same error, and reports it
                        self._try(match, task)

    def search_tracked(self) -> None:
        """An earlier adoption that did not follow has given the new key the old tags, and left the old key missing."""
        if self._database.execute("SELECT 1 FROM scratch WHERE dest IS NULL").fetchone():
            self._database.execute("CREATE INDEX by_segment ON scratch (segment)")
            for key, tracked in self._view.items():
                entry = tracked.entry
                query = "SELECT key FROM scratch WHERE segment = ? AND dest IS NULL AND key != ?"
                for (source,) in self._database.execute(query, (_first_segment(entry), key)).fetchall():
                    old = self._entry(source)
                    is_same = (old.extents, old.apart) == (entry.extents, entry.apart) and old.seen < entry.seen
                    is_free = is_same and not self.is_dest(key)
                    if is_free and self._was_found_at(source, key, tracked.number) and stat(self._handle, key):
                        self._note(Move(source, key, "", False))

    def _was_found_at(self, source: bytes, dest: bytes, commit: int) -> bool:
        """Otherwise `dest` is a copy that a user made, and `source` was lost afterwards."""
        notes = self._notes.get(commit, lambda: self._notes_in(commit))
        return not notes.isdisjoint(found_notes(source, dest))

    def _notes_in(self, commit: int) -> set[Note]:
        with ignoring(RecordsDamaged):
            _, changes = next(self._handle.log.backwards(self._view, commit, commit))
            return {change for change in changes if isinstance(change, Note)}
        return set()

    def _try(self, match: Callable[[Task, ObjectInfo], Move | None], task: Task) -> None:
        info = stat(self._handle, task.key)
        record = info and record_in(info)
        if info is None or (record and is_signed(self._view, task.key, record)):
            return
        if (move := match(task, info)) and (now := stat(self._handle, task.key)) and now.etag == info.etag:
            self._note(move)

    def _note(self, move: Move) -> None:
        self._database.execute("UPDATE scratch SET dest = ?, etag = ?, damaged = ? WHERE key = ?", (*move[1:], move[0]))

    def _match_exactly(self, task: Task, info: ObjectInfo) -> Move | None:
        first_block = self._view.roster.block_size
        for source in self._candidates(task.key, info, any_of_its_size=info.size > 0):
            entry = self._entry(source)
            if not (self._bad_blocks(entry, info, 1, first_block) or self._bad_blocks(entry, info, 1)):
                self._folders[_folder(source), _folder(task.key)] = kept_its_time(entry, info)
                return Move(source, task.key, info.etag, False)
        return None

    def _match_damaged(self, task: Task, info: ObjectInfo) -> Move | None:
        for source in self._candidates(task.key, info, any_of_its_size=False):
            entry = self._entry(source)
            if has_mark(entry, info) or (_name(source) == _name(task.key) and self._is_unedited(source, task, info)):
                return Move(source, task.key, info.etag, True)
        return None

    def _is_unedited(self, source: bytes, task: Task, info: ObjectInfo) -> bool:
        """For an object with a missing one's name and size, but other bytes."""
        entry = self._entry(source)
        others_kept_times = self._folders.get((_folder(source), _folder(task.key)))
        if kept_its_time(entry, info):
            return True
        if others_kept_times is not None:
            return not others_kept_times
        blocks = sum(extent.run.blocks for extent in block_map(self._handle, self._view, entry).extents)
        return task.status != "changed" and self._bad_blocks(entry, info, blocks) < blocks

    def _bad_blocks(self, entry: Entry, info: ObjectInfo, at_most: int, end: int | None = None) -> int:
        return sum(1 for _ in islice(bad_ranges(self._handle, self._view, entry, info, end), at_most))

    def _candidates(self, key: bytes, info: ObjectInfo, any_of_its_size: bool) -> list[bytes]:
        mark = mark_of(info)
        hints = [("mark", mark), ("mark", etag_mark(info.etag)), ("name", _name(key)), ("stamp", stamp_in(mark))]
        found: list[bytes] = []
        for column, value in [*hints, *[("size", info.size)] * any_of_its_size]:
            query = f"SELECT key FROM scratch WHERE size = ? AND {column} = ? AND dest IS NULL LIMIT {MAX_CANDIDATES}"
            found += (source for (source,) in self._database.execute(query, (info.size, value)) if value)
        return list(dict.fromkeys(found))[:MAX_CANDIDATES]

    def _entry(self, key: bytes) -> Entry:
        tracked = self._view.get(key)
        assert tracked is not None
        return tracked.entry

    def is_dest(self, key: bytes) -> bool:
        return self._has_missing and bool(
            self._database.execute("SELECT 1 FROM scratch WHERE dest = ?", (key,)).fetchone()
        )

    def of(self, source: bytes) -> Move | None:
        row = self._database.execute("SELECT dest, etag, damaged FROM scratch WHERE key = ?", (source,)).fetchone()
        return Move(source, row[0], row[1], bool(row[2])) if row and row[0] else None


@contextmanager
def moves(handle: Handle, view: View) -> Iterator[Moves]:
    with scratch("(key PRIMARY KEY, size, name, mark, stamp, segment, dest, etag, damaged)") as database:
        yield Moves(handle, view, database)


def differs_only_in_unicode_form(move: Move) -> bool:
    return _normal(move.source) == _normal(move.dest)


def _normal(key: bytes) -> bytes:
    return unicodedata.normalize("NFC", key_text(key)).encode("utf-8", "surrogateescape")


def _name(key: bytes) -> bytes:
    return posixpath.basename(_normal(key))


def _folder(key: bytes) -> bytes:
    return posixpath.dirname(key)


def _first_segment(entry: Entry) -> bytes | None:
    return entry.apart.page if entry.apart else entry.extents[0].run.segment if entry.extents else None
