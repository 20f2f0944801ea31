"""The catalogue: a copy-on-write B-tree of immutable pages, each a binary Merkle tree over its rows.

Readers authenticate a page by the hash that names it. Auditors see only the binary tree, without its pages.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, groupby
from operator import attrgetter
from typing import Annotated, NamedTuple

from msgspec import Meta

from pdpstore.records import merkle_tree, tree_paths
from pdpstore.records.codec import Count, Fields, Key, Seconds, decode, encode, hashed, to_file
from pdpstore.records.entries import Entry
from pdpstore.records.merkle_tree import Step, Summary
from pdpstore.records.signatures import Signer

LEAF_ROWS = 64
BRANCH_ROWS = 64
MAX_PAGE_BYTES = 1 << 20


class Tracked(Fields, frozen=True):
    """An entry, with the commit that brought it."""

    entry: Entry
    number: Count
    time: Seconds
    signer: Signer


class Row(Fields, frozen=True):
    """One object in a leaf page, or one child in a branch page."""

    key: Key
    """In a branch, the first key below."""
    summary: Summary
    value: Annotated[bytes, Meta(max_length=8192)]
    """An encoded `Tracked` in a leaf, a page's hash in a branch."""

    def tracked(self) -> Tracked:
        return decode(self.value, Tracked, "a catalogue entry")


class Page(Fields, frozen=True):
    """One immutable node of the catalogue's B-tree."""

    number: Count
    """The commit that it was made for. So no page's name comes back, and `gc` never races a checkpoint."""
    level: Annotated[int, Meta(ge=0, le=16)]
    rows: Annotated[tuple[Row, ...], Meta(min_length=1, max_length=256)]


class Wanted(NamedTuple):
    """The leaves that a multi-proof is to open. Each list is sorted."""

    blocks: Sequence[int] = ()
    """Those that hold these block ranks."""
    leaves: Sequence[int] = ()
    """Those at these positions."""
    offsets: Sequence[int] = ()
    """Those that hold these bytes."""


LoadPages = Callable[[Sequence[bytes], int | None], Sequence[Page]]
"""Verified pages, by hash, that must all be of the level given."""

_key_of = attrgetter("key")


def page_hash(file: bytes) -> bytes:
    return hashed(b"page", file)


