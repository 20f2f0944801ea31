"""A Merkle mountain range over commit hashes: it shows in logarithmic space that a head descends from a pin.

The *peaks* before commit n are the roots of the perfect subtrees over commits 0 to n − 1, largest first.
"""

from collections.abc import Callable, Sequence

from pdpstore.records.codec import hashed

Lookup = Callable[[int], tuple[bytes, Sequence[bytes]]]
"""A commit's hash, and the peaks before it."""


def _parent(left: bytes, right: bytes) -> bytes:
    return hashed(b"history node", left + right)


def root(peaks: Sequence[bytes]) -> bytes:
    return hashed(b"history", b"".join(peaks))


def extend(peaks: Sequence[bytes], number: int, commit: bytes) -> tuple[bytes, ...]:
    """The peaks after commit `number`."""
    kept = list(peaks)
    node = commit
    while number & 1 and kept:
        node = _parent(kept.pop(), node)
        number = number >> 1
    return (*kept, node)


def _height(number: int, size: int) -> int:
    """The height of the peak above commit `number`, among `size` commits."""
    return (number ^ size).bit_length() - 1


def needed(number: int, size: int) -> list[int]:
    """The commits that `path` looks up."""
    return [number, *(number | (2 << level) - 1 for level in range(_height(number, size)) if not number >> level & 1)]


def path(number: int, size: int, lookup: Lookup) -> list[bytes]:
    """The siblings from commit `number` up to its peak among the first `size` commits."""
    left = list(lookup(number)[1])
    siblings = []
    for level in range(_height(number, size)):
        if number >> level & 1:
            siblings.append(left.pop() if left else b"")
        else:
            # A subtree to the right is made of its last commit and the smallest peaks before that.
            node, peaks = lookup(number | (2 << level) - 1)
            for peak in reversed(peaks[max(len(peaks) - level, 0) :]):
                node = _parent(peak, node)
            siblings.append(node)
    return siblings


def includes_earlier(peaks: Sequence[bytes], size: int, number: int, commit: bytes, longer: Sequence[bytes]) -> bool:
    """As `includes`, given the commit's path in a longer history, which begins with its path in this one."""
    return includes(peaks, size, number, commit, longer[: _height(number, size)])


def includes(peaks: Sequence[bytes], size: int, number: int, commit: bytes, siblings: Sequence[bytes]) -> bool:
    if not 0 <= number < size or len(peaks) != size.bit_count() or len(siblings) != _height(number, size):
        return False
    node = commit
    for level, sibling in enumerate(siblings):
        node = _parent(sibling, node) if number >> level & 1 else _parent(node, sibling)
    return node == peaks[(size >> len(siblings) + 1).bit_count()]
