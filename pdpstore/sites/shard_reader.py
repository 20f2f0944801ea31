"""What one site of a spread vault holds: its blocks of a sample, and its shards against the records."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pdpstore.errors import IntegrityError, NotFound, StatusError
from pdpstore.protocol.messages import Scope, Status
from pdpstore.protocol.sampled_blocks import SampledBlock
from pdpstore.protocol.sweeps import MAX_SWEEP_FINDINGS, Sighting, Swept
from pdpstore.prover.block_reader import BlockReader, ObjectState, status_of
from pdpstore.records import paths
from pdpstore.records.entries import Extent
from pdpstore.records.roster import Roster
from pdpstore.records.stripes import SHARD_HEADER, Stripes, rows_in, rows_of
from pdpstore.vault.compare_listing import large_mapping
from pdpstore.vault.handle import Handle


@dataclass
class ShardReader(BlockReader):
    """Reads sampled blocks from one site's shards."""

    site: int = 0
    placement: bytes = field(default=b"", repr=False)
    """The placement key, if the audit runs in a process that has it."""

    def __post_init__(self) -> None:
        self._spans: dict[int, tuple[int, int]] = {}

    def _load_segment(self, targets: Sequence[SampledBlock]) -> None:
        """Without its shard's header a site cannot tell which blocks were its own, so it declares them all."""
        try:
            extent = self.extent(targets[0])
            stripes = Stripes.under(self.view.roster, extent)
            with self.handle.site.read(paths.shard(extent.run.segment), 0, SHARD_HEADER) as reading:
                rows = rows_in(reading.read(SHARD_HEADER), extent.salt, self.site)
            self._require_readable(stripes, rows)
        except (NotFound, StatusError) as error:
            self._declare(targets, _status(error))
            return
        offsets = stripes.offsets(rows)
        held = [target for target in targets if target.row in offsets]
        self._declare([target for target in targets if target.row not in offsets], "elsewhere")
        self._spans.update((t.position, (offsets[t.row], offsets[t.row] + stripes.length(t.row))) for t in held)
        if held:
            super()._load_segment(held)

    def _require_readable(self, stripes: Stripes, rows: Sequence[int]) -> None:
        """Readers use the placement key and not the header, which the site can rewrite."""
        if self.placement:
            is_right = sorted(rows) == sorted(stripes.placed(self.placement)[self.site])
        else:
            is_right = stripes.could_share_site(rows)
        if not is_right:
            raise IntegrityError("the header of a shard lists rows that were not placed at this site")

    def batches(self, targets: Sequence[SampledBlock]) -> list[list[SampledBlock]]:
        return [[target] for target in targets]

    def fetch(self, batch: Sequence[SampledBlock]) -> tuple[ObjectState, dict[int, bytes]]:
        (target,) = batch
        start, end = self._spans[target.position]
        try:
            with self.handle.site.read(paths.shard(target.run.segment), start, end) as reading:
                data = reading.read(end - start)
        except (NotFound, StatusError) as error:
            return ObjectState(status=_status(error)), {}
        sound = {target.position: data} if self.is_sound(target, data) else {}
        return ObjectState(status="corrupt", bytes_read=len(data)), sound


def _status(error: NotFound | StatusError) -> Status:
    return "missing" if isinstance(error, NotFound) else status_of(error)


def _least_size(roster: Roster, extent: Extent) -> int:
    """Of any site's shard. Without the placement key, only a whole stripe that is on every site says anything."""
    stripes = Stripes.under(roster, extent)
    rows = rows_of(extent)
    whole = min(rows.stop, stripes.size // stripes.block_size) // stripes.data
    holds_last = (whole - 1) * stripes.data >= rows.start  # an edit may have left the rest of the shard unused
    is_on_every_site = stripes.data + stripes.parity == stripes.sites
    return SHARD_HEADER + (whole * stripes.block_size if holds_last and is_on_every_site else 0)


def sweep_shards(handle: Handle, scope: Scope) -> Swept:
    """Every site has a shard of every segment, so what is missing says nothing of placement."""
    view = handle.log.view()
    store = handle.site
    sightings: list[Sighting] = []
    unexamined = 0
    listed = (info for prefix in (paths.SHARDS, paths.TABLES) for info in store.list(prefix))
    with large_mapping((info.key, info.size) for info in listed) as size_of:

        def lost(extent: Extent) -> Status | None:
            size = size_of(paths.shard(extent.run.segment))
            if size is None or size < _least_size(view.roster, extent):
                return "missing"
            lacks_table = extent.segment_blocks > 1 and size_of(paths.table(extent.run.segment)) is None
            return "records-damaged" if lacks_table else None

        for key, tracked in (item for start, end in scope.ranges() for item in view.items(start, end)):
            try:
                status = next(filter(None, map(lost, handle.record_files.extents(tracked.entry))), None)
            except StatusError as error:
                status = status_of(error)
            if status and len(sightings) < MAX_SWEEP_FINDINGS // 2:
                sightings.append(Sighting(key, status, ((0, tracked.entry.size),) if status == "missing" else ()))
            else:
                unexamined += bool(status)
    return Swept(tuple(sightings), 0, (), unexamined, 0, 0)