class Catalogue:
    """The tracked objects at one checkpoint, in key order."""

    def __init__(self, root: bytes | None, load: LoadPages) -> None:
        self._root = root
        self._load = load

    def _top(self) -> Page | None:
        return self._load([self._root], None)[0] if self._root else None

    def _children(self, page: Page, positions: Sequence[int]) -> Sequence[Page]:
        return self._load([page.rows[position].value for position in positions], page.level - 1)

    def seek(self, key: bytes) -> tuple[int, Row | None]:
        """How many keys come before this one, and its row if it has one."""
        page = self._top()
        before = 0
        while page is not None and page.level:
            position = _child_for(page, key)
            before += sum(row.summary.leaves for row in page.rows[:position])
            page = self._children(page, [position])[0]
        if page is None:
            return 0, None
        position = bisect_left(page.rows, key, key=_key_of)
        found = position < len(page.rows) and page.rows[position].key == key
        return before + position, page.rows[position] if found else None

    def rows(self, start: bytes = b"", end: bytes | None = None) -> Iterator[Row]:
        """The rows from `start` up to `end`, in key order."""
        top = self._top()
        return self._rows(top, start, end) if top else iter(())

    def _rows(self, page: Page, start: bytes, end: bytes | None) -> Iterator[Row]:
        stop = len(page.rows) if end is None else bisect_left(page.rows, end, key=_key_of)
        if not page.level:
            yield from page.rows[bisect_left(page.rows, start, key=_key_of) : stop]
            return
        for first in range(_child_for(page, start), stop, 16):
            for child in self._children(page, range(first, min(first + 16, stop))):
                yield from self._rows(child, start, end)

    def page_hashes(self) -> Iterator[bytes]:
        top = self._top()
        if self._root and top:
            yield self._root
            yield from self._hashes_below(top)

    def _hashes_below(self, page: Page) -> Iterator[bytes]:
        if page.level:
            yield from (row.value for row in page.rows)
        if page.level > 1:
            for child in self._children(page, range(len(page.rows))):
                yield from self._hashes_below(child)

    def prove(self, wanted: Wanted) -> tuple[list[Step], dict[bytes, Tracked]]:
        """A multi-proof, and the entries that it opens."""
        top = self._top()
        opened: dict[bytes, Tracked] = {}
        return (self._prove(top, wanted, opened) if top else []), opened

    def _prove(self, page: Page, wanted: Wanted, opened: dict[bytes, Tracked]) -> list[Step]:
        summaries = [row.summary for row in page.rows]
        blocks = deal(wanted.blocks, [summary.blocks for summary in summaries])
        leaves = deal(wanted.leaves, [summary.leaves for summary in summaries])
        offsets = deal(wanted.offsets, [summary.size for summary in summaries])
        positions = sorted({*blocks, *leaves, *offsets})
        steps: dict[int, Sequence[Step]] = {}
        if page.level:
            for position, child in zip(positions, self._children(page, positions), strict=True):
                below = Wanted(*(dealt.get(position, ()) for dealt in (blocks, leaves, offsets)))
                steps[position] = self._prove(child, below, opened)
        else:
            for position in positions:
                row = page.rows[position]
                opened[row.key] = row.tracked()
                steps[position] = [encode(opened[row.key].entry.listing(row.key))]
        return tree_paths.prune(summaries, steps)

    def updated(self, changes: Mapping[bytes, Tracked | None], number: int) -> tuple[Row | None, dict[bytes, bytes]]:
        """The row for the new root (None when empty), and the new pages' files by hash."""
        builder = _Builder(number)
        top = self._top()
        level = top.level if top else 0
        rows = self._merge(top, sorted(changes.items()), builder)
        if level and len(rows) == 1:
            return rows[0], builder.files
        while rows:
            rows = builder.paginate(rows, level)
            level = level + 1
            if len(rows) == 1:
                return rows[0], builder.files
        return None, builder.files

    def _merge(self, page: Page | None, changes: list[tuple[bytes, Tracked | None]], builder: "_Builder") -> list[Row]:
        """The rows that take the place of this page's rows."""
        if page is None or not page.level:
            rows = {row.key: row for row in page.rows} if page else {}
            for key, tracked in changes:
                if tracked is None:
                    rows.pop(key, None)
                else:
                    rows[key] = Row(key, tracked.entry.listing(key).summary(), encode(tracked))
            return sorted(rows.values(), key=_key_of)
        dealt = {at: list(group) for at, group in groupby(changes, lambda change: _child_for(page, change[0]))}
        children = dict(zip(dealt, self._children(page, list(dealt)), strict=True))
        merged: list[Row] = []
        # Neighbours that both change are paged together, which refills pages that deletes have thinned.
        for changing, positions in groupby(range(len(page.rows)), dealt.__contains__):
            if changing:
                below = [row for at in positions for row in self._merge(children[at], dealt[at], builder)]
                merged += builder.paginate(below, page.level - 1)
            else:
                merged += (page.rows[at] for at in positions)
        return merged


class _Builder:
    def __init__(self, number: int) -> None:
        self.number = number
        self.files: dict[bytes, bytes] = {}

    def paginate(self, rows: Sequence[Row], level: int) -> list[Row]:
        """Cut rows into pages of even length, and give the row that stands for each."""
        count = -(-len(rows) // (BRANCH_ROWS if level else LEAF_ROWS))
        parents = []
        for index in range(count):
            cut = tuple(rows[index * len(rows) // count : (index + 1) * len(rows) // count])
            file = to_file(Page(self.number, level, cut))
            name = page_hash(file)
            self.files[name] = file
            parents.append(Row(cut[0].key, merkle_tree.summarize([row.summary for row in cut]), name))
        return parents


def _child_for(page: Page, key: bytes) -> int:
    return max(bisect_right(page.rows, key, key=_key_of) - 1, 0)


def deal(ranks: Sequence[int], counts: Sequence[int]) -> dict[int, list[int]]:
    """Ranks by the position that holds them, each counted from that position's start."""
    dealt: dict[int, list[int]] = {}
    ends = list(accumulate(counts)) if ranks else []
    for rank in ranks:
        position = bisect_right(ends, rank)
        if rank >= 0 and position < len(counts):
            dealt.setdefault(position, []).append(rank - ends[position] + counts[position])
    return dealt
