"""The interface that decides where an object's bytes go. A vault's layout is chosen once, when it is opened.

`vault.plain_layout` stores each object whole under its key. `sites.spread_layout` deals its blocks over several sites.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from pdpstore.log.view import View
from pdpstore.records.commit_files import Span
from pdpstore.records.commits import How
from pdpstore.records.entries import Extent
from pdpstore.records.listings import Run
from pdpstore.records.roster import Roster
from pdpstore.store import ObjectInfo, Store

Blocks = Sequence[bytes | memoryview]


@dataclass(frozen=True, kw_only=True)
class TaggedObject:
    """An object whose blocks are tagged, and which is ready to be stored and committed."""

    key: bytes
    extents: Sequence[Extent]
    how: How
    span: Span | None
    view: View
    """The head under which the write began."""
    began: float
    encoding: str
    """The Content-Encoding that the writer gave, if any."""
    store: Callable[[Mapping[str, str]], ObjectInfo]
    """Makes the object appear in the store, with the metadata given."""
    metadata_room: int
    refused: Callable[[Exception], bool] | None
    """Whether an error from `store` shows that nothing was stored. None if the caller withdraws its failed writes."""
    signed: Callable[[bytes], None]
    """Called with the attempt id once the write's record is signed."""


class Segments(Protocol):
    """What a layout does with the blocks of one write while they are tagged."""

    @property
    def data_blocks(self) -> int:
        """How many blocks of data fill a segment."""

    def add(self, first_row: int, blocks: Blocks) -> None:
        """Take note of blocks that are being tagged. The caller may reuse their memory afterwards."""

    def close(self, run: Run, salt: bytes, tag_more: Callable[[Blocks], None]) -> Run:
        """End a segment and return its final run. Parity blocks are passed to `tag_more`."""

    def completed(self, extents: Sequence[Extent]) -> list[Extent]:
        """The extents of the data, followed by those of any parity."""


class Layout(Protocol):
    """Where the objects of one vault are stored."""

    @property
    def store(self) -> Store:
        """The store in which the objects appear under their keys."""

    @property
    def max_head_age(self) -> float:
        """For how many seconds a cached head is recent enough to begin a write."""

    def check_key(self, key: str) -> None:
        """Raise `UsageError` unless an object can be stored under exactly this key."""

    def segments(self, roster: Roster) -> Segments:
        """Begin the segments of one write."""

    def publish(self, tagged: TaggedObject) -> ObjectInfo:
        """Store the object and commit it, now or in the background. Once this returns, the write is acknowledged."""

    def flush(self, keys: Collection[bytes] | None = None) -> None:
        """Commit this handle's writes that are not in the log yet. With `keys`, only if one of those is among them."""
