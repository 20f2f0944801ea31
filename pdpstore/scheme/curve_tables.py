"""Faster multiplications for writers and provers: tables of the generator's multiples, and the sum over a basis.

arkworks does that one long multi-scalar multiplication. No verifier uses this module.
"""

import operator
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, reduce
from typing import TypeVar

import py_arkworks_bls12381 as ark

from pdpstore.scheme.curve import SCALAR_SIZE, ZERO_G1, G, Invalid, Point, parse_g1

AFFINE_SIZE = 96
_TERMS_A_THREAD = 2048  # fewer would waste more processor time than they save in waiting

_T = TypeVar("_T")


def _byte_table(base: _T, zero: _T) -> list[list[_T]]:
    """table[i][b] = b · 256^i · base"""
    table = []
    for _ in range(SCALAR_SIZE):
        row = [zero]
        for _ in range(256):
            row.append(operator.add(row[-1], base))
        base = row.pop()
        table.append(row)
    return table


def _look_up(table: list[list[_T]], scalar: int) -> _T:
    return reduce(operator.add, map(operator.getitem, table, scalar.to_bytes(SCALAR_SIZE, "little")))


@cache
def _generator_table() -> list[list[Point]]:
    return _byte_table(G, ZERO_G1)


def table_mul(scalar: int) -> Point:
    """scalar·G, about three times as fast as `curve.mul`; but which memory it reads depends on the scalar."""
    return _look_up(_generator_table(), scalar)


@cache
def _affine_table() -> list[list[ark.G1Point]]:
    return _byte_table(ark.G1Point(), ark.G1Point.identity())


def affine_multiples(scalars: Iterable[int]) -> bytes:
    """scalar·G for each scalar, as little-endian x and y, which load with no square root. Uses a table too."""
    return b"".join(_look_up(_affine_table(), scalar).to_xy_bytes_le() for scalar in scalars)


class AffinePoints:
    """What `affine_multiples` wrote, parsed as far as it is needed. The caller has authenticated the bytes."""

    def __init__(self, raw: bytes) -> None:
        self._raw = raw
        self._parsed: list[ark.G1Point] = []

    def weighted_sum(self, scalars: Sequence[bytes]) -> Point:
        """Σ scalar·point over the first points, for scalars of 32 little-endian bytes. Not in constant time."""
        points = self._first(len(scalars))
        weights = list(map(ark.Scalar.from_le_bytes, scalars))
        parts = max(1, min(os.cpu_count() or 1, len(points) // _TERMS_A_THREAD))

        def part(at: int) -> ark.G1Point:
            return ark.G1Point.multiexp_unchecked(points[at::parts], weights[at::parts])  # releases the GIL

        with ThreadPoolExecutor(parts) as pool:
            result = sum(pool.map(part, range(1, parts)), part(0))
        return parse_g1(result.to_compressed_bytes(), "a sum of the basis's powers")

    def _first(self, count: int) -> list[ark.G1Point]:
        points = self._parsed
        raw = self._raw
        parse = ark.G1Point.from_xy_bytes_unchecked_le
        if len(points) < count:
            starts = range(len(points) * AFFINE_SIZE, count * AFFINE_SIZE, AFFINE_SIZE)
            try:
                points = points + [parse(raw[at : at + AFFINE_SIZE]) for at in starts]
            except ValueError as error:
                raise Invalid("one of the basis's powers is not a point") from error
            self._parsed = points  # replaced whole, so that threads need no lock
        return points[:count]
