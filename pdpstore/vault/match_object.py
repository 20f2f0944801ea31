"""Which write an object in the store comes from. ETags and sizes are hints; the bytes decide.

Whatever is seen in the store is seen before the head is loaded, so the log knows every write that finished.
A verdict against the host is given only if neither the object nor its key's commits changed meanwhile.
"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from pdpstore.errors import Changed, Contested, Expired, IntegrityError, Missing, NotFound, RolledBack
from pdpstore.log.view import View
from pdpstore.records.codec import key_text
from pdpstore.records.commits import Remove
from pdpstore.records.entries import Entry, SignedWrite
from pdpstore.records.excuses import CLOCK_SKEW, delete_kind
from pdpstore.records.signatures import GROUP
from pdpstore.store import ObjectInfo
from pdpstore.vault import claims
from pdpstore.vault.block_map import BlockMap, corruption, is_sound
from pdpstore.vault.chunk_framing import kept_framing
from pdpstore.vault.handle import Handle
from pdpstore.vault.marks import has_mark, kept_its_time, was_written
from pdpstore.vault.pending_writes import Standing, has_passed, is_in_time, is_signed, outcomes, record_in, standing

logger = logging.getLogger(__name__)

MAX_RETRIES = 20

T = TypeVar("T")


class Raced(Contested):
    """The object was written while it was being looked at. Looking again settles it."""

    tries = 1


@dataclass(frozen=True)
class Found:
    """The signed write that an object in the store comes from."""

    view: View
    entry: Entry | None
    """What the bytes must match; None for an object that is untracked or rightly absent."""
    record: SignedWrite | None = None
    """Set when the entry is pending."""
    rewritten: bool = False
    """The ETag is not the recorded one, so only the bytes can tell."""


def stat(handle: Handle, key: bytes, version: str = "") -> ObjectInfo | None:
    try:
        return handle.store.stat(key_text(key), version)
    except NotFound:
        return None


def seems_to_be(entry: Entry, info: ObjectInfo) -> bool:
    if info.size != entry.size:
        return False
    if has_mark(entry, info):
        return True
    record = record_in(info)
    return record is not None and record.entry.salt == entry.salt


def block_map(handle: Handle, view: View, entry: Entry) -> BlockMap:
    return BlockMap(handle.record_files.extents(entry), view.roster.block_size)


def bad_ranges(
    handle: Handle, view: View, entry: Entry, info: ObjectInfo, end: int | None = None
) -> Iterator[tuple[int, int]]:
    """Read an object, up to `end`, and give each block that is not the entry's."""
    blocks = block_map(handle, view, entry)
    stop = blocks.cover(0, end)[1]
    if not stop:
        return
    try:
        # Not by version id, which would need a right that the least-privilege policies do not give.
        with handle.store.read(info.key, 0, stop) as reading:
            if (reading.info.etag, reading.info.version) != (info.etag, info.version):
                raise raced(info.key)
            for block in blocks.blocks(0, stop):
                if not is_sound(handle.record_files, block, reading.read(block.end - block.start)):
                    yield block.start, block.end
    except NotFound:
        raise raced(info.key) from None


def bytes_match(handle: Handle, view: View, entry: Entry, info: ObjectInfo) -> bool:
    """Whether the object's bytes are the entry's."""
    return info.size == entry.size and next(bad_ranges(handle, view, entry, info), None) is None


def identify(handle: Handle, view: View, key: bytes, info: ObjectInfo | None, trust_hints: bool = True) -> Found:
    """What an object, as a read or a stat has just shown it, is to be checked against.

    Raises the `IntegrityError` that an audit would report, `Contested`, or `Raced`.
    """
    tracked = view.get(key) if trust_hints else None
    if tracked and info and seems_to_be(tracked.entry, info):
        return Found(view, tracked.entry)
    announced = handle.record_files.pending_for(key) if info else []
    view = handle.log.view()
    with unless_raced(handle, view, key, info):
        return _judge(handle, view, key, info, announced)


@contextmanager
def unless_raced(handle: Handle, view: View, key: bytes, info: ObjectInfo | None) -> Iterator[None]:
    """Let a verdict against the host out only if no writer can be its cause."""
    try:
        yield
    except IntegrityError as error:
        now = stat(handle, key)
        same = (now.etag, now.version) == (info.etag, info.version) if now and info else now is info
        later = handle.log.view()
        if not same or handle.log.touched(key, view, later):
            raise raced(key_text(key)) from None
        error.key = key_text(key)
        raise


def raced(key: str) -> Raced:
    return Raced(f"{key!r} kept changing while it was read: try again", key)


def retry_if_raced(action: Callable[[], T]) -> T:
    """Call `action` again, up to 20 times, while the object is overwritten during it.

    The tries of a loop inside `action` count too, or the two would multiply. It is still called at least twice.
    """
    tries = 0
    while True:
        try:
            return action()
        except Raced as error:
            is_first_call = not tries
            error.tries = tries = tries + error.tries
            if tries >= MAX_RETRIES and not is_first_call:
                raise
            logger.debug("%r was overwritten meanwhile: trying again", error.key)


