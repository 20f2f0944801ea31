"""Changing part of an object. Only new and cut blocks are tagged, and the store copies the rest."""

import io
import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import IO

from pdpstore.edit.lease import Lease
from pdpstore.edit.splice import SMALL_EDIT_BLOCKS, extents_within, window
from pdpstore.errors import Contested, Denied, Error, NoKey, NotFound, StatusError, Unavailable, UsageError, ignoring
from pdpstore.log.proposals import Proposal
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.view import View
from pdpstore.records.commit_files import Change, Span
from pdpstore.records.commits import Supersede
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.notes import REFUSED
from pdpstore.records.stripes import is_spread
from pdpstore.store import ObjectInfo, Upload
from pdpstore.vault.block_map import BlockMap, corruption, verified
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import bad_ranges, block_map, identify, raced, retry_if_raced, stat, unless_raced
from pdpstore.vault.pending_writes import Outcome, outcomes, spends
from pdpstore.vault.recover import roll_forward
from pdpstore.vault.tag_stream import Tagging
from pdpstore.vault.write import CHUNK, Chunks, Progress, Source, Write

MAX_ATTEMPTS = 20
_COPIED_AT_ONCE = 1 << 30
_NOT_LOGGED = "was edited, but `pdpstore sync` has yet to log that"
_PERHAPS = "may have been edited or not (run `pdpstore sync`, then see the log)"


@dataclass(frozen=True)
class Edited:
    """The result of an edit."""

    span: Span
    size: int
    """Of the object, afterwards."""
    tagged: range
    """The blocks that were tagged, by their positions in the object."""


@dataclass(frozen=True)
class _Base:
    """The object that is edited, as the log and the store agree on it."""

    view: View
    info: ObjectInfo
    blocks: BlockMap


def edit(
    handle: Handle, key: str, at: int | None, removed: int | None, data: Source, progress: Progress | None = None
) -> Edited:
    """Put `data` in place of `removed` bytes. `at=None` appends; `removed=None` overwrites as many as `data` has."""
    for number in (at, removed):
        if number is not None and (not isinstance(number, int) or isinstance(number, bool) or number < 0):
            raise UsageError(f"offsets and lengths are whole numbers of bytes from 0 up, not {number!r}")
    write = Write(handle, key, how="edit")
    with ExitStack() as held:
        source = _rewindable(data, held)
        change = _Edit(write, at, removed, source, progress)
        held.enter_context(handle.key_locks.holding(write.raw_key))
        held.enter_context(handle.store.lock(key))
        return change.carry_out()


def _rewindable(data: Source, held: ExitStack) -> IO[bytes]:
    """An edit that loses a race starts again, so what comes from a pipe is kept."""
    if isinstance(data, bytes | bytearray | memoryview):
        return io.BytesIO(data)
    if isinstance(data, io.BufferedReader | io.BytesIO) and data.seekable():
        return data
    spool = held.enter_context(tempfile.SpooledTemporaryFile(CHUNK))  # noqa: SIM115
    for chunk in iter(Chunks(data).read, b""):
        spool.write(chunk)
    spool.seek(0)
    return spool


