import math
from collections import Counter
from fractions import Fraction

import pytest

from pdpstore.errors import UsageError
from pdpstore.scheme.sample_sizes import sample_size
from pdpstore.scheme.sampling import confidence_of, draw


def exact_confidence(blocks, checked, rate):
    damaged = max(1, math.ceil(Fraction(rate) * blocks))
    return 1 - Fraction(math.comb(blocks - damaged, checked), math.comb(blocks, checked))


@pytest.mark.parametrize("rate", ["0.001", "0.01", "0.07", "0.5", "1"])
@pytest.mark.parametrize("confidence", ["0.01", "0.5", "0.9", "0.99", "0.999999", "1"])
def test_the_sample_is_the_smallest_that_gives_the_confidence(confidence, rate):
    for blocks in [*range(1, 60), 100, 101, 200, 1000, 4096]:
        size = sample_size(blocks, float(confidence), float(rate))
        reached = exact_confidence(blocks, size, rate)
        assert exact_confidence(blocks, size - 1, rate) < Fraction(confidence) <= reached
        assert confidence_of(blocks, size, float(rate)) == pytest.approx(float(reached), rel=1e-12)


@pytest.mark.parametrize(
    ("confidence", "rate", "size"),
    [(0.99, 0.01, 459), (0.95, 0.01, 299), (0.99, 0.001, 4603), (0.99, 1e-12, 99 * 10**10), (1, 0.5, 5 * 10**11 + 1)],
)
def test_sizes_for_a_trillion_blocks(confidence, rate, size):
    assert sample_size(10**12, confidence, rate) == size


def test_the_edges_of_confidence():
    assert sample_size(0, 0.99, 0.01) == 0
    assert confidence_of(1000, 0, 0.01) == 0
    assert confidence_of(0, 0, 0.01) == confidence_of(1000, 1000, 0.01) == confidence_of(10**12, 10**11, 0.5) == 1


@pytest.mark.parametrize("wrong", [0, -0.1, 1.01, math.nan, math.inf])
def test_rates_out_of_range_are_refused(wrong):
    for arguments in [(wrong, 0.01), (0.99, wrong)]:
        with pytest.raises(UsageError):
            sample_size(100, *arguments)


@pytest.mark.parametrize(("population", "count"), [(0, 0), (5, 0), (5, 5), (5, 9), (461, 460), (1 << 64, 460)])
def test_ranks_are_distinct_sorted_and_fixed_by_the_seed(population, count):
    ranks = draw(b"seed", population, count)
    assert ranks == sorted(set(ranks)) == draw(b"seed", population, count)
    assert len(ranks) == min(count, population)
    assert all(0 <= rank < population for rank in ranks)


def test_every_set_of_ranks_is_equally_likely():
    counts = Counter(tuple(draw(i.to_bytes(4), 6, 3)) for i in range(10_000))
    assert len(counts) == 20
    assert sum((count - 500) ** 2 / 500 for count in counts.values()) < 43.8  # χ², 19 degrees, one in a thousand


def test_a_huge_population_shows_no_modulo_bias():
    low = sum(rank < 1 << 62 for rank in draw(b"seed", 3 << 62, 3000))
    assert 900 < low < 1100  # plain reduction would give 1500
