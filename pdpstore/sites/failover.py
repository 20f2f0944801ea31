"""Reads of a vault on several sites: what one site cannot give, another does."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from pdpstore.errors import Contested, Error, NotFound, StatusError, StoreWarning
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.view import View
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_bytes
from pdpstore.records.entries import Entry
from pdpstore.records.stripes import is_spread
from pdpstore.sites.leader import sites_of, via_leader
from pdpstore.sites.shards import gathered
from pdpstore.store import ObjectInfo
from pdpstore.vault.block_map import Block, BlockMap, verified
from pdpstore.vault.download import Download
from pdpstore.vault.handle import Handle

logger = logging.getLogger(__name__)


def download_anywhere(
    handle: Handle, key: str, start: int, end: int | None, open_here: Callable[[], Download]
) -> Download:
    with ExitStack() as closing:
        try:
            here = closing.enter_context(open_here())
        except (Contested, NotFound):
            raise
        except Error as error:
            source, view, tracked = _entry_anywhere(handle, key, error)
            info = ObjectInfo(key, tracked.entry.size, modified=tracked.time)
            return Download(
                info, tracked.entry, _elsewhere(source, view, key, tracked.entry, start, end, error), closing
            )
        return Download(here.info, here.entry, _resumed(handle, key, here, start, end), closing, here.blocks)


def _entry_anywhere(handle: Handle, key: str, failure: Error) -> tuple[Handle, View, Tracked]:
    try:
        source = handle
        (view, tracked) = handle.log.lookup(key_bytes(key))
    except Error:
        source = via_leader(handle)
        view, tracked = source.log.lookup(key_bytes(key))
        if tracked is None:
            raise NotFound(f"there is no object {key!r} in {source.place}") from None
    if tracked is None:
        raise failure
    return source, view, tracked


def _resumed(handle: Handle, key: str, download: Download, start: int, end: int | None) -> Iterator[bytes]:
    try:
        for chunk in download:
            start += len(chunk)
            yield chunk
    except StatusError as error:
        if download.entry is None:
            raise
        try:
            view = handle.log.view(WARM_SECONDS)
        except Error:
            handle = via_leader(handle)
            view = handle.log.view(WARM_SECONDS)
        yield from _elsewhere(handle, view, key, download.entry, start, end, error)


def _elsewhere(
    handle: Handle, view: View, key: str, entry: Entry, start: int, end: int | None, failure: Error
) -> Iterator[bytes]:
    """The same write's bytes from each site in turn, until all have failed at one offset."""
    sites = sites_of(handle, view.roster)
    failed = 0
    turn = 0
    while failed < len(sites):
        site = sites[turn % len(sites)]
        turn = turn + 1
        failed = failed + 1
        try:
            for block, data in blocks_at(site.handle, view, key, entry, start, end):
                if failed:
                    warnings.warn(f"{key!r} is read from {site.name}, because {failure}", StoreWarning, stacklevel=2)
                yield block.cut(data, start, end)
                start = block.end
                failed = 0
        except Error as error:
            logger.debug("cannot read %r from %s: %s", key, site.name, error)
            failed = failed or 1
        else:
            return
    raise failure


def blocks_at(
    site: Handle, view: View, key: str, entry: Entry, start: int = 0, end: int | None = None
) -> Iterator[tuple[Block, bytes]]:
    """An entry's verified blocks through one site, whatever that site's own log says."""
    blocks = BlockMap(site.record_files.extents(entry), view.roster.block_size)
    if is_spread(view.roster):
        yield from gathered(site, view.roster, key, blocks.blocks(start, end))
        return
    first, last = blocks.cover(start, end)
    if last:
        with site.store.read(key, first, last) as reading:
            yield from verified(site.record_files, key, blocks.blocks(start, end), reading.read)
