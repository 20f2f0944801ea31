"""Committing what adoption found, in batches, without ever overriding what a writer did meanwhile."""

import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from pdpstore.errors import Contested
from pdpstore.log.proposals import Proposal
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.commit_files import Change, Put, keys_of
from pdpstore.records.commits import Collect, Remove
from pdpstore.records.notes import REFRESHED
from pdpstore.vault.compare_listing import scratch
from pdpstore.vault.handle import Handle
from pdpstore.vault.usable_tags import may_enter

BATCH_OBJECTS = 4096
BATCH_SECONDS = 2.0
"""With the jobs under way, this bounds what an interruption loses."""

Done = Callable[[bool], None]
"""Told whether a change was committed, or dropped because another commit had touched its key."""


class Batches:
    """Collects adoption's changes and commits them in batches."""

    def __init__(self, handle: Handle, since: View, touched: sqlite3.Connection) -> None:
        # A handle of its own shares no commit with another thread, so every other commit is someone else's.
        self._handle = handle.fresh()
        self._followed = since.number
        self._touched = touched
        self._note_touched({claim.key for claim in since.state.carried.claims.values()})
        self._waiting: dict[bytes, tuple[Put | Remove, Done, Sequence[Change]]] = {}
        self._changes = 0
        self._flushed_at = time.monotonic()
        self._collected = self._committed = False

    def add(self, change: Put | Remove, done: Done, also: Sequence[Change] = ()) -> None:
        """The changes in `also` are committed with it, or dropped with it."""
        self._waiting[change.key] = change, done, also
        self._changes += 1 + len(also)
        if self._changes >= BATCH_OBJECTS:
            self.flush()

    def flush_if_due(self) -> None:
        if time.monotonic() - self._flushed_at >= BATCH_SECONDS:
            self.flush()

    def flush(self) -> None:
        batch = self._waiting
        self._waiting = {}
        self._changes = 0
        keys = frozenset(batch).union(*(keys_of(also) for _, _, also in batch.values()))
        kept: list[Change] = []

        def decide(view: View) -> list[Change]:
            self._follow(view)
            rows = self._touched.execute("SELECT key FROM scratch WHERE key BETWEEN ? AND ?", (min(keys), max(keys)))
            touched = {key for (key,) in rows if key in keys}
            kept.clear()
            for key in sorted(batch):
                change, _, also = batch[key]
                is_free = key not in touched and touched.isdisjoint(keys_of(also))
                if is_free and (isinstance(change, Remove) or self._may_enter(view, change)):
                    kept.extend([change, *also])
            return kept + [REFRESHED] * any(isinstance(change, Put) and change.how == "repair" for change in kept)

        if batch:
            self._followed = self._handle.commit_locally(Proposal(decide, keys)).number
            self._committed |= bool(kept)
            committed = keys_of(kept)
            for key in sorted(batch):
                batch[key][1](key in committed)
        self._flushed_at = time.monotonic()

    def finish(self) -> None:
        """End with a checkpoint, so that readers and auditors need no tail."""
        self.flush()
        if self._committed:
            self._handle.commit(Proposal(lambda _: (), checkpoint=True))

    def _follow(self, view: View) -> None:
        for _, changes in self._handle.log.backwards(view, self._followed + 1):
            self._note_touched(keys_of(changes))
            self._collected |= any(isinstance(change, Collect) for change in changes)
        self._followed = view.number

    def _note_touched(self, keys: set[bytes] | frozenset[bytes]) -> None:
        self._touched.executemany("INSERT OR IGNORE INTO scratch VALUES (?)", ((key,) for key in keys))

    def _may_enter(self, view: View, put: Put) -> bool:
        if put.how == "repair":  # the key's own segments, with new hints
            return True
        handle = self._handle
        if not may_enter(handle, view, put.key, put.entry):
            raise Contested("the vault's keys changed, or `gc` ran, during this run: run it again, and it resumes")
        if not self._collected:
            return True
        # The reading of a huge object can outlast the grace that `gc` gives to tables which no commit names yet.
        tables = (paths.table(e.run.segment) for e in handle.record_files.extents(put.entry) if e.segment_blocks > 1)
        return all(any(handle.record_files.store.list(table, 1)) for table in tables)


@contextmanager
def batches(handle: Handle, since: View) -> Iterator[Batches]:
    with scratch("(key PRIMARY KEY) WITHOUT ROWID") as touched:
        yield Batches(handle, since, touched)
