"""From the host's listing and the records to a backlog of objects to read, and to what that will cost."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

from pdpstore.records.listings import SEGMENT_BLOCKS
from pdpstore.vault.compare_listing import scratch

_ROWS_AT_ONCE = 2048
Step = Literal["new", "vetted", "accept", "doubt", "suspect", "retag", "expiry", "stray", "listed"]
"""To be read and tagged: "new"; "vetted", once shown to be nobody's pending write; "accept".
To be examined: "doubt"; "suspect", whose bytes are read whatever its ETag; "retag", whose tags are at fault,
and which is then read and tagged if its bytes are still the signed ones;
"expiry", which seems unchanged but may have a new expiry date; "stray", untracked, which may carry an old record.
To be read and compared with a manifest, but not tagged: "listed"."""


class Task(NamedTuple):
    """One object that adoption has to read or examine."""

    key: bytes
    size: int
    step: Step
    etag: str = ""
    """In a vetted or accepted task, that of the object examined: no other may be tagged in its place."""
    status: str = ""
    """What is being accepted."""
    expected: str = ""
    """What manifests say of it, as ALGORITHM:HEX separated by spaces."""
    detail: bytes = b""
    """The message of the error that goes with `status`."""


class Backlog:
    """Tasks in the order that they came, on disk once they are many."""

    def __init__(self, database: sqlite3.Connection, block_size: int) -> None:
        self._database = database
        self._block_size = block_size
        self._unwritten: list[Task] = []
        self._drawn = 0
        self.count = self.bytes = self.blocks = self.segments = self.tables = self.key_bytes = 0
        """Of all that was ever added."""

    def __len__(self) -> int:
        return self.count - self._drawn

    def add(self, task: Task) -> None:
        blocks = -(-task.size // self._block_size)
        segments = -(-blocks // SEGMENT_BLOCKS)
        self.count += 1
        self.bytes += task.size
        self.blocks += blocks
        self.segments += segments
        self.tables += segments - (blocks % SEGMENT_BLOCKS == 1)
        self.key_bytes += len(task.key)
        self._unwritten.append(task)
        if len(self._unwritten) == _ROWS_AT_ONCE:
            self._write()

    def _write(self) -> None:
        self._database.executemany("INSERT INTO scratch VALUES (?, ?, ?, ?, ?, ?, ?)", self._unwritten)
        self._unwritten.clear()

    def draw(self) -> Iterator[Task]:
        """The tasks that wait now. Those added meanwhile stay for the next draw."""
        for task in self.waiting():
            self._drawn += 1
            yield task

    def waiting(self) -> Iterator[Task]:
        """As `draw`, but the tasks stay."""
        self._write()
        end = self.count
        for first in range(self._drawn, end, _ROWS_AT_ONCE):
            bounds = first, min(first + _ROWS_AT_ONCE, end)
            rows = self._database.execute("SELECT * FROM scratch WHERE rowid > ? AND rowid <= ?", bounds).fetchall()
            yield from map(Task._make, rows)


@contextmanager
def backlog(block_size: int) -> Iterator[Backlog]:
    with scratch("(key, size, step, etag, status, expected, detail)") as database:
        yield Backlog(database, block_size)
