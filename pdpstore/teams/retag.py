"""Moving a retired key's tags to its heir. Only records are read, never data."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pdpstore.errors import IntegrityError, RecordsDamaged, UsageError, ignoring
from pdpstore.home.keys import Secret
from pdpstore.log.proposals import Proposal
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.signers import owner_secret, owner_signer, tag_secret
from pdpstore.log.view import View
from pdpstore.records import armor, moved_tags, paths
from pdpstore.records.codec import Fields, Hash, Key, encode, hashed, key_text
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import Move
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.roster import Roster
from pdpstore.records.trust import State
from pdpstore.scheme import curve, retag_shares
from pdpstore.teams.retired_key_guard import RetiredKeyGuard
from pdpstore.util.text import read_text
from pdpstore.util.threads import LruCache, parallel_map
from pdpstore.vault.handle import Handle

BATCH_TAGS = 2048
BATCH_SEGMENTS = 256
_REMEMBERED_SEGMENTS = 1 << 16

Progress = Callable[[int], None]
"""Told how many more bytes are done."""


class Segment(NamedTuple):
    """A live segment, with the object that it was found in and its signed tags."""

    key: bytes
    extent: Extent
    tags: Sequence[bytes]


@dataclass
class Work:
    """What a revocation did, and what it had to leave."""

    tags_moved: int = 0
    objects_reread: int = 0
    damaged: dict[str, str] = field(default_factory=dict)
    """By key, why an object keeps its old tags."""
    unread: dict[str, str] = field(default_factory=dict)
    """The same, for objects that could not be read."""
    nodes_passed_over: dict[str, str] = field(default_factory=dict)
    """By URL, why."""


class Bookmark(Fields, frozen=True):
    """Where an interrupted move goes on. It lies in the home, because the revoked member may have planted files."""

    heirs: Hash
    key: Key


def unmoved(state: State) -> list[int]:
    """The retired keys whose tags have yet to move."""
    keys = enumerate(state.roster.tag_keys)
    return [index for index, key in keys if key.heir is not None and index not in state.carried.moved]


def heir_of(roster: Roster, tag_key: int) -> int:
    heir = roster.tag_keys[tag_key].heir
    if heir is None:
        raise UsageError(f"tag key {tag_key} is not retired")
    return heir


def factor_of(owner: Secret, roster: Roster, tag_key: int) -> int:
    return retag_shares.retag_factor(
        tag_secret(owner, roster, tag_key), tag_secret(owner, roster, heir_of(roster, tag_key))
    )


def move(handle: Handle, tag_keys: Collection[int], work: Work, progress: Progress | None = None) -> None:
    """As the owner. No segment enters under a retired key, so the head at the start has all that will need moving."""
    view = handle.log.view()
    factors = {tag_key: factor_of(owner_secret(handle.key), view.roster, tag_key) for tag_key in tag_keys}
    heirs = hashed(b"bookmark", encode([view.roster.tag_keys[heir_of(view.roster, k)] for k in sorted(tag_keys)]))
    again = not view.state.carried.moved.isdisjoint(tag_keys)  # then any file may have been lost since the bookmark
    for batch in batches(RetiredKeyGuard(handle.log, view), tag_keys, work, b"" if again else _bookmark(handle, heirs)):
        store_moved(
            view.record_files, batch, [_moved(one.tags, factors[one.extent.run.tag_key]) for one in batch], work
        )
        if not work.damaged:  # or a resumed run would not report them
            _keep_bookmark(handle, Bookmark(heirs, batch[-1].key))
        if progress:
            progress(sum(one.extent.run.size for one in batch))

    def decide(latest: View) -> list[Change]:
        return [Move(tag_key) for tag_key in unmoved(latest.state) if tag_key in tag_keys]

    handle.commit(Proposal(decide, checkpoint=True, signer=owner_signer(handle.key)))
    _keep_bookmark(handle, None)


def batches(
    legacy: RetiredKeyGuard, tag_keys: Collection[int], work: Work, start: bytes = b""
) -> Iterator[list[Segment]]:
    """The live segments under these keys. One whose records are damaged is noted, and holds nothing else up."""
    view = legacy.view

    def load(found: tuple[bytes, Extent]) -> Segment | None:
        try:
            return Segment(*found, tags_to_move(legacy, found[1]))
        except RecordsDamaged as error:
            work.damaged[key_text(found[0])] = str(error)
            return None

    batch: list[Segment] = []
    tags = 0
    for segment in filter(None, parallel_map(load, _live(legacy, tag_keys, work, start), view.record_files.width)):
        batch.append(segment)
        tags += len(segment.tags)
        if tags >= BATCH_TAGS or len(batch) == BATCH_SEGMENTS:
            yield batch
            batch = []
            tags = 0
    if batch:
        yield batch


def extents_or_note(record_files: RecordFiles, key: bytes, entry: Entry, work: Work) -> Sequence[Extent]:
    try:
        return record_files.extents(entry)
    except RecordsDamaged as error:
        work.damaged[key_text(key)] = str(error)
        return ()


def signed_tags(record_files: RecordFiles, extent: Extent) -> list[bytes]:
    table = record_files.table(extent)
    return [table.tag(row) for row in range(len(table))]


def tags_to_move(legacy: RetiredKeyGuard, extent: Extent) -> list[bytes]:
    """A segment's signed tags. Rows that no object uses are blank."""
    return legacy.live_rows.only(extent, signed_tags(legacy.view.record_files, extent))


