"""Writing a spread vault's blocks to their sites, and reading them back through parity where need be."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby

from pdpstore.errors import Error, IntegrityError, NoKey, NotFound, StoreWarning, Unavailable
from pdpstore.records import paths
from pdpstore.records.entries import Extent
from pdpstore.records.roster import Roster
from pdpstore.records.stripes import Stripes, shard_header
from pdpstore.records.tag_tables import Table, block_digest, digest_key
from pdpstore.sites import parity
from pdpstore.sites.leader import sites_of
from pdpstore.sites.site_state import SiteAccess, state_of
from pdpstore.util.threads import parallel_map
from pdpstore.vault.block_map import Block
from pdpstore.vault.handle import Handle

_SHUN_SECONDS = 30

Spare = Callable[[int], bytes | None]
"""A candidate for a row, from somewhere other than the sites; not yet verified."""


def placement_of(handle: Handle) -> bytes:
    if not handle.key.placement:
        raise NoKey("this key does not say where a spread vault's blocks lie: export it again from the owner's home")
    return handle.key.placement


def put_shard(site: SiteAccess, segment: bytes, salt: bytes, rows: Mapping[int, bytes | memoryview]) -> None:
    """`rows` are the site's own, in its shard's order."""
    pieces = [shard_header(salt, site.number, rows), *rows.values()]
    if not site.store.traits.local:
        site.store.write(paths.shard(segment), b"".join(pieces))
        return
    upload = site.store.upload(paths.shard(segment))  # joining them first would cost a tenth of the write
    try:
        for piece in pieces:
            upload.write(piece)
        upload.complete()
    finally:
        upload.abort()


def deal(handle: Handle, roster: Roster, stripes: Stripes, salt: bytes, blocks: Sequence[bytes | memoryview]) -> None:
    """Every site gets a shard, even an empty one, so that each can tell for itself when one is lost."""
    placed = stripes.placed(placement_of(handle))

    def send(site: SiteAccess) -> None:
        try:
            put_shard(site, stripes.segment, salt, {row: blocks[row] for row in placed[site.number]})
        except Error as error:
            raise Unavailable(f"nothing was written, because a spread vault needs all its sites, and {error}") from None

    sites = sites_of(handle, roster)
    list(parallel_map(send, sites, min(len(sites), 8)))


def table_anywhere(sites: Sequence[SiteAccess], first: Handle, extent: Extent) -> Table:
    failure: Error | None = None
    for handle in (first, *(site.handle for site in sites if site.handle is not first)):
        try:
            return handle.record_files.table(extent)
        except Error as error:
            failure = failure or error
    raise failure or AssertionError("a vault has a site")


class SegmentReader:
    """Verified rows of one segment."""

    def __init__(self, handle: Handle, roster: Roster, extent: Extent, spare: Spare | None = None) -> None:
        self._handle = handle
        self._spare = spare or (lambda row: None)
        self.sites = sites_of(handle, roster)
        self.stripes = Stripes.under(roster, extent)
        self.placed = self.stripes.placed(placement_of(handle))
        self._table = table_anywhere(self.sites, handle, extent)
        self._key = digest_key(extent.salt)
        self.failures: dict[str, Error] = {}
        """By site, why a row could not be had from it."""

    def is_sound(self, row: int, data: bytes | None) -> bool:
        return data is not None and block_digest(self._key, data) == self._table.digest(row)

    def rows(self, wanted: Iterable[int]) -> dict[int, bytes]:
        """Those of the rows that can be had, from their sites or through parity."""
        rows = set(wanted)
        found = self._stored(rows)
        broken = {self.stripes.stripe_of(row) for row in rows - found.keys()}
        others = {row for stripe in broken for row in self.stripes.slots(stripe) if row is not None}
        found |= self._stored(others - rows)
        found |= {row: data for row in others - found.keys() if (data := self._spare(row)) and self.is_sound(row, data)}
        for stripe in broken:
            found |= self._rebuilt(stripe, found)
        return {row: found[row] for row in rows & found.keys()}

    def _stored(self, rows: set[int]) -> dict[int, bytes]:
        busy = [site for site in self.sites if not rows.isdisjoint(self.placed[site.number])]
        parts = parallel_map(lambda site: self.at_site(site, rows), busy, min(len(busy), 8))
        return {row: data for part in parts for row, data in part.items()}

    def at_site(self, site: SiteAccess, rows: set[int]) -> dict[int, bytes]:
        """One request for all the sound rows that one site holds among these."""
        offsets = self.stripes.offsets(self.placed[site.number])
        mine = [row for row in self.placed[site.number] if row in rows]
        shunned = state_of(site.handle).last_failure
        if shunned and time.monotonic() < shunned[0] + _SHUN_SECONDS:
            self.failures[site.name] = shunned[1]
            return {}
        start, end = (offsets[mine[0]], offsets[mine[-1]] + self.stripes.length(mine[-1])) if mine else (0, 0)
        try:
            with site.store.read(paths.shard(self.stripes.segment), start, end) as reading:
                span = reading.read(end - start)
        except Error as error:
            self.failures[site.name] = error
            if not isinstance(error, NotFound):  # or each segment would wait for the same time-out
                state_of(site.handle).last_failure = time.monotonic(), error
            return {}
        blocks = {row: span[offsets[row] - start :][: self.stripes.length(row)] for row in mine}
        sound = {row: data for row, data in blocks.items() if self.is_sound(row, data)}
        if len(sound) < len(blocks):
            self.failures[site.name] = IntegrityError("its blocks are not what was stored")
        return sound

    def _rebuilt(self, stripe: int, found: Mapping[int, bytes]) -> dict[int, bytes]:
        stripes = self.stripes
        slots = self.stripes.slots(stripe)
        known = {at: b"" if row is None else found[row] for at, row in enumerate(slots) if row is None or row in found}
        if not stripes.parity or not stripes.data <= len(known) < len(slots):
            return {}
        whole = parity.decode(known, stripes.length(stripe * stripes.data), stripes.data, stripes.parity)
        blocks = {row: data[: stripes.length(row)] for row, data in zip(slots, whole, strict=True) if row is not None}
        return {row: data for row, data in blocks.items() if self.is_sound(row, data)}


def gathered(handle: Handle, roster: Roster, key: str, blocks: Iterable[Block]) -> Iterator[tuple[Block, bytes]]:
    """An object's blocks, verified, from wherever they can be had."""
    for extent, group in groupby(blocks, lambda block: block.extent):
        reader = SegmentReader(handle, roster, extent)
        some = list(group)
        found = reader.rows(block.row for block in some)
        # Before the blocks, since a caller that has its last byte does not come back for more.
        for name, error in reader.failures.items() if len(found) == len(some) else ():
            cause = "lacks some of its blocks" if isinstance(error, NotFound) else f"failed ({error})"
            warnings.warn(
                f"{key!r} was read through parity, because {name} {cause}: run `pdpstore repair`",
                StoreWarning,
                stacklevel=2,
            )
        for block in some:
            if block.row not in found:
                raise _beyond_parity(key, block, reader.failures)
            yield block, found[block.row]


def _beyond_parity(key: str, block: Block, failures: Mapping[str, Error]) -> Error:
    lost = all(isinstance(error, IntegrityError | NotFound) for error in failures.values())
    remedy = "give `pdpstore repair` a copy with --from" if lost else "try again when they are back"
    message = (
        f"bytes {block.start:,} to {block.end:,} of {key!r} cannot be read: more has failed than the parity covers, "
        f"at {', '.join(failures)}; {remedy}"
    )
    return (IntegrityError if lost else Unavailable)(message, key, [(block.start, block.end)])
