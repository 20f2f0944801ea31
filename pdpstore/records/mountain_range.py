"""A Merkle mountain range over commit hashes: it shows in logarithmic space that a head descends from a pin.

The *peaks* before commit n are the roots of the perfect subtrees over commits 0 to n − 1, largest first.
"""

from collections.abc import Sequence

from pdpstore.records.codec import hashed


def parent(left: bytes, right: bytes) -> bytes:
    return hashed(b"history node", left + right)


def root(peaks: Sequence[bytes]) -> bytes:
    return hashed(b"history", b"".join(peaks))


def extend(peaks: Sequence[bytes], number: int, commit: bytes) -> tuple[bytes, ...]:
    """The peaks after commit `number`."""
    kept = list(peaks)
    node = commit
    while number & 1 and kept:
        node = parent(kept.pop(), node)
        number = number >> 1
    return (*kept, node)


def peak_height(number: int, size: int) -> int:
    """The height of the peak above commit `number`, among `size` commits."""
    return (number ^ size).bit_length() - 1


def includes_earlier(peaks: Sequence[bytes], size: int, number: int, commit: bytes, longer: Sequence[bytes]) -> bool:
    """As `includes`, given the commit's path in a longer history, which begins with its path in this one."""
    return includes(peaks, size, number, commit, longer[: peak_height(number, size)])


def includes(peaks: Sequence[bytes], size: int, number: int, commit: bytes, siblings: Sequence[bytes]) -> bool:
    if not 0 <= number < size or len(peaks) != size.bit_count() or len(siblings) != peak_height(number, size):
        return False
    node = commit
    for level, sibling in enumerate(siblings):
        node = parent(sibling, node) if number >> level & 1 else parent(node, sibling)
    return node == peaks[(size >> len(siblings) + 1).bit_count()]
