"""The sweep: the host's listing against the records. It finds the one lost object that a sample would miss."""

import heapq
import secrets
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

from pdpstore.audit.findings import OF_WHOLE_OBJECTS
from pdpstore.errors import RecordsDamaged, StatusError, UsageError
from pdpstore.log.view import View
from pdpstore.protocol.messages import MAX_RANGES, WHOLE, Scope
from pdpstore.protocol.sweeps import MAX_SWEEP_FINDINGS, Sighting, Swept
from pdpstore.prover.block_reader import status_of
from pdpstore.prover.log_holes import lost_in_a_sample
from pdpstore.records import paths
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_text
from pdpstore.records.entries import Entry
from pdpstore.store import METADATA_NAME, ObjectInfo
from pdpstore.util.ranges import at_most, merged
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault.compare_listing import Pair, compared, large_set
from pdpstore.vault.handle import Handle
from pdpstore.vault.marks import note_verified
from pdpstore.vault.match_object import (
    Found,
    bad_ranges,
    damage,
    identify,
    retry_if_raced,
    seems_to_be,
    stat,
    unless_raced,
)

READ_BUDGET = 2 << 30
"""Bytes read to decide on objects whose ETag changed while their size did not, and to check pending ones."""
_REWRITTEN_AT_MOST = 1000
_NEWEST_UNTRACKED = 256
_EXAMINED_AT_MOST = MAX_SWEEP_FINDINGS // 2

SeemsUnchanged = Callable[[Entry, ObjectInfo], bool]
Ordered = TypeVar("Ordered", tuple[float, bytes], tuple[int, bytes, int])


def sweep(
    handle: Handle, scope: Scope, read_limit: int = READ_BUDGET, seems_unchanged: SeemsUnchanged = seems_to_be
) -> Swept:
    view = handle.log.view()
    sweeper = Sweep(handle, view, seems_unchanged)
    tables = handle.record_files.store.list(paths.TABLES) if scope == WHOLE else ()
    with large_set(info.key for info in tables) as has_table:
        for key, tracked, info in pairs_in(handle, view, scope):
            sweeper.sort(key, tracked, info)
            if tracked and scope == WHOLE:
                sweeper.check_tables(key, tracked.entry, has_table)
    if scope == WHOLE:
        sweeper.check_log()
    return sweeper.examine(min(read_limit, READ_BUDGET))


def pairs_in(handle: Handle, view: View, scope: Scope) -> Iterator[Pair]:
    if scope.keys:
        keys = [key for key, _ in scope.ranges() if not paths.is_reserved(key_text(key))]
        return parallel_map(lambda key: _pair(handle, view, key), keys, width_for(handle.store))
    return (pair for pair in compared(handle, view, scope.prefix) if pair[0] >= scope.start)


def _pair(handle: Handle, view: View, key: bytes) -> Pair:
    tracked = view.get(key)
    try:
        return key, tracked, stat(handle, key)
    except UsageError:
        if tracked:
            raise
        return key, None, None  # a slip in a list of keys, such as one that no folder can hold


