"""A prover's reads of sampled blocks and their tags, and its word on those that it cannot produce."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import cast

from pdpstore.errors import Error, NotFound, StatusError, Unreadable
from pdpstore.log.view import View
from pdpstore.protocol.messages import Status
from pdpstore.protocol.sampled_blocks import SampledBlock
from pdpstore.prover.outages import Outages
from pdpstore.records import moved_tags, paths
from pdpstore.records.codec import key_text
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.tag_tables import block_digest, digest_key
from pdpstore.store import ObjectInfo
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import damage, identify, replaced, unless_raced

logger = logging.getLogger(__name__)

_READ_AT_ONCE = 2 << 20
_BYTES_IN_FLIGHT = 12 << 20
_KEPT_BYTES = 16 << 20


def status_of(error: Error) -> Status:
    """A store can cause any error. One that ended a challenge would take the bad blocks found so far with it."""
    return cast(Status, error.status) if isinstance(error, StatusError) else "unreachable"


@dataclass
class BlockReader:
    """Lives for one challenge, so no block is ever answered from an earlier one."""

    handle: Handle
    view: View
    entries: Mapping[bytes, Entry]
    """By attempt."""
    read_errors: dict[bytes, str]
    """Media errors by key, for an auditor in this process. The protocol has no room for them."""
    outages: Outages
    declared: dict[int, Status] = field(default_factory=dict)
    tags: dict[int, bytes] = field(default_factory=dict)
    bytes_read: int = 0
    _digests: dict[int, tuple[bytes, bytes]] = field(default_factory=dict)
    _kept: dict[int, bytes] = field(default_factory=dict)
    _kept_bytes: int = 0

    def extent(self, target: SampledBlock) -> Extent:
        return self.handle.record_files.extents(self.entries[target.pick.listing.attempt])[target.extent]

    def load_tags(self, targets: Sequence[SampledBlock]) -> None:
        self.outages.begin_challenge()
        segments: dict[tuple[bytes, bytes], list[SampledBlock]] = {}
        for target in targets:
            segments.setdefault((target.pick.listing.attempt, target.run.segment), []).append(target)
        list(parallel_map(self._load_segment, list(segments.values()), self.handle.record_files.width))

    def _load_segment(self, targets: Sequence[SampledBlock]) -> None:
        if self.outages.is_hopeless(b""):
            self._declare(targets, "unreachable")
            return
        try:
            extent = self.extent(targets[0])
            table = self.handle.record_files.table(extent)
            key = digest_key(extent.salt)
            heirs = self._moved_tags(extent)
            for target in targets:
                self.tags[target.position] = heirs[target.row] if heirs else table.tag(target.row)
                self._digests[target.position] = key, table.digest(target.row)
        except Error as error:
            self.outages.note(b"", answered=status_of(error) != "unreachable")
            self._declare(targets, status_of(error))

    def _moved_tags(self, extent: Extent) -> list[bytes]:
        if self.view.state.tag_key_of(extent.run) == extent.run.tag_key:
            return []
        file = self.handle.record_files.fetch(
            paths.moved_tags(extent.run.segment), moved_tags.file_size(extent.segment_blocks)
        )
        return moved_tags.from_file(file, extent.segment_blocks)

    def signed_digest(self, target: SampledBlock) -> tuple[bytes, bytes]:
        """The digest's key and the digest, from a table that matched its signed hash."""
        return self._digests[target.position]

    def is_sound(self, target: SampledBlock, data: bytes) -> bool:
        key, digest = self.signed_digest(target)
        return block_digest(key, data) == digest

    def read(self, targets: Sequence[SampledBlock], take: Callable[[int, bytes], None]) -> bool:
        """Hand each sound block to `take`, and declare the others. Says whether all were sound."""
        before = len(self.declared)
        for target in targets:
            if target.position in self._kept:
                take(target.position, self._kept[target.position])
        batches = self.batches([target for target in targets if target.position not in self._kept])
        failures: dict[tuple[bytes, ObjectState], list[SampledBlock]] = {}
        largest = max(map(len, batches), default=1) * self.view.roster.block_size
        width = min(width_for(self.handle.store), max(2, _BYTES_IN_FLIGHT // largest))
        for batch, (state, blocks) in zip(batches, parallel_map(self._fetch_unless_down, batches, width), strict=True):
            self.bytes_read += state.bytes_read
            for target in batch:
                data = blocks.get(target.position)
                if data is None:
                    failures.setdefault((target.pick.listing.attempt, state), []).append(target)
                    continue
                take(target.position, data)
                if self._kept_bytes + len(data) <= _KEPT_BYTES:  # for the second pass that any damage brings
                    self._kept[target.position] = data
                    self._kept_bytes = self._kept_bytes + len(data)
        list(parallel_map(self._explain, list(failures.items()), self.handle.record_files.width))
        return len(self.declared) == before

    def _fetch_unless_down(self, batch: Sequence[SampledBlock]) -> tuple["ObjectState", dict[int, bytes]]:
        if self.outages.is_hopeless(batch[0].key):
            return ObjectState(status="unreachable"), {}
        state, blocks = self.fetch(batch)
        self.outages.note(batch[0].key, answered=state.status != "unreachable")
        return state, blocks

    def batches(self, targets: Sequence[SampledBlock]) -> list[list[SampledBlock]]:
        return list(_adjacent(targets))

    def fetch(self, batch: Sequence[SampledBlock]) -> tuple["ObjectState", dict[int, bytes]]:
        """One request for adjacent blocks of one object: how it stood, and those blocks that are sound."""
        try:
            with self.handle.store.read(key_text(batch[0].key), batch[0].start, batch[-1].end) as reading:
                info = reading.info
                blocks = [reading.read(target.end - target.start) for target in batch]
        except NotFound:
            return ObjectState(), {}
        except Unreadable as error:
            return self._fetch_singly(batch, error)
        except Error as error:
            return ObjectState(status=status_of(error)), {}
        sound = {t.position: data for t, data in zip(batch, blocks, strict=True) if self.is_sound(t, data)}
        resized = info.size != batch[0].pick.listing.shape.size and len(sound) == len(batch)
        return ObjectState(info.etag, resized, None, info, sum(map(len, blocks))), {} if resized else sound

    def _fetch_singly(self, batch: Sequence[SampledBlock], error: Unreadable) -> tuple["ObjectState", dict[int, bytes]]:
        """After a media error, find out which blocks it affects."""
        if len(batch) > 1:
            singles = [self.fetch([target]) for target in batch]
            state = next((state for state, blocks in singles if not blocks), singles[0][0])
            return state, {position: data for _, blocks in singles for position, data in blocks.items()}
        logger.warning("%s", error.cause)
        self.read_errors[batch[0].key] = str(error)
        return ObjectState(status="corrupt"), {}

    def _explain(self, failure: tuple[tuple[bytes, "ObjectState"], list[SampledBlock]]) -> None:
        (attempt, state), targets = failure
        self._declare(targets, state.status or self._diagnosis(targets[0], self.entries[attempt], state))

    def _diagnosis(self, target: SampledBlock, entry: Entry, state: "ObjectState") -> Status:
        """Whatever a writer may have caused is "contested": the auditor then asks for the commits that excuse it."""
        name = key_text(target.key)
        try:
            found = identify(self.handle, self.view, target.key, state.info)
            if state.info is None and found.view.get(target.key):
                return "leaving"
            if found.entry is None or found.entry.salt != entry.salt:
                return "contested"
            with unless_raced(self.handle, found.view, target.key, state.info):
                assert state.info is not None
                raise damage(self.handle, found.view, entry, state.info, [(target.start, target.end)])
        except Error as error:
            return status_of(replaced(name) if state.resized and status_of(error) == "corrupt" else error)

    def _declare(self, targets: Sequence[SampledBlock], status: Status) -> None:
        self.declared.update((target.position, status) for target in targets)


@dataclass(frozen=True)
class ObjectState:
    """What one read showed of the object as a whole."""

    etag: str | None = None
    resized: bool = False
    """The blocks read were sound, but the object has another size."""
    status: Status | None = None
    """Why the store would not answer."""
    info: ObjectInfo | None = field(default=None, compare=False)
    bytes_read: int = field(default=0, compare=False)


def _adjacent(targets: Sequence[SampledBlock]) -> Iterator[list[SampledBlock]]:
    ordered = sorted(targets, key=lambda target: (target.key, target.pick.listing.attempt, target.pick.block))
    for _, blocks in groupby(ordered, lambda target: target.pick.listing.attempt):
        batch: list[SampledBlock] = []
        for target in blocks:
            if batch and (target.pick.block != batch[-1].pick.block + 1 or target.end - batch[0].start > _READ_AT_ONCE):
                yield batch
                batch = []
            batch.append(target)
        yield batch
