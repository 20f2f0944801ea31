"""Making the Merkle paths that `merkle_tree` and `mountain_range` verify."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence

from pdpstore.records.merkle_tree import Step, Summary, summarize_range
from pdpstore.records.mountain_range import parent, peak_height


def prune(nodes: Sequence[Summary], opened: Mapping[int, Sequence[Step]]) -> list[Step]:
    """The multi-proof in which the nodes at the given positions are replaced by their own steps."""
    positions = sorted(opened)
    steps: list[Step] = []

    def visit(low: int, high: int) -> None:
        if bisect_left(positions, low) == bisect_left(positions, high):
            steps.append(summarize_range(nodes, low, high))
        elif high - low == 1:
            steps.extend(opened[low])
        else:
            middle = (low + high + 1) // 2
            visit(low, middle)
            visit(middle, high)
            steps.append(None)

    if nodes:
        visit(0, len(nodes))
    return steps


Lookup = Callable[[int], tuple[bytes, Sequence[bytes]]]
"""A commit's hash, and the peaks before it."""


def needed(number: int, size: int) -> list[int]:
    """The commits that `path` looks up."""
    levels = range(peak_height(number, size))
    return [number, *(number | (2 << level) - 1 for level in levels if not number >> level & 1)]


def path(number: int, size: int, lookup: Lookup) -> list[bytes]:
    """The siblings from commit `number` up to its peak among the first `size` commits."""
    left = list(lookup(number)[1])
    siblings = []
    for level in range(peak_height(number, size)):
        if number >> level & 1:
            siblings.append(left.pop() if left else b"")
        else:
            # A subtree to the right is made of its last commit and the smallest peaks before that.
            node, peaks = lookup(number | (2 << level) - 1)
            for peak in reversed(peaks[max(len(peaks) - level, 0) :]):
                node = parent(peak, node)
            siblings.append(node)
    return siblings
