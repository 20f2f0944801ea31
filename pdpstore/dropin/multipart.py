"""Uploads that an application drives part by part: the tags of the parts seen, and reading back the others."""

import secrets
import threading
import time
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Literal, NamedTuple

from pdpstore.errors import Contested, Error, NotFound, StoreWarning, ignoring
from pdpstore.log.proposals import Proposal
from pdpstore.log.view import View
from pdpstore.records.commits import Claim, Remove
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.excuses import LONGEST_DEADLINE
from pdpstore.store import ObjectInfo, Store
from pdpstore.util.threads import ForkSafe, KeyLocks, LruCache
from pdpstore.vault.commit_write import winning_write
from pdpstore.vault.delete_outcomes import release
from pdpstore.vault.match_object import Raced, bytes_match, identify, raced, retry_if_raced, seems_to_be, stat
from pdpstore.vault.pending_writes import deadline_for, outcomes
from pdpstore.vault.tag_stream import Tagging, discard_tables
from pdpstore.vault.write import CHUNK, Write

REMEMBERED_EXTENTS = 50_000
"""Over all open uploads of a process. Beyond that, the parts of idle uploads are forgotten."""
IDLE_SECONDS = 3600
_REMEMBERED_UPLOADS = 16_384

UploadState = Literal["begun", "forgotten", "ended"]


@dataclass
class Tagged:
    """The extents of some bytes on their way to the store."""

    write: Write
    extents: list[Extent] = field(default_factory=list)
    fresh: list[Extent] = field(default_factory=list)
    """Those that no other object shares."""
    short_digests: dict[bytes, bytes] = field(default_factory=dict)
    """By segment, for digest files."""

    @property
    def size(self) -> int:
        return sum(extent.run.size for extent in self.extents)

    @contextmanager
    def tagging(self) -> Iterator[Tagging]:
        """Append what is fed. After an error, nothing of this write is left in the records."""
        tagging = self.write.tagging()
        try:
            yield tagging
            made = tagging.finish()
        except BaseException:
            tagging.discard()
            self.discard()
            raise
        self.extents += made
        self.fresh += made
        self.short_digests |= tagging.short_digests

    def tag_stored(self, store: Store, info: ObjectInfo, start: int, end: int) -> None:
        """Append a range of an object, on the host's word. Raises `Raced` if it is no longer that object."""
        with self.tagging() as tagging:
            try:
                with store.read(info.key, start, end, info.version) as reading:
                    if (reading.info.etag, reading.info.size) != (info.etag, info.size):
                        raise raced(info.key)
                    for chunk in iter(partial(reading.read, CHUNK), b""):
                        tagging.feed(chunk)
            except NotFound:
                raise raced(info.key) from None

    def are_in(self, info: ObjectInfo) -> bool:
        """Read an object to see whether it holds just these bytes."""
        return bytes_match(self.write.handle, self.write.view, Entry(b"", 0, tuple(self.extents)), info)

    def discard(self) -> None:
        discard_tables(self.write.handle.record_files, self.fresh)
        self.fresh = []


class Part(NamedTuple):
    """One uploaded part, with the extents that it was tagged as."""

    etag: str | None
    """None where the store did not acknowledge the part, which it may hold all the same."""
    extents: tuple[Extent, ...]
    fresh: tuple[Extent, ...]
    time: float
    short_digests: Mapping[bytes, bytes]
    source_size: int | None = None
    """The size of the whole object that the part was copied from, if any."""


Upload = tuple[bytes, str, str]
"""The vault's id, the key and the upload id."""


