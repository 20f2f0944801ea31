"""The two products over whole blocks: from the C extension where it was built, and otherwise from numpy.

PDPSTORE_KERNEL=numpy or =portable chooses a slower one.
"""

import hashlib
import operator
import os
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from typing import Protocol

from pdpstore.errors import UsageError
from pdpstore.scheme.curve import ORDER
from pdpstore.scheme.sectors import SECTOR, Block


class Evaluator(Protocol):
    """Σ sector_j · weight_j for a block: f(α), when the weights are the powers of α. Thread-safe."""

    def evaluate(self, block: Block) -> int: ...


class Combination(Protocol):
    """Σ weight · f over blocks that arrive one by one, in memory that depends on the block size alone. Thread-safe."""

    def add(self, weight: int, block: Block) -> None: ...

    def coefficients(self) -> list[int]:
        """Lowest first, as many as the longest block has sectors, and not reduced."""


def available() -> list[str]:
    """The kernels that work here, the fastest first."""
    if not find_spec("pdpstore.scheme._blocks"):
        return ["numpy"]
    from pdpstore.scheme import _blocks

    return [*["avx2"] * _blocks.has_avx2(), "portable", "numpy"]


@cache
def in_use() -> str:
    names = available()
    wanted = os.environ.get("PDPSTORE_KERNEL") or names[0]
    if wanted not in names:
        raise UsageError(f"PDPSTORE_KERNEL is {wanted!r}, but this installation has only {', '.join(names)}")
    return wanted


def evaluator(weights: Sequence[int], kernel: str = "") -> Evaluator:
    if (kernel := kernel or in_use()) == "numpy":
        from pdpstore.scheme import kernel_numpy

        return kernel_numpy.Evaluator(weights)
    from pdpstore.scheme import kernel_native

    return kernel_native.Evaluator(weights, kernel == "avx2")


def combination(max_sectors: int, kernel: str = "") -> Combination:
    if (kernel := kernel or in_use()) == "numpy":
        from pdpstore.scheme import kernel_numpy

        return kernel_numpy.Combination(max_sectors)
    from pdpstore.scheme import kernel_native

    return kernel_native.Combination(max_sectors, kernel == "avx2")


@cache
def check_arithmetic() -> None:
    """Compares both products with plain integers, once: a faulty kernel would write bad tags or raise false alarms."""
    count = 1600
    block = hashlib.shake_128(b"pdpstore/1/known-answer").digest(100 * SECTOR) + b"\xff" * (1500 * SECTOR - 1)
    sectors = [int.from_bytes(block[at : at + SECTOR], "little") for at in range(0, len(block), SECTOR)]
    weights = [(1 << 254) - 1 - sector for sector in sectors[:100]] * (count // 100)
    combined = combination(100)
    for weight in weights[:32]:
        combined.add(weight, block[50 * SECTOR : 150 * SECTOR])
    scale = sum(weights[:32])
    evaluates = evaluator(weights).evaluate(block) == sum(map(operator.mul, sectors, weights)) % ORDER
    if not evaluates or combined.coefficients() != [scale * sector for sector in sectors[50:150]]:
        raise UsageError(
            f"the {in_use()} kernel gives wrong answers on this machine", advice="reinstall numpy and pdpstore"
        )
