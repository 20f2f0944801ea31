"""The geometry of a spread vault: stripes of data and parity blocks, which site holds each, and a site's shard.

A segment's rows are its data blocks in order, then each stripe's parity blocks. A site holds at most one block of
a stripe, and keeps those that it holds of a segment in one file, its shard.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from blake3 import blake3
from msgspec import structs

from pdpstore.errors import IntegrityError, RecordsDamaged
from pdpstore.records.codec import MAGIC, hashed, labelled
from pdpstore.records.entries import Extent
from pdpstore.records.listings import SEGMENT_BLOCKS
from pdpstore.records.roster import Roster

_BITMAP = SEGMENT_BLOCKS // 8
_CHECK = _LOT = 16
SHARD_HEADER = len(MAGIC) + _BITMAP + _CHECK

# A writer holds a whole segment until its parity is made.
_SEGMENT_BYTES = 16 << 20


def is_spread(roster: Roster) -> bool:
    return roster.sites is not None and roster.sites.data > 0


def data_blocks_per_segment(roster: Roster) -> int:
    data, parity = _widths(roster)
    return data * max(1, min(SEGMENT_BLOCKS // (data + parity), _SEGMENT_BYTES // (data * roster.block_size)))


def _widths(roster: Roster) -> tuple[int, int]:
    sites = roster.sites
    if sites is None or not 0 < sites.data <= sites.data + sites.parity <= len(sites.sites):
        raise RecordsDamaged("the roster does not describe a spread vault")
    return sites.data, sites.parity


@dataclass(frozen=True)
class Stripes:
    """Of one segment."""

    segment: bytes
    size: int
    block_size: int
    data: int
    parity: int
    sites: int

    @classmethod
    def of(cls, roster: Roster, segment: bytes, size: int) -> "Stripes":
        if size <= 0:
            raise RecordsDamaged("an extent of a spread vault does not give its segment's size")
        return cls(segment, size, roster.block_size, *_widths(roster), len(roster.sites.sites) if roster.sites else 0)

    @classmethod
    def under(cls, roster: Roster, extent: Extent) -> "Stripes":
        return cls.of(roster, extent.run.segment, extent.run.spread_size)

    @cached_property
    def data_rows(self) -> int:
        return -(-self.size // self.block_size)

    @cached_property
    def count(self) -> int:
        return -(-self.data_rows // self.data)

    def stripe_of(self, row: int) -> int:
        return row // self.data if row < self.data_rows else (row - self.data_rows) // max(self.parity, 1)

    def slots(self, stripe: int) -> list[int | None]:
        """The rows of a stripe, data first. The last stripe may lack data blocks, which count as zeros."""
        data = range(stripe * self.data, (stripe + 1) * self.data)
        first_parity = self.data_rows + stripe * self.parity
        return [
            *(row if row < self.data_rows else None for row in data),
            *range(first_parity, first_parity + self.parity),
        ]

    def length(self, row: int) -> int:
        """A parity block is as long as its stripe's first."""
        like = row if row < self.data_rows else self.stripe_of(row) * self.data
        return min(self.block_size, self.size - like * self.block_size)

    def _sites_of(self, placement: bytes, stripe: int) -> list[int]:
        """The site of each of a stripe's slots: the sites draw lots under the placement key."""
        drawn = blake3(labelled(b"placement", self.segment + stripe.to_bytes(4)), key=placement)
        lots = drawn.digest(_LOT * self.sites)
        return sorted(range(self.sites), key=lambda site: lots[_LOT * site : _LOT * (site + 1)])

    def site_of(self, placement: bytes, row: int) -> int:
        stripe = self.stripe_of(row)
        return self._sites_of(placement, stripe)[self.slots(stripe).index(row)]

    def placed(self, placement: bytes) -> list[list[int]]:
        """The rows of each site, in the order of its shard."""
        held: list[list[int]] = [[] for _ in range(self.sites)]
        for stripe in range(self.count):
            for site, row in zip(self._sites_of(placement, stripe), self.slots(stripe), strict=False):
                if row is not None:
                    held[site].append(row)
        return held

    def could_share_site(self, rows: Sequence[int]) -> bool:
        """Whether some placement key would give one site these rows: they exist, and no two are of one stripe."""
        exist = all(row < self.data_rows + self.count * self.parity for row in rows)
        return exist and len(set(map(self.stripe_of, rows))) == len(rows)

    def offsets(self, held: Iterable[int]) -> dict[int, int]:
        """Where each of a site's rows begins in its shard. Only the last can be short."""
        ordered = sorted(held, key=self.stripe_of)
        return {row: SHARD_HEADER + at * self.block_size for at, row in enumerate(ordered)}


def shard_header(salt: bytes, site: int, held: Iterable[int]) -> bytes:
    """Tells a site which rows it holds, since it lacks the placement key."""
    bitmap = sum(1 << row for row in held).to_bytes(_BITMAP, "little")
    return MAGIC + bitmap + hashed(b"shard", salt + site.to_bytes(4) + bitmap)[:_CHECK]


def rows_in(header: bytes, salt: bytes, site: int) -> list[int]:
    bitmap = int.from_bytes(header[len(MAGIC) : len(MAGIC) + _BITMAP], "little")
    held = [row for row in range(bitmap.bit_length()) if bitmap >> row & 1]
    if header != shard_header(salt, site, held):
        raise IntegrityError("the header of a shard is damaged")
    return held


def with_parity(roster: Roster, extents: Sequence[Extent]) -> list[Extent]:
    """An object's data extents, then runs for all else that its stripes need, so that audits cover that too.

    Beside parity proper, those are the data blocks that an edit cut from a stripe that lives on.
    """
    data = [extent for extent in extents if not extent.run.parity]
    if not is_spread(roster) or not _widths(roster)[1]:
        return data
    live: dict[bytes, tuple[Extent, set[int]]] = {}
    for extent in data:
        live.setdefault(extent.run.segment, (extent, set()))[1].update(rows_of(extent))
    needed: list[Extent] = []
    for extent, rows in live.values():
        stripes = Stripes.under(roster, extent)
        whole = {
            row for stripe in set(map(stripes.stripe_of, rows)) for row in stripes.slots(stripe) if row is not None
        }
        needed += _as_extents(extent, stripes, sorted(whole - rows))
    return data + needed


def rows_of(extent: Extent) -> range:
    return range(extent.run.first, extent.run.first + extent.run.blocks)


def _as_extents(model: Extent, stripes: Stripes, rows: Sequence[int]) -> Iterator[Extent]:
    runs: list[list[int]] = []
    for row in rows:
        if runs and runs[-1][-1] == row - 1 and stripes.length(row - 1) == stripes.block_size:
            runs[-1].append(row)
        else:
            runs.append([row])
    for run in runs:
        shape = {"first": run[0], "blocks": len(run), "size": sum(map(stripes.length, run)), "parity": True}
        yield structs.replace(model, run=structs.replace(model.run, **shape))