class _OpenUploads(ForkSafe):
    """Shared by all wrapped clients, since one may send the parts and another complete."""

    def make_locks(self) -> None:
        # A forked child starts empty, so that it and its parent never both decide what becomes of a table.
        self._lock = threading.Lock()
        self._uploads: OrderedDict[Upload, dict[int, Part]] = OrderedDict()
        self._weight = 0
        self.completing = KeyLocks()
        self._states: LruCache[Upload, UploadState] = LruCache(_REMEMBERED_UPLOADS)
        self.encodings: LruCache[Upload, str] = LruCache(_REMEMBERED_UPLOADS)
        """The Content-Encoding that each upload was begun with."""

    def begin(self, upload: Upload, encoding: str = "") -> bool:
        """False for an id that was used before: two uploads would then take each other's tags."""
        with self._lock:
            if upload in self._uploads or self._states.peek(upload):
                return False
            self._states.put(upload, "begun")
            self.encodings.put(upload, encoding)
            return True

    def end(self, upload: Upload) -> None:
        self._states.put(upload, "ended")

    def state(self, upload: Upload) -> UploadState | None:
        return self._states.peek(upload)

    def add(self, upload: Upload, parts: Mapping[int, Part]) -> list[Part]:
        """Gives the parts that are no longer needed."""
        if not parts:
            return []
        with self._lock:
            held = self._uploads.setdefault(upload, {})
            self._uploads.move_to_end(upload)
            # A failed attempt leaves an acknowledged part in place, as far as anyone here can tell.
            kept = {n: held[n] for n, p in parts.items() if p.etag is None and n in held and held[n].etag is not None}
            replaced = [parts[number] if number in kept else held[number] for number in parts if number in held]
            held.update({**parts, **kept})
            self._weight += _weight(parts.values()) - _weight(replaced)
            self._forget_idle()
        return replaced

    def _forget_idle(self) -> None:
        while self._weight > REMEMBERED_EXTENTS:
            upload, parts = next(iter(self._uploads.items()))
            if any(time.time() - part.time < IDLE_SECONDS for part in parts.values()):
                return
            self._weight -= _weight(self._uploads.pop(upload).values())
            self._states.put(upload, "forgotten")

    def take(self, upload: Upload) -> dict[int, Part]:
        """The caller now decides what becomes of these parts, so that a racing abort cannot remove their tables."""
        with self._lock:
            parts = self._uploads.pop(upload, {})
            self._weight -= _weight(parts.values())
        return parts


def _weight(parts: Iterable[Part]) -> int:
    return sum(max(len(part.extents), 1) for part in parts)


open_uploads = _OpenUploads()


def fresh_in(parts: Iterable[Part]) -> list[Extent]:
    return [extent for part in parts for extent in part.fresh]


def matched_parts(listed: Sequence[tuple[int, str]], seen: Mapping[int, Part]) -> dict[int, Part | None]:
    """The parts of a completion by number, in order; None for a part that has no tags here."""
    numbers = [number for number, _ in listed]
    if not numbers or numbers != sorted(set(numbers)):
        # A store that takes such a list has its own idea of it, so the parts count as unacknowledged.
        seen = {number: part._replace(etag=None) for number, part in seen.items()}
    replaced = {number for number, etag in listed if number in seen and not _may_be(seen[number], etag)}
    oldest = time.time() - LONGEST_DEADLINE  # `gc` may have taken older tables
    usable = {number: part for number, part in seen.items() if number not in replaced and part.time > oldest}
    return {number: usable.get(number) for number in sorted(numbers or seen)}


def _may_be(part: Part, etag: str) -> bool:
    """SDKs differ in which quotes they drop. An empty ETag matches too, or a store could get its own bytes tagged."""
    return part.etag is None or part.etag.replace('"', "") == etag.replace('"', "")


@contextmanager
def claimed_for_upload(write: Write, part_count: int, refused: Callable[[Exception], bool]) -> Iterator[View]:
    """Say in the log that the key is about to hold bytes whose tags can only follow. Gives the head with that claim."""
    handle = write.handle
    claim = Claim(write.raw_key, secrets.token_bytes(16), "edit", deadline_for(part_count * CHUNK))
    with handle.key_locks.holding(write.raw_key):
        view = handle.commit_locally(Proposal(lambda _: [claim], frozenset([write.raw_key])))
        try:
            yield view
        except Exception as error:
            if refused(error):
                with ignoring(Error):
                    release(handle, [claim], view)
            raise
        release(handle, [claim], view)


