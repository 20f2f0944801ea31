"""Moving tags to a fresh key without reading data, by the owner or by any U of N nodes.

A share's public part is share·W', where W' is the fresh key. The whole factor's is then the old key W, so a node's
answers are made and checked just as the owner's are: `move_tags` with its share, `check_moved` with its public part.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from pdpstore.errors import UsageError
from pdpstore.scheme import curve, verify_batch
from pdpstore.scheme.curve import ORDER, Invalid, Point
from pdpstore.scheme.secret_scalars import inverse, random_scalar

MAX_NODES = 255


class NodeShare(NamedTuple):
    """One node's share of the factor that moves tags to a new key."""

    node: int  # from 1
    secret: int
    public: bytes


def retag_factor(old_x: int, new_x: int) -> int:
    """x'/x. With the old key it gives the new one, so the new key must serve these tags only."""
    return new_x * inverse(old_x) % ORDER


def _parse_tags(tags: Sequence[bytes]) -> list[Point]:
    return [curve.parse_g1(tag, "a tag") for tag in tags]


def move_tags(tags: Sequence[bytes], factor: int) -> list[bytes]:
    """factor·σ for each tag. Check the tags against the signed record first: any point moved is a tag forged."""
    return [curve.mul(tag, factor).compress() for tag in _parse_tags(tags)]


def check_moved(old_key: bytes, new_key: bytes, old: Sequence[bytes], new: Sequence[bytes]) -> None:
    """Raises unless e(σ, W) = e(σ', W') for each pair of tags. Two pairings, however many tags."""
    if len(old) != len(new):
        raise Invalid(f"{len(new)} tags came back for {len(old)}")
    weights = [verify_batch.random_weight() for _ in old]
    before, after = (curve.public_sum(_parse_tags(tags), weights) for tags in (old, new))
    terms = [(1, before, curve.parse_key(old_key)), (1, -after, curve.parse_key(new_key))]
    curve.require_cancelling(terms, "the new tags are not the old ones, moved")


def split(factor: int, new_key: bytes, threshold: int, nodes: int) -> list[NodeShare]:
    """Shamir's shares for nodes 1 to N, of which `threshold` make up the factor and fewer say nothing about it."""
    if not 1 <= threshold <= nodes <= MAX_NODES:
        raise UsageError(f"cannot share among {threshold} of {nodes} nodes; choose 1 ≤ U ≤ N ≤ {MAX_NODES}")
    polynomial = [factor, *(random_scalar() for _ in range(threshold - 1))]
    key = curve.parse_key(new_key)
    shares = []
    for node in range(1, nodes + 1):
        secret = sum(coefficient * node**power for power, coefficient in enumerate(polynomial)) % ORDER
        shares.append(NodeShare(node, secret, curve.mul(key, secret).compress()))
    return shares


def _lagrange(nodes: Collection[int]) -> list[int]:
    """The weights that take a polynomial's values at the nodes to its value at 0."""
    if not nodes or not all(1 <= node <= MAX_NODES for node in nodes):
        raise Invalid(f"answers must come from one or more nodes, numbered from 1 to {MAX_NODES}")
    weights = []
    for node in nodes:
        others = [other for other in nodes if other != node]
        above = math.prod(others)
        below = math.prod(other - node for other in others)
        weights.append(above * pow(below, -1, ORDER) % ORDER)
    return weights


def combine(answers: Mapping[int, Sequence[bytes]]) -> list[bytes]:
    """The moved tags, from the checked answers of U nodes. Fewer give tags that `check_moved` refuses."""
    weights = _lagrange(answers)
    if len({len(answer) for answer in answers.values()}) > 1:
        raise Invalid("the nodes answered for different numbers of tags")
    columns = zip(*answers.values(), strict=True)
    return [curve.public_sum(_parse_tags(column), weights).compress() for column in columns]
