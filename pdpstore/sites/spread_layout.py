"""The layout of a spread vault, and its objects as a `Store`. The objects exist only in the records."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from types import TracebackType

from msgspec import structs

from pdpstore.errors import Contested, NotFound, UsageError
from pdpstore.log.proposals import Proposal
from pdpstore.log.view import View
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.commits import Remove
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.listings import Run
from pdpstore.records.roster import Roster
from pdpstore.records.stripes import Stripes, data_blocks_per_segment, with_parity
from pdpstore.sites import parity
from pdpstore.sites.shards import deal, gathered
from pdpstore.store import Bytes, ObjectInfo, Traits
from pdpstore.util.ranges import prefix_end
from pdpstore.vault.block_map import BlockMap
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import with_hints
from pdpstore.vault.layout import Blocks, Segments, TaggedObject
from pdpstore.vault.tag_stream import new_entry
from pdpstore.vault.usable_tags import may_enter, refuse_if_collected


def _info(key: str, entry: Entry, modified: float = 0) -> ObjectInfo:
    return ObjectInfo(key, entry.size, entry.attempt.hex(), modified)


class SpreadLayout:
    """Deals each object's blocks, with parity, over the vault's sites."""

    max_head_age = 0.0  # a spread write cannot be tagged or dealt again, so it begins under the newest roster

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self.store = SpreadStore(handle)

    def check_key(self, key: str) -> None:
        """Keys never reach a site, so any key will do."""

    def segments(self, roster: Roster) -> Segments:
        return _SpreadSegments(self._handle, roster)

    def flush(self, keys: Collection[bytes] | None = None) -> None:
        """The commit is what makes an object appear here, so it is never left for later."""

    def publish(self, tagged: TaggedObject) -> ObjectInfo:
        """Commit an object whose shards are stored. Until then nothing refers to them, so a write fails whole."""
        handle = self._handle
        key = tagged.key
        since = tagged.view
        name = key_text(key)
        refuse_if_collected(handle, name, tagged.extents, tagged.began)
        entry = new_entry(handle.record_files, with_parity(since.roster, tagged.extents), since.number)
        tagged.signed(entry.attempt)
        info = _info(name, entry)
        put = Put(key, with_hints(entry, info), tagged.how, tagged.span)

        def decide(view: View) -> list[Change]:
            builds_on_old = tagged.how != "put" and _attempt(view.get(key)) != _attempt(since.get(key))
            if builds_on_old or view.roster.sites != since.roster.sites or not may_enter(handle, view, key, entry):
                cause = f"{name!r}, or the vault's keys or sites, changed meanwhile"
                raise Contested(f"{cause}, so nothing was written", name, advice="try again")
            return [put]

        handle.commit(Proposal(decide, frozenset([key])))
        return info


class _SpreadSegments:
    """Buffers a segment's blocks until it is full, then adds parity and sends each site its shard."""

    def __init__(self, handle: Handle, roster: Roster) -> None:
        self._handle = handle
        self._roster = roster
        self.data_blocks = data_blocks_per_segment(roster)
        self._buffers: list[bytearray] = []
        self._rows = 0

    def add(self, first_row: int, blocks: Blocks) -> None:
        # Each segment reuses the buffers: fresh pages would cost more than parity does.
        for row, block in enumerate(blocks, first_row):
            if row < len(self._buffers) and len(self._buffers[row]) == len(block):
                memoryview(self._buffers[row])[:] = block
            else:
                self._buffers[row : row + 1] = [bytearray(block)]
        self._rows = first_row + len(blocks)

    def close(self, run: Run, salt: bytes, tag_more: Callable[[Blocks], None]) -> Run:
        stripes = Stripes.of(self._roster, run.segment, run.size)
        if stripes.parity:
            data = self._buffered()
            for first in range(0, len(data), stripes.data):
                tag_more(parity.encode(data[first : first + stripes.data], stripes.data, stripes.parity))
        deal(self._handle, self._roster, stripes, salt, self._buffered())
        return structs.replace(run, spread_size=run.size)

    def completed(self, extents: Sequence[Extent]) -> list[Extent]:
        return with_parity(self._roster, extents)

    def _buffered(self) -> list[memoryview]:
        return [memoryview(buffer) for buffer in self._buffers[: self._rows]]


def _attempt(tracked: Tracked | None) -> bytes | None:
    return tracked.entry.attempt if tracked else None


class SpreadStore:
    """The objects of a spread vault, read from its shards."""

    traits = Traits(metadata_room=0, local=False)

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self.place = handle.site.place
        self.address = handle.site.address

    def check_key(self, key: str) -> None:
        """Keys never reach a site, so any will do."""

    def _lookup(self, key: str) -> tuple[View, Tracked]:
        view, tracked = self._handle.log.lookup(key_bytes(key))
        if tracked is None:
            raise NotFound(f"there is no object {key!r} in {self.place}")
        return view, tracked

    def stat(self, key: str, version: str = "") -> ObjectInfo:
        tracked = self._lookup(key)[1]
        return _info(key, tracked.entry, tracked.time)

    def read(self, key: str, start: int = 0, end: int | None = None, version: str = "") -> "_Reading":
        view, tracked = self._lookup(key)
        blocks = BlockMap(self._handle.record_files.extents(tracked.entry), view.roster.block_size).blocks(start, end)
        chunks = (block.cut(data, start, end) for block, data in gathered(self._handle, view.roster, key, blocks))
        return _Reading(_info(key, tracked.entry, tracked.time), chunks)

    def write(
        self, key: str, data: Bytes, metadata: Mapping[str, str] | None = None, *, if_absent: bool = False
    ) -> ObjectInfo:
        raise _only_tagged()

    def upload(self, key: str, size_hint: int = 0, like: ObjectInfo | None = None) -> "_Upload":
        return _Upload()

    def delete(self, key: str) -> None:
        raw = key_bytes(key)
        self._handle.commit_locally(Proposal(lambda view: [Remove(raw)] if view.get(raw) else [], frozenset([raw])))

    def list(self, prefix: str = "", limit: int | None = None) -> Iterator[ObjectInfo]:
        start = key_bytes(prefix)
        items = islice(self._handle.log.view().items(start, prefix_end(start)), limit)
        return (_info(key_text(key), tracked.entry, tracked.time) for key, tracked in items)

    def versions(self, key: str) -> Iterator[ObjectInfo]:
        return iter(())

    def lock(self, key: str) -> AbstractContextManager[object]:
        return nullcontext()


def _only_tagged() -> UsageError:
    return UsageError("a spread vault holds no plain objects: write through the vault's methods or `pdpstore cp`")


class _Reading:
    def __init__(self, info: ObjectInfo, chunks: Iterator[bytes]) -> None:
        self.info = info
        self._chunks = chunks
        self._rest = b""

    def read(self, size: int, /) -> bytes:
        pieces = [self._rest] if self._rest else []
        have = len(self._rest)
        while have < size and (piece := next(self._chunks, b"")):
            pieces.append(piece)
            have += len(piece)
        data = b"".join(pieces)
        self._rest = data[size:]
        return data[:size]

    def __enter__(self) -> "_Reading":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._chunks = iter(())


class _Upload:
    """Tagging deals the new blocks to the sites, and kept blocks stay where they are, so there is nothing to send."""

    def write(self, data: Bytes, /) -> None:
        pass

    def copy(self, source: ObjectInfo, start: int, end: int) -> None:
        pass

    def flush(self) -> None:
        pass

    def complete(self) -> ObjectInfo:
        raise _only_tagged()

    def abort(self) -> None:
        pass
