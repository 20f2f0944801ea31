"""A sweep in short parts, each of which any copy of an endpoint can make."""

import math
import secrets
import time
from collections.abc import Callable, Iterator
from itertools import islice

from pdpstore.log.view import View
from pdpstore.protocol.messages import WHOLE, Scope
from pdpstore.protocol.sweeps import SweepPartRequest, SweptPart
from pdpstore.prover.sweep import SeemsUnchanged, Sweep, pairs_in
from pdpstore.records import paths
from pdpstore.records.codec import key_text
from pdpstore.store import ListsInOrder, ObjectInfo, Store
from pdpstore.util.ranges import prefix_end
from pdpstore.vault.compare_listing import Pair, paired
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import seems_to_be

PART_OBJECTS = 10_000
_PART_SECONDS = 10
_PART_DOUBTS = 500
_PART_BYTES = 256 << 20
_FOLDER_PARTS = 20
"""A folder is listed whole for each part, so it is cut into few."""


def sweep_part(handle: Handle, request: SweepPartRequest, seems_unchanged: SeemsUnchanged = seems_to_be) -> SweptPart:
    scope = request.sweep.scope
    cursor = request.cursor
    view = handle.log.view()
    sweep = Sweep(handle, view, seems_unchanged)
    has_table = _tables_shown(handle.record_files.store) if scope == WHOLE else None
    most = max(PART_OBJECTS, view.state.checkpoint.catalogue.leaves // _FOLDER_PARTS * handle.store.traits.local)
    following = b""
    deadline = math.inf
    for count, (key, tracked, info) in enumerate(_pairs_from(handle, view, scope, cursor)):
        deadline = min(deadline, time.monotonic() + _PART_SECONDS)
        if key > cursor and (count >= most or sweep.doubts >= _PART_DOUBTS or time.monotonic() > deadline):
            following = key
            break
        sweep.sort(key, tracked, info)
        if tracked and has_table:
            sweep.check_tables(key, tracked.entry, has_table)
    if scope == WHOLE and not cursor:
        sweep.check_log()
    return SweptPart(sweep.examine(min(request.sweep.read_limit, _PART_BYTES)), following)


def _pairs_from(handle: Handle, view: View, scope: Scope, cursor: bytes) -> Iterator[Pair]:
    start = max(scope.start, scope.prefix, cursor)
    store = handle.store
    if scope.keys or not isinstance(store, ListsInOrder):
        return pairs_in(handle, view, Scope(scope.prefix, start, scope.keys))
    listed = ((info.key.encode(), info) for info in store.list_from(key_text(scope.prefix), key_text(start)))
    return paired(
        view.items(start, prefix_end(scope.prefix)), (one for one in listed if not paths.is_reserved(one[1].key))
    )


def _tables_shown(store: Store) -> Callable[[str], bool]:
    """Where there are too many tag tables to list, each part looks at a random stretch of their names."""

    def from_name(start: str) -> set[str]:
        infos: Iterator[ObjectInfo] = store.list(paths.TABLES)
        if isinstance(store, ListsInOrder):
            infos = islice(store.list_from(paths.TABLES, start), PART_OBJECTS)
        return {info.key for info in infos}

    names = from_name("")
    if len(names) < PART_OBJECTS or not isinstance(store, ListsInOrder):
        return names.__contains__
    first = paths.table(secrets.token_bytes(16))
    names = from_name(first)
    last = max(names, default=first)
    return lambda path: path in names or not first <= path <= last