def _judge(handle: Handle, view: View, key: bytes, info: ObjectInfo | None, announced: list[SignedWrite]) -> Found:
    tracked = view.get(key)
    name = key_text(key)
    entry = tracked.entry if tracked else None
    deletes = view.state.claims_on(key, "delete")
    # Pruning an older version says nothing about the current one.
    leaving = any(delete_kind(c) != "version" or not tracked or claims.covers(c, tracked) for c in deletes)
    if info is None:
        if tracked is None or entry is None or claims.is_being_deleted(view, key, tracked):
            return Found(view, None)
        if leaving:
            cause = f"{name!r} is gone, and the delete that was announced for its key does not account for that"
            raise Contested(cause, name, advice="run `pdpstore sync`")
        if entry.expires and time.time() >= entry.expires - CLOCK_SKEW:
            raise Expired(f"{name!r} was removed by the bucket's expiry rule: retire it with `pdpstore accept`", name)
        raise Missing(f"{name!r} is in the records but not in the store: restore it, or run `pdpstore accept`", name)
    if entry and seems_to_be(entry, info):
        return Found(view, entry)
    try:
        pending = _pending(handle, view, key, info, announced)
    except (IntegrityError, Contested) as error:
        if entry and bytes_match(handle, view, entry, info):
            return Found(view, entry, rewritten=True)
        if not (leaving and isinstance(error, RolledBack)):
            raise
        pending = None
    if pending:
        return Found(view, pending.entry, pending)
    if leaving and info.version:
        raise Contested(f"a version of {name!r} is being deleted: try again, then run `pdpstore sync`", name)
    assembling = any(map(claims.is_live, view.state.claims_on(key, "edit")))
    # Parts that other clients sent are tagged afterwards.
    if entry and assembling and not bytes_match(handle, view, entry, info):
        raise Contested(
            f"{name!r} is being assembled from parts by a writer: try again, then run `pdpstore sync`", name
        )
    if entry is None or info.size == entry.size:
        return Found(view, entry, rewritten=entry is not None)
    raise _resized(handle, view, entry, info)


def own_records(
    handle: Handle, view: View, key: bytes, info: ObjectInfo, announced: list[SignedWrite]
) -> Iterator[SignedWrite]:
    """The validly signed records that describe this very object."""
    carried = record_in(info)
    if carried and carried.entry.size == info.size and is_signed(view, key, carried):
        yield carried
    for record in announced:
        try:
            if is_signed(view, key, record) and bytes_match(handle, view, record.entry, info):
                yield record
        except IntegrityError:
            continue  # without its tables, the record describes nothing


def _pending(
    handle: Handle, view: View, key: bytes, info: ObjectInfo, announced: list[SignedWrite]
) -> SignedWrite | None:
    tracked = view.get(key)
    name = info.key
    worst = None
    for record in own_records(handle, view, key, info, announced):
        if tracked and record.entry.salt == tracked.entry.salt:
            return None
        if tracked is None and _was_untracked(handle, view, key, record):
            continue
        stands = standing(handle, view, key, record)
        may_stand_in = stands is Standing.PENDING and is_in_time(record)
        if may_stand_in and _under_present_keys(handle, view, record, tracked.entry if tracked else None):
            return record
        worst = Standing.STALE if stands is Standing.STALE and worst is not Standing.CONTESTED else Standing.CONTESTED
    if worst is Standing.STALE:
        raise RolledBack(
            f"{name!r} is an older version of itself: restore the newer version, or run `pdpstore accept`", name
        )
    if worst is Standing.CONTESTED or any(_of_last_epoch(view, key, r) for r in (record_in(info), *announced) if r):
        raise Contested(f"{name!r} holds a signed write that is not in the log", name, advice="run `pdpstore sync`")
    return None


def _was_untracked(handle: Handle, view: View, key: bytes, record: SignedWrite) -> bool:
    """After `untrack` the object stays, and still carries its record. That is no rollback."""
    last = next((outcome for _, outcome in outcomes(handle, view, key, record.entry.seen, view.number)), None)
    return isinstance(last, Remove) and last.how == "accept"


def _under_present_keys(handle: Handle, view: View, record: SignedWrite, current: Entry | None) -> bool:
    kept = {extent.run.segment for extent in handle.record_files.extents(current)} if current else set()
    runs = (extent.run for extent in handle.record_files.extents(record.entry))
    return all(run.segment in kept or view.roster.accepts(run.basis, run.tag_key) for run in runs)


def _of_last_epoch(view: View, key: bytes, record: SignedWrite) -> bool:
    """A member's write that a new epoch overtook: its writer may still be tagging it afresh."""
    overtaken = record.signature.signer == GROUP and record.entry.seen < view.roster.since
    return overtaken and not has_passed(record.deadline) and not is_signed(view, key, record)


def _resized(handle: Handle, view: View, entry: Entry, info: ObjectInfo) -> IntegrityError:
    if framed := kept_framing(handle.store, info, entry.size):
        return framed
    sizes = min(info.size, entry.size), max(info.size, entry.size)
    if has_mark(entry, info) or (info.size < entry.size and kept_its_time(entry, info)):
        return corruption(info.key, [sizes])
    first = view.roster.block_size
    is_cut = first <= info.size < entry.size and next(bad_ranges(handle, view, entry, info, first), None) is None
    return damage(handle, view, entry, info, [sizes]) if is_cut else replaced(info.key)


def damage(
    handle: Handle, view: View, entry: Entry, info: ObjectInfo, ranges: Sequence[tuple[int, int]]
) -> IntegrityError:
    """The error for bytes that are not the entry's. Audits and adoption both name them through this."""
    return replaced(info.key) if was_written(handle, view, entry, info) else corruption(info.key, ranges)


def replaced(key: str) -> Changed:
    return Changed(
        f"{key!r} was changed by a program that does not use pdpstore",
        key,
        advice="restore it, or record the change with `pdpstore adopt --follow`",
    )