class _Edit:
    def __init__(
        self, write: Write, at: int | None, removed: int | None, source: IO[bytes], progress: Progress | None
    ) -> None:
        self._write = write
        self._handle = write.handle
        self._key = write.raw_key
        self._name = write.key
        self._source = source
        self._progress = progress
        self._source_start = source.tell()
        self._added = max(source.seek(0, io.SEEK_END) - self._source_start, 0)
        self._at = at
        self._removed = self._added if removed is None else removed
        self._lease = Lease(self._handle, self._key)
        self._read_whole: tuple[str, Entry] | None = None
        self._began = write.view.number
        self._failed: dict[bytes, Edited] = {}
        """What each failed attempt would have made, by its id."""
        self._has_told = False

    def carry_out(self) -> Edited:
        first = retry_if_raced(self._base)
        self._began = first.view.number
        size = first.info.size
        span = self._span(size)  # before the claim, so that a wrong call leaves no trace
        if not span.removed and not span.added:
            return Edited(span, size, range(0))
        edited = failure = None
        try:
            edited = self._until_made()
        except Error as error:
            failure = error
        finally:
            is_settled = self._withdraw_failed(first.view)
        if not edited and is_settled and self._failed:
            edited = self._made_meanwhile(self._handle.log.view(math.inf))
        if edited:
            return edited
        if failure:
            raise failure if is_settled or self._has_told else self._told(_PERHAPS, failure)
        outcome = "it was not edited: try again" if is_settled else f"it {_PERHAPS}"
        raise Contested(f"others kept writing {self._name!r}, so {outcome}", self._name)

    def _until_made(self) -> Edited | None:
        for _ in range(MAX_ATTEMPTS):
            self._lease.take()
            try:
                if edited := self._attempt():
                    return edited
            finally:
                self._lease.release()
        return None

    def _base(self) -> _Base:
        handle = self._handle
        key = self._key
        name = self._name
        roll_forward(handle, key)
        info = stat(handle, key)
        try:
            found = identify(handle, handle.log.view(WARM_SECONDS), key, info)
        except Contested:
            if roll_forward(handle, key):
                raise raced(name) from None
            raise
        if info is None:
            raise NotFound(f"there is no object {name!r} in {handle.place} to edit")
        if found.entry is None:
            raise UsageError(f"{name!r} is not tracked by the vault at {handle.place}: run `pdpstore adopt` first")
        if found.record:
            raise raced(name)
        # The edit will record a new ETag, and with it the only hint of a change would go.
        if found.rewritten and self._read_whole != (info.etag, found.entry):
            with unless_raced(handle, found.view, key, info):
                if bad := next(bad_ranges(handle, found.view, found.entry, info), None):
                    raise corruption(name, [bad])
            self._read_whole = info.etag, found.entry
        return _Base(found.view, info, block_map(handle, found.view, found.entry))

    def _span(self, size: int) -> Span:
        at = size if self._at is None else self._at
        if at + self._removed > size:
            where = f"offset {at:,} lies" if at > size else f"bytes {at:,} to {at + self._removed:,} reach"
            raise UsageError(f"{where} past the end of {self._name!r}, which has {size:,} bytes; nothing was changed")
        return Span(at, self._removed, self._added)

    def _attempt(self) -> Edited | None:
        """None if another write got in between."""
        with ExitStack() as ending:
            try:
                base = retry_if_raced(self._base)
                if made := self._made_meanwhile(base.view):
                    return made
                span = self._span(base.info.size)
                self._write.view = base.view
                size = base.info.size - span.removed + span.added
                upload = self._handle.store.upload(self._name, size, like=base.info)
                ending.callback(upload.abort)
                extents, tagged = self._assemble(upload, base, span)
            except Contested:
                return None
            try:
                if self._publish(upload, extents, span, base):
                    return Edited(span, size, tagged)
            except Error:
                # A refusal, or no request at all. The store may still hold the signed record.
                if not self._has_told:
                    self._failed.setdefault(self._write.attempt, Edited(span, size, tagged))
                raise
            self._failed.setdefault(self._write.attempt, Edited(span, size, tagged))
            return None

    def _assemble(self, upload: Upload, base: _Base, span: Span) -> tuple[list[Extent], range]:
        blocks = base.blocks
        start, end = window(blocks, span)
        head, tail = self._edges(base, (start, span.at), (span.at + span.removed, end))
        self._copy(upload, base.info, 0, start)
        tagging = self._tagging(base.view, len(head) + span.added + len(tail))
        for piece in chain([head], self._new_bytes(), [tail]):
            upload.write(piece)
            tagging.feed(piece)
            self._lease.keep()
        self._copy(upload, base.info, end, blocks.size)
        upload.flush()
        before = list(extents_within(blocks, 0, start))
        fresh = [e for e in tagging.finish() if not e.run.parity]
        first = sum(extent.run.blocks for extent in before)
        tagged = range(first, first + sum(extent.run.blocks for extent in fresh))
        return [*before, *fresh, *extents_within(blocks, end, blocks.size)], tagged

    def _tagging(self, view: View, size: int) -> "Tagging | _BlockByBlock":
        if is_spread(view.roster) or size > SMALL_EDIT_BLOCKS * view.roster.block_size:
            return self._write.tagging()
        return _BlockByBlock(self._write, view.roster.block_size)

    def _edges(self, base: _Base, before: tuple[int, int], after: tuple[int, int]) -> tuple[bytes, bytes]:
        """The old bytes that are tagged anew, verified first so that damage is never laundered."""
        if base.blocks.cover(*before)[1] < base.blocks.cover(*after)[0] or after[0] == after[1]:
            return self._read(base, *before), self._read(base, *after)
        start = before[0] if before[0] < before[1] else after[0]
        both = self._read(base, start, after[1])
        return both[: before[1] - before[0]], both[after[0] - start :]

    def _read(self, base: _Base, start: int, end: int) -> bytes:
        handle = self._handle
        (first, last) = base.blocks.cover(start, end)
        if not last:
            return b""
        try:
            with (
                unless_raced(handle, base.view, self._key, base.info),
                handle.store.read(self._name, first, last, base.info.version) as reading,
            ):
                sound = verified(handle.record_files, self._name, base.blocks.blocks(start, end), reading.read)
                return b"".join(data for _, data in sound)[start - first : end - first]
        except NotFound:
            raise raced(self._name) from None

    def _new_bytes(self) -> Iterator[bytes]:
        self._source.seek(self._source_start)
        count = 0
        for chunk in iter(Chunks(self._source, self._progress).read, b""):
            count += len(chunk)
            if count > self._added:
                break
            yield chunk
        if count != self._added:
            raise UsageError(f"the data for {self._name!r} changed in length while it was read; nothing was changed")

    def _copy(self, upload: Upload, source: ObjectInfo, start: int, end: int) -> None:
        """In even pieces, between which the lease is renewed."""
        pieces = min(-(-(end - start) // _COPIED_AT_ONCE), 500)
        for first, last in pairwise(start + (end - start) * at // max(pieces, 1) for at in range(pieces + 1)):
            try:
                upload.copy(source, first, last)
            except NotFound:
                raise raced(self._name) from None
            self._lease.keep()

    def _publish(self, upload: Upload, extents: Sequence[Extent], span: Span, base: _Base) -> bool:
        sent = stored = False

        def complete(_: Mapping[str, str]) -> ObjectInfo:
            nonlocal sent, stored
            self._lease.keep()
            sent = True
            info = upload.complete()
            stored = True
            return info

        try:
            try:
                self._write.publish(extents, complete, span=span, refused=None)
            except Error as error:
                if stored:  # after a race, the store may not have kept it
                    raise self._told(_PERHAPS if isinstance(error, Contested) else _NOT_LOGGED, error) from error
                if sent or is_spread(base.view.roster):  # there the commit is the write
                    return self._was_stored(error)
                if isinstance(error, Contested):
                    return False
                raise
        except BaseException:
            if sent and not stored:
                self._lease.let_lapse()
            raise
        return True

    def _was_stored(self, error: Error) -> bool:
        """After a failure that may be only a lost reply. An edit must never be made twice, so doubt raises."""
        with ignoring(Error):
            roll_forward(self._handle, self._key)
            if any(spends(outcome, self._write.attempt) for outcome in self._outcomes(self._handle.log.view())):
                return True
            if isinstance(error, Contested):
                return False
        if isinstance(error, Denied | UsageError):
            raise error
        raise self._told(_PERHAPS, error) from error

    def _made_meanwhile(self, view: View) -> Edited | None:
        """The store keeps the signed record of an attempt that it refused, and may carry it out after all."""
        since = self._outcomes(view) if self._failed else []
        return next((made for attempt, made in self._failed.items() if any(spends(o, attempt) for o in since)), None)

    def _withdraw_failed(self, view: View) -> bool:
        """Or the store could carry out a failed attempt later. Says whether none is left."""
        withdrawn: list[bytes] = []

        def decide(view: View) -> list[Change]:
            since = self._outcomes(view)
            withdrawn[:] = [one for one in self._failed if one and not any(spends(o, one) for o in since)]
            return [change for attempt in withdrawn for change in (Supersede(self._key, attempt), REFUSED)]

        if not self._failed or is_spread(view.roster):  # a spread vault signs no record before its commit
            return True
        with ignoring(Error):
            self._handle.commit(Proposal(decide, frozenset([self._key])))
            self._failed = {attempt: made for attempt, made in self._failed.items() if attempt not in withdrawn}
            return True
        return False

    def _outcomes(self, view: View) -> list[Outcome]:
        """What has been committed to the key since the edit began, by any writer."""
        return [outcome for _, outcome in outcomes(self._handle, view, self._key, self._began, view.number)]

    def _told(self, what: str, error: Error) -> Error:
        """The store chooses the kind of error, so none may read as a mistake in the call, which changes nothing."""
        self._has_told = True
        message = f"{self._name!r} {what}: {error}"
        if isinstance(error, NoKey):
            return NoKey(message)
        return (type(error) if isinstance(error, StatusError) else Unavailable)(message, self._name)


class _BlockByBlock:
    """Makes each block a segment, whose tag then lies in the list of extents: audits have no table to fetch for it."""

    def __init__(self, write: Write, block_size: int) -> None:
        self._write = write
        self._block_size = block_size
        self._data = b""

    def feed(self, data: bytes) -> None:
        self._data += data

    def finish(self) -> list[Extent]:
        extents = []
        for start in range(0, len(self._data), self._block_size):
            tagging = self._write.tagging()
            tagging.feed(self._data[start : start + self._block_size])
            extents += tagging.finish()
        return extents
