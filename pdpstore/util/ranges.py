"""Ranges of keys and of bytes. The end of a range is excluded."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import islice

Spans = list[tuple[int, int]]


def prefix_end(prefix: bytes) -> bytes | None:
    """The first key after all those with this prefix; None if there is none."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1]) if stem else None


def merged(ranges: Sequence[tuple[int, int]]) -> Spans:
    """Sorted, with ranges that touch or overlap joined."""
    joined: Spans = []
    for start, end in sorted(ranges):
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((start, end))
    return joined


def extend(ranges: Spans, more: Iterable[tuple[int, int]]) -> None:
    """Append, joining each to the last if it can: blocks mostly come in order, and a large object has millions."""
    for start, end in more:
        if ranges and ranges[-1][0] <= start <= ranges[-1][1]:
            ranges[-1] = (ranges[-1][0], max(end, ranges[-1][1]))
        else:
            ranges.append((start, end))


def without(ranges: Sequence[tuple[int, int]], holes: Sequence[tuple[int, int]]) -> Spans:
    """What is left of the ranges. The holes must be `merged`."""
    left = []
    for start, end in ranges:
        for hole_start, hole_end in islice(holes, max(bisect_left(holes, (start, 0)) - 1, 0), None):
            if hole_start >= end:
                break
            if hole_start > start:
                left.append((start, hole_start))
            start = max(start, hole_end)
        if start < end:
            left.append((start, end))
    return left


def at_most(count: int, ranges: Spans) -> Spans:
    """Sorted ranges, the last ones made into one that holds them all."""
    return ranges if len(ranges) <= count else [*ranges[: count - 1], (ranges[count - 1][0], ranges[-1][1])]