def blank_like(old: Sequence[bytes], new: Sequence[bytes]) -> list[bytes]:
    """Moved tags, less those of rows that are blank in `old`: an edit may have dropped them since the move."""
    blank = curve.encode(curve.ZERO_G1)
    return [blank if before == blank else after for before, after in zip(old, new, strict=True)]


def as_points(tags: Iterable[bytes]) -> list[bytes]:
    """A member must not block its revocation by signing a tag that is no point. Such a tag stays wrong."""

    def point(tag: bytes) -> bytes:
        try:
            curve.parse_g1(tag, "a tag")
        except curve.Invalid:
            return curve.encode(curve.ZERO_G1)
        return tag

    return list(map(point, tags))


def store_moved(
    record_files: RecordFiles, batch: Sequence[Segment], tags: Sequence[Sequence[bytes]], work: Work
) -> None:
    def store(at: int) -> None:
        record_files.store.write(paths.moved_tags(batch[at].extent.run.segment), moved_tags.to_file(tags[at]))

    # Even a folder's writes wait, for the disk.
    list(parallel_map(store, range(len(batch)), max(record_files.width, 4)))
    work.tags_moved += sum(map(len, tags))


def is_moved(view: View, tag_key: int, batch: Sequence[Segment]) -> bool:
    """Whether the store has these segments' signed tags under the key's heir. Needs no secret."""

    def stored(segment: Segment) -> list[bytes]:
        blocks = len(segment.tags)
        file = view.record_files.fetch(paths.moved_tags(segment.extent.run.segment), moved_tags.file_size(blocks))
        return moved_tags.from_file(file, blocks)

    keys = view.roster.tag_keys
    try:
        new = [tag for tags in parallel_map(stored, batch, view.record_files.width) for tag in tags]
        old = as_points(tag for segment in batch for tag in segment.tags)
        retag_shares.check_moved(
            keys[tag_key].public, keys[heir_of(view.roster, tag_key)].public, old, blank_like(old, new)
        )
    except IntegrityError:
        return False
    return True


def _moved(tags: Sequence[bytes], factor: int) -> list[bytes]:
    try:
        return retag_shares.move_tags(tags, factor)
    except curve.Invalid:
        return retag_shares.move_tags(as_points(tags), factor)


def _live(
    legacy: RetiredKeyGuard, tag_keys: Collection[int], work: Work, start: bytes
) -> Iterator[tuple[bytes, Extent]]:
    met: LruCache[bytes, bool] = LruCache(_REMEMBERED_SEGMENTS)  # edits and copies share segments
    for key, tracked in legacy.view.items(start):
        for extent in extents_or_note(legacy.view.record_files, key, tracked.entry, work):
            if extent.run.tag_key not in tag_keys or met.peek(extent.run.segment):
                continue
            try:
                legacy.check(key, tracked, extent)
            except RecordsDamaged as error:
                work.damaged[key_text(key)] = str(error)
            else:
                met.put(extent.run.segment, True)
                yield key, extent


def _bookmark(handle: Handle, heirs: bytes) -> bytes:
    if handle.home is not None:
        with ignoring(UsageError):  # it is a cache: without it the move starts over
            text = read_text(handle.home.folder_of(handle.vault) / "bookmark")
            bookmark = armor.from_text("bookmark", text, Bookmark, "the bookmark")
            return bookmark.key if bookmark.heirs == heirs else b""
    return b""


def _keep_bookmark(handle: Handle, bookmark: Bookmark | None) -> None:
    if handle.home is not None:
        path = handle.home.folder_of(handle.vault) / "bookmark"
        with ignoring(UsageError, OSError):
            if bookmark is None:
                os.unlink(path)
            else:
                handle.home.write(path, armor.to_text("bookmark", bookmark))
