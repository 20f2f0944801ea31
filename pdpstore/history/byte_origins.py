"""Which commit brought each byte of an object: its history, walked backwards until every block is placed."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pdpstore.errors import NotFound, RecordsDamaged
from pdpstore.history.authors import Authors, Signed
from pdpstore.log.reader import LogReader
from pdpstore.log.view import View
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Commit, Put
from pdpstore.records.commits import Remove
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.signatures import OWNER
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import block_map

_BUILD_ON_THE_LAST = frozenset({"edit", "retag", "repair"})


class Version(NamedTuple):
    """One committed write of an object."""

    commit: Commit
    put: Put


class Origin(NamedTuple):
    """A byte range, and the write that it came from."""

    start: int
    end: int
    version: Version
    signed: Signed
    exact: bool
    """False where a later writer's word was taken that it kept these bytes: the owner's, who tagged them afresh, or
    an editor's, once `gc` has taken the earlier list of extents."""


class _Piece(NamedTuple):
    """Bytes `start` to `end` of one version, which lie at `at` in an earlier one."""

    start: int
    end: int
    at: int


def origins(handle: Handle, view: View, key: bytes, number: int) -> list[Origin]:
    """For the version that commit `number` wrote. A block belongs to whoever tagged it, so an edit owns its edges."""
    authors = Authors(handle)
    history = versions(handle.log, view, key, number)
    version = next(history, None)
    if version is None or version.commit.header.number != number:
        raise NotFound(f"commit {number} of {handle.place} does not write {key_text(key)!r}")
    tracked = view.get(key)
    if tracked and tracked.number == number and not _same_blocks(tracked.entry, version.put.entry):
        # Any member can sign a catalogue, and date bytes of its own to another's commit there.
        raise RecordsDamaged(
            f"the catalogue gives {key_text(key)!r} other bytes than commit {number} wrote: a writer has altered it",
            key_text(key),
        )
    pieces = [_Piece(0, version.put.entry.size, 0)]
    exact = True
    found = list[Origin]()
    while version and pieces:
        signed = authors.signed(version.commit, version.put)
        put = version.put
        builds = put.how in _BUILD_ON_THE_LAST or (put.rolled_forward and put.rolled_forward.replaces)
        earlier = next(history, None) if builds and put.entry.size else None
        kept, checked = _kept(handle, view, put, earlier.put.entry, signed) if earlier else ([], True)
        fresh, pieces = _split(pieces, kept)
        found += [Origin(start, end, version, signed, exact) for start, end in fresh]
        version = earlier
        exact = exact and checked  # what a writer owns up to needs no check
    return _joined(sorted(found, key=lambda origin: origin.start))


def versions(log: LogReader, view: View, key: bytes, last: int) -> Iterator[Version]:
    for commit, changes in log.backwards(view, 0, last):
        for change in reversed(changes):
            if isinstance(change, Remove) and change.key == key:
                return
            if isinstance(change, Put) and change.key == key:
                yield Version(commit, change)
                break


def _kept(handle: Handle, view: View, put: Put, earlier: Entry, signed: Signed) -> tuple[list[_Piece], bool]:
    """The bytes that a write took over from the version before, and whether the extents bear that out."""
    size = put.entry.size
    span = put.span
    if _same_blocks(put.entry, earlier):
        return [_Piece(0, size, 0)], True
    if size == earlier.size and put.how == "retag" and signed.signature.signer == OWNER:
        return [_Piece(0, size, 0)], False  # nothing shows that the owner tagged the same bytes
    try:
        return list(_shared(_placed(handle, view, put.entry), _placed(handle, view, earlier))), True
    except RecordsDamaged:
        if span is None or span.at + span.added > size or size - span.added != earlier.size - span.removed:
            return [], False
        return [_Piece(0, span.at, 0), _Piece(span.at + span.added, size, span.at + span.removed)], False


def _same_blocks(one: Entry, other: Entry) -> bool:
    return (one.extents, one.apart) == (other.extents, other.apart)


def _placed(handle: Handle, view: View, entry: Entry) -> list[tuple[object, _Piece]]:
    """Each extent as its segment's whole identity, and its bytes with their offset in that segment."""
    blocks = block_map(handle, view, entry)
    return [
        (segment_identity(extent), _Piece(start, start + extent.run.size, extent.run.first * blocks.block_size))
        for extent, start in zip(blocks.extents, blocks.starts, strict=False)
    ]


def segment_identity(extent: Extent) -> object:
    """With its signed table: by the id alone, a writer could pass its own bytes off as an earlier writer's."""
    return extent.run.segment, extent.run.basis, extent.run.tag_key, extent.salt, extent.table


def _shared(later: Sequence[tuple[object, _Piece]], earlier: Sequence[tuple[object, _Piece]]) -> Iterator[_Piece]:
    before: dict[object, list[_Piece]] = {}
    for segment, piece in sorted(earlier, key=lambda placed: placed[1].at):
        before.setdefault(segment, []).append(piece)
    for segment, piece in later:
        done = piece.at
        for old in before.get(segment, ()):
            low = max(done, old.at)
            high = min(piece.at + piece.end - piece.start, old.at + old.end - old.start)
            if low < high:
                yield _Piece(piece.start + low - piece.at, piece.start + high - piece.at, old.start + low - old.at)
                done = high


def _split(pieces: Sequence[_Piece], kept: Sequence[_Piece]) -> tuple[list[tuple[int, int]], list[_Piece]]:
    """The ranges that this version brought, and the rest as pieces of the version before."""
    fresh = []
    older = []
    ends = [piece.end for piece in kept]
    for start, end, at in pieces:
        shift = start - at
        index = bisect_right(ends, at)
        while index < len(kept) and kept[index].start + shift < end:
            low = max(start, kept[index].start + shift)
            high = min(end, kept[index].end + shift)
            fresh += [(start, low)] if start < low else []
            older += [_Piece(low, high, kept[index].at + low - shift - kept[index].start)] if low < high else []
            start = high
            index = index + 1
        fresh += [(start, end)] if start < end or not end else []
    return fresh, older


def _joined(ordered: Sequence[Origin]) -> list[Origin]:
    joined: list[Origin] = []
    for origin in ordered:
        if joined and joined[-1].version is origin.version:
            joined[-1] = joined[-1]._replace(end=origin.end)
        else:
            joined.append(origin)
    return joined
