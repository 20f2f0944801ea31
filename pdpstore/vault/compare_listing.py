"""The host's listing beside the records, in key order and flat memory. Stores list in any order."""

import heapq
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import groupby
from operator import itemgetter

from pdpstore.errors import Unavailable
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_text
from pdpstore.store import ObjectInfo
from pdpstore.util.ranges import prefix_end
from pdpstore.vault.handle import Handle

Pair = tuple[bytes, Tracked | None, ObjectInfo | None]


@contextmanager
def scratch(columns: str) -> Iterator[sqlite3.Connection]:
    """A temporary table, which spills to disk when it is large."""
    try:
        with closing(sqlite3.connect("", check_same_thread=False)) as database:
            database.execute(f"CREATE TABLE scratch {columns}")
            yield database
    except sqlite3.OperationalError as error:
        raise Unavailable(f"cannot sort the listing: {error}; make room in the folder for temporary files") from None


def _raw(key: str) -> bytes:
    return key.encode("utf-8", "surrogateescape")


def in_key_order(infos: Iterable[ObjectInfo]) -> Iterator[tuple[bytes, ObjectInfo]]:
    rows = (
        (_raw(i.key), min(i.size, 2**62), i.etag, i.modified, i.archived, i.unreadable, i.stamp, i.storage_class)
        for i in infos
    )
    with scratch("(key, size, etag, modified, archived, unreadable, stamp, storage_class)") as database:
        database.executemany("INSERT INTO scratch VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
        ordered = database.execute("SELECT * FROM scratch ORDER BY key")
        for key, size, etag, modified, archived, why, stamp, storage_class in ordered:
            yield (
                key,
                ObjectInfo(
                    key_text(key), size, etag, modified, "", {}, {}, 0, bool(archived), why, stamp, storage_class
                ),
            )


@contextmanager
def large_mapping(items: Iterable[tuple[str, int]]) -> Iterator[Callable[[str], int | None]]:
    """The look-up of a number by name, among more names than memory should hold. None for any other name."""

    def number_of(name: str) -> int | None:
        row = database.execute("SELECT number FROM scratch WHERE name = ?", (_raw(name),)).fetchone()
        return row[0] if row else None

    rows = ((_raw(name), min(number, 2**62)) for name, number in items)
    with scratch("(name PRIMARY KEY, number) WITHOUT ROWID") as database:
        database.executemany("INSERT OR IGNORE INTO scratch VALUES (?, ?)", rows)
        yield number_of


@contextmanager
def large_set(names: Iterable[str]) -> Iterator[Callable[[str], bool]]:
    with large_mapping((name, 0) for name in names) as number_of:
        yield lambda name: number_of(name) is not None


def compared(
    handle: Handle, view: View, prefix: bytes = b"", progress: Callable[[int], None] | None = None
) -> Iterator[Pair]:
    """Each key under a prefix, with what the records and the host's listing have for it."""
    listed = in_key_order(info for info in handle.store.list(key_text(prefix)) if not paths.is_reserved(info.key))
    yield from paired(view.items(prefix, prefix_end(prefix)), listed, progress)


def paired(
    recorded: Iterable[tuple[bytes, Tracked]],
    listed: Iterable[tuple[bytes, ObjectInfo]],
    progress: Callable[[int], None] | None = None,
) -> Iterator[Pair]:
    """Both come in key order."""
    both: Iterator[tuple[bytes, Tracked | ObjectInfo]] = heapq.merge(recorded, listed, key=itemgetter(0))
    for key, group in groupby(both, itemgetter(0)):
        tracked = info = None
        for _, side in group:
            if isinstance(side, Tracked):
                tracked = side
            else:
                info = side
        if progress:
            progress(1)
        if key:
            yield key, tracked, info
