"""BLS12-381, as a verifier needs it.

blst parses, hashes, pairs, and multiplies by secrets in constant time. Everything here only arranges calls to its
group operations. What only writers and provers need is in `curve_tables` and `secret_scalars`.
"""

import operator
from bisect import bisect
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache, reduce
from itertools import accumulate
from typing import Protocol, Self, TypeVar

import py_arkworks_bls12381 as ark
import pyblst

from pdpstore.errors import IntegrityError
from pdpstore.scheme.hashing import PREFIX, digest

ORDER = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001
SCALAR_SIZE = 32
G1_SIZE = 48
G2_SIZE = 96

_SUITE = b"/BLS12381G1_XMD:SHA-256_SSWU_RO_"
_FEW_TERMS = 8  # below this, separate multiplications beat an addition chain
_ROUND_SPAN = 16  # a round of the chain takes the terms within this factor of the largest; more would waste additions


class Invalid(IntegrityError):
    """A point, tag, proof or signature is malformed, or does not verify."""


class Point(Protocol):
    """An element of G1 or of G2."""

    def __add__(self, other: Self, /) -> Self: ...
    def __neg__(self) -> Self: ...
    def scalar_mul(self, scalar: int, /) -> Self: ...
    def compress(self) -> bytes: ...


_T = TypeVar("_T")
_BLST_G1 = pyblst.BlstP1Element()
_BLST_G2 = pyblst.BlstP2Element()
ZERO_G1: Point = _BLST_G1
ZERO_G2: Point = _BLST_G2
G: Point = _BLST_G1.uncompress(ark.G1Point().to_compressed_bytes())
G2: Point = _BLST_G2.uncompress(ark.G2Point().to_compressed_bytes())


def hash_scalar(label: str, *parts: bytes) -> int:
    return int.from_bytes(digest(label, *parts)) % ORDER


def hash_point(label: str, message: bytes) -> Point:
    """RFC 9380 hash to G1."""
    point: Point = _BLST_G1.hash_to_group(message, PREFIX + label.encode() + _SUITE)
    return point


def encode(*values: Point | int) -> bytes:
    """Compressed points and big-endian scalars, end to end."""
    return b"".join((v % ORDER).to_bytes(SCALAR_SIZE) if isinstance(v, int) else v.compress() for v in values)


def _parse(uncompress: Callable[[bytes], Point], raw: bytes, what: str) -> Point:
    try:
        return uncompress(bytes(raw))
    except ValueError as error:
        raise Invalid(f"{what} is not the canonical form of a point in its group") from error


def parse_g1(raw: bytes, what: str) -> Point:
    """Checks length, canonical form, curve and subgroup. The identity passes."""
    return _parse(_BLST_G1.uncompress, raw, what)


def parse_g2(raw: bytes, what: str) -> Point:
    return _parse(_BLST_G2.uncompress, raw, what)


@lru_cache(maxsize=4096)
def parse_key(raw: bytes) -> Point:
    """A public key in G2, which the identity cannot be. Keys recur from audit to audit, so they are kept."""
    key = parse_g2(raw, "a public key")
    if key == ZERO_G2:
        raise Invalid("a public key is the identity point")
    return key


class Reader:
    """Takes apart a message of points and scalars, whose length is known beforehand."""

    def __init__(self, raw: bytes, what: str, *, g1: int = 0, g2: int = 0, scalars: int = 0) -> None:
        size = g1 * G1_SIZE + g2 * G2_SIZE + scalars * SCALAR_SIZE
        if len(raw) != size:
            raise Invalid(f"{what} has {len(raw)} bytes, not {size}")
        g2_at = g1 * G1_SIZE
        scalars_at = size - scalars * SCALAR_SIZE
        part = f"a part of {what}"
        self.g1 = [parse_g1(raw[at : at + G1_SIZE], part) for at in range(0, g2_at, G1_SIZE)]
        self.g2 = [parse_g2(raw[at : at + G2_SIZE], part) for at in range(g2_at, scalars_at, G2_SIZE)]
        self.scalars = [int.from_bytes(raw[at : at + SCALAR_SIZE]) for at in range(scalars_at, size, SCALAR_SIZE)]
        if any(scalar >= ORDER for scalar in self.scalars):
            raise Invalid(f"{part} is a scalar that is not below the group's order")


