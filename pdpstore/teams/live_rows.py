"""Which rows of a segment's tag table belong to a tracked object.

Audits check only those rows. Any other row holds whatever its writer put there, which may be a tag for another block's
name, so it must never be moved to a new key.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

from pdpstore.errors import RecordsDamaged, ignoring
from pdpstore.log.view import View
from pdpstore.records.entries import Extent
from pdpstore.scheme import curve


class LiveRows:
    """The rows in use at one commit. The catalogue is scanned only once a partly used segment is met."""

    def __init__(self, view: View) -> None:
        self._view = view

    def only(self, extent: Extent, tags: Sequence[bytes]) -> list[bytes]:
        """The tags of the extent's segment, with the zero point in each row that no object uses."""
        if extent.run.blocks == extent.segment_blocks:
            return list(tags)
        used = self._partly_used.get(_table_of(extent), 0)
        blank = curve.encode(curve.ZERO_G1)
        return [tag if used >> row & 1 else blank for row, tag in enumerate(tags)]

    @cached_property
    def _partly_used(self) -> dict[tuple[bytes, bytes], int]:
        """A bit for each row in use, for the tables that some object uses only in part."""
        tables = {_table_of(one): 0 for one in self._extents() if one.run.blocks < one.segment_blocks}
        for extent in self._extents():
            if _table_of(extent) in tables:
                tables[_table_of(extent)] |= ((1 << extent.run.blocks) - 1) << extent.run.first
        return tables

    def _extents(self) -> Iterator[Extent]:
        for _, tracked in self._view.items():
            with ignoring(RecordsDamaged):  # the move reports that object
                yield from self._view.record_files.extents(tracked.entry)


def _table_of(extent: Extent) -> tuple[bytes, bytes]:
    return extent.run.segment, extent.table
