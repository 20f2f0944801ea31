"""Digest files: the block digests of many short segments, so that a download need not fetch a table for each.

A digest file is only a copy. Each segment's digests are checked against the hash in its signed extent, and a reader
uses the segment's table if they are absent or wrong.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import groupby

from pdpstore.records.codec import MAGIC
from pdpstore.records.entries import Extent
from pdpstore.records.tag_tables import DIGEST, are_signed_digests

_LONGEST_SEGMENT = 128
"""In blocks. A longer segment's table costs little beside its data."""
_FEWEST_SEGMENTS = 8
_MOST_BLOCKS = 4096
MAX_FILE_BYTES = len(MAGIC) + _MOST_BLOCKS * DIGEST


def is_short(extent: Extent) -> bool:
    """Whether a digest file can hold this extent's segment. A segment of one block has its digest in the extent."""
    return 1 < extent.segment_blocks <= _LONGEST_SEGMENT and not extent.run.spread_size


def groups(extents: Sequence[Extent]) -> Iterator[range]:
    """The indexes of the extents that each of an object's digest files covers."""
    for short, run in groupby(range(len(extents)), lambda at: is_short(extents[at])):
        if short:
            yield from (group for group in _cut(extents, list(run)) if len(group) >= _FEWEST_SEGMENTS)


def _cut(extents: Sequence[Extent], run: Sequence[int]) -> Iterator[range]:
    first = run[0]
    blocks = 0
    for at in run:
        if blocks + extents[at].segment_blocks > _MOST_BLOCKS:
            yield range(first, at)
            first = at
            blocks = 0
        blocks += extents[at].segment_blocks
    yield range(first, run[-1] + 1)


def to_files(extents: Sequence[Extent], digests: Mapping[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    """The first segment and the file of each group whose segments are all in `digests`."""
    for group in groups(extents):
        segments = [extents[at].run.segment for at in group]
        if all(segment in digests for segment in segments):
            yield segments[0], MAGIC + b"".join(digests[segment] for segment in segments)


def verified(file: bytes, extents: Sequence[Extent], group: range, wanted: Container[int]) -> dict[int, bytes]:
    """The digests of the `wanted` extents' segments, by index. Leaves out digests that are not the signed ones."""
    found = {}
    end = len(MAGIC)
    for at in group if file.startswith(MAGIC) else ():
        start = end
        end += extents[at].segment_blocks * DIGEST
        if at in wanted and end <= len(file) and are_signed_digests(file[start:end], extents[at]):
            found[at] = file[start:end]
    return found
