"""What to commit for an object that has just been stored, given whatever other writers did meanwhile."""

from collections.abc import Sequence

from msgspec import structs

from pdpstore.errors import NotFound
from pdpstore.records import paths
from pdpstore.records.codec import Fields, decode
from pdpstore.records.commits import Change, How, Put, Span, Supersede
from pdpstore.records.entries import Entry, Record, etag_mark
from pdpstore.store import ObjectInfo
from pdpstore.vault.blocks import verified
from pdpstore.vault.handle import Handle
from pdpstore.vault.identifying import Raced, block_map, holds, raced, seems_to_be, settled, stat
from pdpstore.vault.pending import record_in
from pdpstore.vault.tagging import Tagging, new_entry
from pdpstore.vault.view import View


class Condemned(Fields, frozen=True):
    """The blob that a `Condemn` names."""

    paths: frozenset[str]


def with_hints(entry: Entry, info: ObjectInfo) -> Entry:
    return structs.replace(entry, mark=etag_mark(info.etag), version=info.version, expires=int(info.expires))


class Landing:
    def __init__(
        self,
        handle: Handle,
        key: bytes,
        record: Record,
        info: ObjectInfo,
        view: View,
        how: How = "put",
        span: Span | None = None,
        rolled_forward: bool = False,
    ) -> None:
        """`view` was loaded before the store gave `info`."""
        self._handle, self._key, self._record, self._info, self._looked = handle, key, record, info, view
        self._put = Put(key, with_hints(record.entry, info), how, span, record if rolled_forward else None)

    def decide(self, view: View) -> Sequence[Change]:
        handle, key, attempt = self._handle, self._key, self._record.entry.attempt
        if handle.ledger.touched(key, self._looked, view):
            current = view.get(key)
            if current and current.entry.attempt == attempt:
                return []  # someone rolled it forward
            if not settled(lambda: self._was_kept(view)):
                return [Supersede(key, attempt)]
            self._looked = view
        if not may_enter(handle, view, key, self._put.entry):
            try:
                fresh = retagged(handle, view, self._put.entry, self._info)
            except Raced:
                return [Supersede(key, attempt)]
            self._put = structs.replace(self._put, entry=fresh)
        return [self._put] if self._put.entry.attempt == attempt else [Supersede(key, attempt), self._put]

    def _was_kept(self, view: View) -> bool:
        now, entry = stat(self._handle, self._key), self._put.entry
        if now is None or (now.version and self._info.version and now.version != self._info.version):
            return False
        if seems_to_be(entry, now):
            return True
        if record_in(now) is not None or not holds(self._handle, view, entry, now):
            return False
        self._info, self._put = now, structs.replace(self._put, entry=with_hints(entry, now))
        return True


def may_enter(handle: Handle, view: View, key: bytes, entry: Entry) -> bool:
    """Whether every segment is under a present key and basis, or is the object's already; and none is condemned."""
    extents = handle.shelf.extents(entry)
    retired = {e.run.segment for e in extents if not view.roster.accepts(e.run.basis, e.run.tag_key)}
    if retired:
        current = view.get(key)
        if current is None or retired - {extent.run.segment for extent in handle.shelf.extents(current.entry)}:
            return False
    if not view.state.carried.condemned:
        return True
    needed = {paths.table(extent.run.segment) for extent in extents}
    needed |= {paths.blob(entry.apart.page)} if entry.apart else set()
    return all(needed.isdisjoint(condemned_paths(handle, c.names)) for c in view.state.carried.condemned)


def condemned_paths(handle: Handle, blob: bytes) -> frozenset[str]:
    def load() -> frozenset[str]:
        return decode(handle.shelf.blob(blob), Condemned, "a list of condemned records").paths

    return handle.condemned.get(blob, load)


def retagged(handle: Handle, view: View, entry: Entry, info: ObjectInfo) -> Entry:
    """The same bytes under this writer's present key. They are verified first, so damage is never laundered."""
    tagging = Tagging(handle, view)
    try:
        with handle.store.read(info.key, version=info.version) as reading:
            if reading.info.etag != info.etag:
                raise raced(info.key)
            for _, data in verified(handle.shelf, info.key, block_map(handle, view, entry).blocks(), reading.read):
                tagging.feed(data)
    except NotFound:
        raise raced(info.key) from None
    return with_hints(new_entry(handle.shelf, tagging.finish(), view.number), info)
