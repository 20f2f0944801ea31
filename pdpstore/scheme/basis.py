"""A basis: the secret α, the public A = α·G2, and the public powers α^j·G.

Either side of it gives f(α)·G for a block: `Basis` at the speed of a matrix product, `Powers` with no secret.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from pdpstore.errors import UsageError
from pdpstore.scheme import curve, curve_tables
from pdpstore.scheme.curve import ORDER, SCALAR_SIZE, Invalid, Point
from pdpstore.scheme.sectors import MAX_BLOCK_SIZE, MIN_BLOCK_SIZE, SECTOR, Block, sector_count

if TYPE_CHECKING:
    from pdpstore.scheme.kernel import Evaluator


def _checked(block_size: int) -> int:
    if block_size % 1024 or not MIN_BLOCK_SIZE <= block_size <= MAX_BLOCK_SIZE:
        raise UsageError(f"a block size of {block_size} bytes is not allowed; choose whole KiB, from 4 KiB to 1 MiB")
    return block_size


class Basis:
    """The secret point α at which a block's polynomial is evaluated."""

    def __init__(self, alpha: int, block_size: int) -> None:
        if not 0 < alpha < ORDER:
            raise Invalid("a basis's secret is out of range")
        self._alpha = alpha
        self.block_size = _checked(block_size)

    @cached_property
    def public(self) -> bytes:
        """A"""
        return curve.mul(curve.G2, self._alpha).compress()

    def powers(self) -> bytes:
        """The stored form of the powers, for provers and guests."""
        return curve_tables.affine_multiples(self._exponents())

    def commit(self, block: Block) -> Point:
        """f(α)·G"""
        if len(block) > self.block_size:
            raise Invalid(f"a block of {len(block)} bytes is longer than the block size, {self.block_size}")
        return curve_tables.table_mul(self._evaluator.evaluate(block))

    def _exponents(self) -> list[int]:
        exponents = [1]
        for _ in range(sector_count(self.block_size) - 1):
            exponents.append(exponents[-1] * self._alpha % ORDER)
        return exponents

    @cached_property
    def _evaluator(self) -> "Evaluator":
        from pdpstore.scheme import kernel

        kernel.check_arithmetic()
        return kernel.evaluator(self._exponents())


class Powers:
    """The stored powers. They are not checked against A here: the caller has them from a signed hash."""

    def __init__(self, raw: bytes) -> None:
        self.count, rest = divmod(len(raw), curve_tables.AFFINE_SIZE)
        if rest or not 0 < self.count <= sector_count(MAX_BLOCK_SIZE):
            raise Invalid(f"{len(raw)} bytes cannot be a basis's powers")
        self._points = curve_tables.AffinePoints(bytes(raw))

    def require_room(self, block: Block) -> None:
        if sector_count(len(block)) > self.count:
            raise Invalid(f"a block of {len(block)} bytes is longer than its basis allows")

    def commit(self, block: Block) -> Point:
        """f(α)·G"""
        self.require_room(block)
        data = bytes(block)
        sectors = [data[at : at + SECTOR].ljust(SCALAR_SIZE, b"\0") for at in range(0, len(data), SECTOR)]
        return self._points.weighted_sum(sectors)

    def commit_polynomial(self, coefficients: Sequence[int]) -> Point:
        """Q(α)·G, for reduced coefficients, lowest first."""
        return self._points.weighted_sum([c.to_bytes(SCALAR_SIZE, "little") for c in coefficients])