def mul(point: Point, scalar: int) -> Point:
    """In constant time."""
    return point.scalar_mul(scalar % ORDER)


def total(points: Iterable[Point]) -> Point:
    """The sum of one or more points."""
    return reduce(operator.add, points)


def public_sum(points: Sequence[Point], scalars: Sequence[int], zero: Point = ZERO_G1) -> Point:
    """Σ scalar·point. Its time depends on the scalars, so they must be public."""
    if len(points) < _FEW_TERMS:
        return total([zero, *(p if k == 1 else mul(p, k) for p, k in zip(points, scalars, strict=True))])
    return _chain(points, scalars, operator.add, zero)


def _chain(elements: Sequence[_T], scalars: Sequence[int], add: Callable[[_T, _T], _T], zero: _T) -> _T:
    """Bos and Coster's sum: rewrite the largest terms, aP + bQ + cR, as (a − b)P + (b − c)(P + Q) + c(P + Q + R).

    For hundreds of terms this is quicker than carrying the points over to arkworks, at a square root each.
    """
    size_of = operator.itemgetter(0)
    terms = list(filter(size_of, zip((k % ORDER for k in scalars), elements, strict=True)))
    while len(terms) > 1:
        terms.sort(key=size_of)
        (following, other), (largest, item) = terms[-2:]
        times, rest = divmod(largest, following)
        if times > 1:  # subtracting would take too many rounds
            terms[-2:] = filter(size_of, [(rest, item), (following, add(other, _repeat(item, times, add)))])
        else:
            start = bisect(terms, largest // _ROUND_SPAN, key=size_of)
            sizes, items = zip(*reversed(terms[start:]), strict=True)
            gaps = map(operator.sub, sizes, (*sizes[1:], 0))
            terms[start:] = filter(size_of, zip(gaps, accumulate(items, add), strict=True))
    return _repeat(terms[0][1], terms[0][0], add) if terms else zero


def _repeat(element: _T, times: int, add: Callable[[_T, _T], _T]) -> _T:
    result = element
    for bit in f"{times:b}"[1:]:
        result = add(result, result)
        if bit == "1":
            result = add(result, element)
    return result


class Pairings:
    """Π e(P, Q)^weight over one or more terms (weight, P, Q), short of its final exponentiation. Weights are public."""

    def __init__(self, terms: Sequence[tuple[int, Point, Point]]) -> None:
        if len(terms) < 4 * _FEW_TERMS:
            loops = [pyblst.miller_loop(p if weight == 1 else mul(p, weight), q) for weight, p, q in terms]
            self._loops = reduce(operator.mul, loops)
        else:  # the final exponentiation is a homomorphism, so the weights can share one chain before it
            loops = [pyblst.miller_loop(p, q) for _, p, q in terms]
            self._loops = _chain(loops, [weight for weight, _, _ in terms], operator.mul, _no_pairing())

    def cancels(self, others: Iterable["Pairings"] = ()) -> bool:
        """Whether the product of all of them is 1."""
        product = reduce(operator.mul, (other._loops for other in others), self._loops)
        return bool(pyblst.final_verify(product, _no_pairing()))


@cache
def _no_pairing() -> object:
    return pyblst.miller_loop(ZERO_G1, G2)


def require_cancelling(terms: Sequence[tuple[int, Point, Point]], complaint: str) -> None:
    if not Pairings(terms).cancels():
        raise Invalid(complaint)


def name_point(name: bytes) -> Point:
    """H(name)"""
    return hash_point("name", name)
