"""Drawing a sample, and the chance that it detects damage."""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction

from pdpstore.errors import UsageError
from pdpstore.scheme.hashing import digest

_NEVER = -800.0  # the logarithm of a chance too small for a float


def as_written(value: float, what: str) -> Fraction:
    """The decimal that the user wrote: 0.07 of 100 blocks is 7, though the float is a little more."""
    if not 0 < value <= 1:
        raise UsageError(f"the {what} must be above 0 and at most 1, not {value}")
    return Fraction(str(value))


def damaged_count(blocks: int, damage_rate: float) -> int:
    """The fewest units that make up this share of `blocks`."""
    return max(1, math.ceil(as_written(damage_rate, "damage rate") * blocks))


def log_miss_chance(blocks: int, damaged: int, checked: int) -> float:
    """ln of the chance that the sample meets no damaged block: Π (1 − many/(blocks − i)), for i below few."""
    few, many = sorted((damaged, checked))
    if few + many > blocks or -few * many < _NEVER * blocks:
        return -math.inf
    return math.fsum(log_ratio(blocks - i - many, blocks - i) for i in range(few))


def log_ratio(part: int, whole: int) -> float:
    return math.log1p((part - whole) / whole) if 2 * part > whole else math.log(part / whole)


def confidence_of(blocks: int, checked: int, damage_rate: float) -> float:
    """The chance that so many checked blocks would have met damage of this rate."""
    return confidence_against(blocks, checked, damaged_count(blocks, damage_rate))


def confidence_against(blocks: int, checked: int, damaged: int) -> float:
    """The chance that a uniform sample of `checked` blocks includes one of `damaged` blocks."""
    if checked >= blocks:
        return 1.0
    return 0.0 - math.expm1(log_miss_chance(blocks, damaged, max(checked, 0)))


def _words(seed: bytes) -> Iterator[int]:
    for counter in itertools.count():
        stream = digest("ranks", seed, counter.to_bytes(8))
        for at in range(0, len(stream), 8):
            yield int.from_bytes(stream[at : at + 8])


def draw(seed: bytes, population: int, count: int) -> list[int]:
    """Distinct ranks below `population`, in order; all of them if `count` is more. Every set is equally likely."""
    if not 0 <= population <= 1 << 64 or count < 0:
        raise UsageError(f"cannot draw {count} of {population} blocks")
    if count >= population:
        return list(range(population))
    words = _words(seed)
    chosen = set[int]()
    for bound in range(population - count + 1, population + 1):  # Floyd's algorithm
        unbiased = (1 << 64) - (1 << 64) % bound
        rank = next(word for word in words if word < unbiased) % bound
        chosen.add(bound - 1 if rank in chosen else rank)
    return sorted(chosen)
