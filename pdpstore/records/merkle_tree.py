"""The ranked Merkle tree behind both the SMHT and the catalogue.

Every node hashes its children's counts, so a path proves where a leaf lies as well as what it holds.
"""

import struct
from collections.abc import Callable, Sequence
from typing import Annotated, Generic, NamedTuple, TypeVar

from blake3 import blake3
from msgspec import Meta

from pdpstore.errors import RecordsDamaged
from pdpstore.records.codec import NO_HASH, Count, Fields, Hash, labelled

MAX_STEPS = 1 << 20
MAX_DEPTH = 256

T = TypeVar("T")


class Summary(Fields, frozen=True):
    """The hash of a subtree, with its counts of leaves, blocks and bytes."""

    hash: Hash
    leaves: Count
    blocks: Count
    size: Count


EMPTY = Summary(NO_HASH, 0, 0, 0)

# A multi-proof is the tree in post-order: a leaf's bytes, a subtree left closed, or None to join the last two.
Step = Annotated[bytes, Meta(max_length=8192)] | Summary | None
MultiProof = Annotated[list[Step], Meta(max_length=MAX_STEPS)]


class Placed(NamedTuple, Generic[T]):
    """A leaf, with the counts of all that lies before it."""

    leaf: T
    leaves: int
    blocks: int
    size: int


_NODE = labelled(b"node", b"")
_pack_pair = struct.Struct(">32sQQQ32sQQQ").pack


def join(left: Summary, right: Summary) -> Summary:
    pair = _pack_pair(
        left.hash, left.leaves, left.blocks, left.size, right.hash, right.leaves, right.blocks, right.size
    )
    digest = blake3(_NODE + pair).digest()
    return Summary(digest, left.leaves + right.leaves, left.blocks + right.blocks, left.size + right.size)


def summarize(nodes: Sequence[Summary]) -> Summary:
    return summarize_range(nodes, 0, len(nodes)) if nodes else EMPTY


def summarize_range(nodes: Sequence[Summary], low: int, high: int) -> Summary:
    if high - low == 1:
        return nodes[low]
    if high - low == 2:
        return join(nodes[low], nodes[low + 1])
    middle = (low + high + 1) // 2
    return join(summarize_range(nodes, low, middle), summarize_range(nodes, middle, high))


def verify(root: Summary, steps: Sequence[Step], parse: Callable[[bytes], tuple[T, Summary]]) -> list[Placed[T]]:
    """The leaves that a multi-proof opens, in order, once it is shown to hash to the root."""
    stack: list[Summary] = []
    opened: list[Placed[T]] = []
    leaves = blocks = size = 0
    for step in steps:
        if step is None:
            if len(stack) < 2:
                raise RecordsDamaged("a Merkle proof is malformed")
            right = stack.pop()
            stack[-1] = join(stack[-1], right)
            continue
        if isinstance(step, bytes):
            leaf, step = parse(step)
            opened.append(Placed(leaf, leaves, blocks, size))
        leaves = leaves + step.leaves
        blocks = blocks + step.blocks
        size = size + step.size
        stack.append(step)
        if len(stack) > MAX_DEPTH or leaves > root.leaves or blocks > root.blocks or size > root.size:
            raise RecordsDamaged("a Merkle proof is larger than its tree")
    if (stack or [EMPTY]) != [root]:
        raise RecordsDamaged("a Merkle proof does not lead to the signed root")
    return opened