def read_back(
    write: Write, claimed: View, completed: ObjectInfo, parts: Sequence[Part | None], sizes: Sequence[int] | None
) -> None:
    """Tag the parts of a completed object that nobody tagged here, check the unacknowledged ones, and commit."""
    handle = write.handle
    tagged = Tagged(write)
    is_in_doubt = any(part and part.etag is None for part in parts)

    def still_there(_: object = None) -> ObjectInfo:
        info = stat(handle, write.raw_key)
        if info is None or completed.etag not in ("", info.etag) or completed.version not in ("", info.version):
            raise raced(write.key)
        return replace(info, expires=completed.expires)

    try:
        info = still_there()
        current = handle.log.lookup(write.raw_key)[1]
        completed = replace(completed, etag=info.etag)  # some stores complete an upload without giving one
        is_as_before = current and seems_to_be(current.entry, info) and current.entry.version == info.version
        if is_as_before and not any(parts):
            return  # the same bytes as before, or a completion sent twice
        pieces = _pieces(parts, sizes, info.size)
        if sum(isinstance(piece, Part) for piece in pieces) < sum(map(bool, parts)):
            cause = f"the store did not give the sizes of the parts of {write.key!r}"
            result = "this process's parts between those of others are tagged as the store returns them"
            warnings.warn(f"{cause}, so {result}", StoreWarning, stacklevel=2)
        for piece in pieces:
            if isinstance(piece, Part):
                tagged.extents += piece.extents
            else:
                tagged.tag_stored(handle.store, info, tagged.size, tagged.size + piece)
        if tagged.size != info.size or ((is_in_doubt or is_as_before) and not tagged.are_in(info)):
            raise raced(write.key)
        write.publish(tagged.extents, still_there, refused=lambda error: isinstance(error, Raced))
    except Raced:
        tagged.discard()
        if not retry_if_raced(lambda: _was_overtaken(write, claimed)):
            raise Contested(
                f"{write.key!r} changed before its parts could be tagged, and has no tags now: write it again",
                write.key,
            ) from None


def _was_overtaken(write: Write, claimed: View) -> bool:
    """Whether a delete, or a write with tags of its own, has taken this one's place. The log then says so."""
    handle = write.handle
    key = write.raw_key
    before = claimed.get(key)

    def has_older_write(view: View) -> bool:
        current = view.get(key)
        return bool(before and current and current.entry.attempt == before.entry.attempt)

    info = stat(handle, key)
    view = handle.log.view()
    if info is None:
        if view.state.claims_on(key, "delete"):
            handle.commit(Proposal(lambda now: [Remove(key)] if has_older_write(now) else [], frozenset([key])))
            return True
        return any(isinstance(one, Remove) for _, one in outcomes(handle, view, key, claimed.number, view.number))
    found = identify(handle, view, key, info)
    if found.entry is None or (before and found.entry.attempt == before.entry.attempt):
        return False
    if found.rewritten and not bytes_match(handle, found.view, found.entry, info):
        return False
    if found.record and (winner := winning_write(handle, found.view, key, info, claimed.state.head.time)):
        return not has_older_write(handle.commit(winner.proposal()))
    return not has_older_write(handle.log.view())


def _pieces(parts: Sequence[Part | None], sizes: Sequence[int] | None, total: int) -> list[Part | int]:
    """The parts seen, and between them the lengths to read."""
    pieces: list[Part | int] = []
    if sizes is not None and sum(sizes) == total:
        for unseen, run in groupby(zip(parts, sizes, strict=True), lambda pair: pair[0] is None):
            pairs = list(run)
            pieces += [sum(size for _, size in pairs)] if unseen else [part for part, _ in pairs if part]
        return pieces
    # Without sizes, only the parts before the first gap and after the last can be placed.
    gaps = [at for at, part in enumerate(parts) if part is None]
    if not gaps:
        return list(filter(None, parts)) if parts else [total]
    before, after = (list(filter(None, end)) for end in (parts[: gaps[0]], parts[gaps[-1] :]))
    between = total - sum(extent.run.size for part in before + after for extent in part.extents)
    return [*before, max(between, 0), *after]