class Sweep:
    """Sorts keys by what the listing shows, then looks closely at those in doubt."""

    def __init__(self, handle: Handle, view: View, seems_unchanged: SeemsUnchanged) -> None:
        self._handle = handle
        self._view = view
        self._seems_unchanged = seems_unchanged
        self._sightings: list[Sighting] = []
        self._odd: list[bytes] = []
        self._rewritten: list[tuple[int, bytes, int]] = []
        self._newest: list[tuple[float, bytes]] = []
        self._pending: list[bytes] = []
        self._announced: set[str] = set()
        self._read: list[int] = []
        self._untracked = self._unexamined = self._unconfirmed = self._spare_bytes = 0
        self._lock = threading.Lock()

    @property
    def doubts(self) -> int:
        return len(self._odd) + len(self._sightings) + self._unconfirmed

    def sort(self, key: bytes, tracked: Tracked | None, info: ObjectInfo | None) -> None:
        if tracked is None:
            if info is not None and not info.unreadable:
                self._untracked += 1
                _keep_largest(self._newest, (info.modified, key), _NEWEST_UNTRACKED)
        elif info is None or info.unreadable or info.size != tracked.entry.size:
            if len(self._odd) < _EXAMINED_AT_MOST:
                self._odd.append(key)
            else:
                self._unexamined += 1
        elif info.size and not self._seems_unchanged(tracked.entry, info):
            self._unconfirmed += 1  # chosen at random, so that each has its turn over many sweeps
            _keep_largest(self._rewritten, (secrets.randbits(62), key, info.size), _REWRITTEN_AT_MOST)

    def check_tables(self, key: bytes, entry: Entry, has_table: Callable[[str], bool]) -> None:
        try:
            for extent in self._handle.record_files.extents(entry):
                if extent.segment_blocks > 1 and not has_table(paths.table(extent.run.segment)):
                    self._handle.record_files.table(extent)  # the listing may have been wrong; the read decides
        except StatusError as error:
            if len(self._sightings) < _EXAMINED_AT_MOST // 2:
                self._sightings.append(Sighting(key, status_of(error)))

    def check_log(self) -> None:
        try:
            marker = self._handle.record_files.marker()
        except RecordsDamaged:
            marker = None
        if lost_in_a_sample(self._handle, self._view) or marker is None or marker.owner != self._handle.key.owner:
            self._sightings.append(Sighting(b"", "records-damaged"))

    def examine(self, budget: int) -> Swept:
        reads = dict.fromkeys(self._odd, 0)
        for _, key, size in sorted(self._rewritten):
            if budget > 0:
                reads[key] = min(size, budget)
                budget = budget - size
                self._unconfirmed -= reads[key] == size
        reads.update((key, 0) for _, key in self._newest)
        self._spare_bytes = max(budget, 0)
        announced = self._handle.record_files.store.list(paths.PENDING, 1000) if self._newest else ()
        self._announced = {info.key.rpartition("-")[0] + "-" for info in announced}
        looks = parallel_map(lambda key: self._look(key, reads[key]), reads, width_for(self._handle.store))
        self._sightings += filter(None, looks)
        untracked = self._untracked - len({key for _, key in self._newest}.intersection(self._pending))
        counts = self._unexamined, self._unconfirmed, sum(self._read)
        return Swept(tuple(self._sightings), untracked, tuple(self._pending), *counts)

    def _look(self, key: bytes, read_limit: int) -> Sighting | None:
        tracked = self._view.get(key)
        try:
            if tracked is None and not self._may_be_pending(key):
                return None
            found = retry_if_raced(lambda: self._confirm(key, read_limit))
        except StatusError as error:
            if tracked is None and error.status not in ("contested", "rolled-back", "corrupt"):
                return None
            ranges = [(0, tracked.entry.size)] if tracked and error.status in OF_WHOLE_OBJECTS else error.ranges
            return Sighting(key, status_of(error), tuple(at_most(MAX_RANGES, ranges)))
        if found.record is not None or found.view.state.claims_on(key, "delete"):
            self._pending.append(key)
        return None

    def _may_be_pending(self, key: bytes) -> bool:
        info = stat(self._handle, key) if self._handle.store.traits.metadata_room else None
        return bool(info and METADATA_NAME in info.metadata) or paths.pending_prefix(key) in self._announced

    def _confirm(self, key: bytes, read_limit: int) -> Found:
        info = stat(self._handle, key)
        found = identify(self._handle, self._view, key, info, trust_hints=False)
        replaces = found.view.get(key)
        unsampled = found.record is not None and not (replaces and replaces.entry.size)
        if info and unsampled:  # a sample meets a pending write only through the blocks that it replaces
            read_limit = self._take_spare(info.size)
        if info and found.entry and (found.rewritten or unsampled) and read_limit:
            with unless_raced(self._handle, found.view, key, info):
                bad = merged(list(bad_ranges(self._handle, found.view, found.entry, info, read_limit)))
                self._read.append(read_limit)
                if bad:
                    raise damage(self._handle, found.view, found.entry, info, bad)
            if found.rewritten and read_limit >= info.size:
                note_verified(self._handle, found.entry, info)
        return found

    def _take_spare(self, wanted: int) -> int:
        with self._lock:
            taken = min(wanted, self._spare_bytes)
            self._spare_bytes -= taken
            return taken


def _keep_largest(heap: list[Ordered], item: Ordered, count: int) -> None:
    heapq.heappush(heap, item)
    if len(heap) > count:
        heapq.heappop(heap)
