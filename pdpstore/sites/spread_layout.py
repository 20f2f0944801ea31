"""A spread vault's objects as a `Store`. They exist only in the records: a commit is what makes one appear."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from types import TracebackType

from pdpstore.errors import Contested, NotFound, UsageError
from pdpstore.log.committer import Proposal
from pdpstore.log.view import View
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.commits import Change, How, Put, Remove, Span
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.stripes import with_parity
from pdpstore.sites.shards import gathered
from pdpstore.store import Bytes, ObjectInfo, Traits
from pdpstore.util.ranges import prefix_end
from pdpstore.vault.block_map import BlockMap
from pdpstore.vault.commit_write import may_enter, with_hints
from pdpstore.vault.handle import Handle
from pdpstore.vault.tag_stream import new_entry


def _info(key: str, entry: Entry, modified: float = 0) -> ObjectInfo:
    return ObjectInfo(key, entry.size, entry.attempt.hex(), modified)


def publish(
    handle: Handle, since: View, key: bytes, extents: Sequence[Extent], how: How, span: Span | None
) -> ObjectInfo:
    """Commit an object whose shards are stored. Until then nothing refers to them, so a write fails whole."""
    name = key_text(key)
    entry = new_entry(handle.record_files, with_parity(since.roster, extents), since.number)
    info = _info(name, entry)
    put = Put(key, with_hints(entry, info), how, span)

    def decide(view: View) -> list[Change]:
        builds_on_old = how != "put" and _attempt(view.get(key)) != _attempt(since.get(key))
        if builds_on_old or view.roster.sites != since.roster.sites or not may_enter(handle, view, key, entry):
            cause = f"{name!r}, or the vault's keys or sites, changed meanwhile"
            raise Contested(f"{cause}, so nothing was written: try again", name)
        return [put]

    handle.commit(Proposal(decide, frozenset([key])))
    return info


def _attempt(tracked: Tracked | None) -> bytes | None:
    return tracked.entry.attempt if tracked else None


class SpreadStore:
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
        self._handle.commit(Proposal(lambda view: [Remove(raw)] if view.get(raw) else [], frozenset([raw])))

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
