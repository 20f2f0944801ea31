"""Arithmetic on secrets, in time that does not depend on them. A verifier has no secrets, and does not use this."""

import secrets
from collections.abc import Sequence

from pdpstore.scheme.curve import ORDER, Point, mul, total


def random_scalar() -> int:
    """A uniform secret from 1 to ORDER − 1."""
    return secrets.randbelow(ORDER - 1) + 1


def inverse(scalar: int) -> int:
    """1/scalar. The input is blinded, because the time of Euclid's algorithm depends on it."""
    blind = random_scalar()
    return pow(scalar * blind % ORDER, -1, ORDER) * blind % ORDER


def secret_sum(points: Sequence[Point], scalars: Sequence[int]) -> Point:
    """Σ scalar·point over one or more terms, each in constant time."""
    return total(mul(point, scalar) for point, scalar in zip(points, scalars, strict=True))
