import operator
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from pdpstore.errors import UsageError
from pdpstore.scheme import kernel
from pdpstore.scheme.curve import ORDER
from pdpstore.scheme.sectors import sector_count
from tests.scheme.world import sectors

SIZES = [4096 << i for i in range(9)]


@pytest.fixture(autouse=True, params=kernel.available())
def _each_kernel(request, monkeypatch):
    monkeypatch.setattr(kernel, "in_use", lambda: request.param)


def plain_value(block, weights):
    return sum(map(operator.mul, sectors(block), weights)) % ORDER


def plain_combination(pairs):
    sums = [0] * max(sector_count(len(block)) for _, block in pairs)
    for weight, block in pairs:
        for j, sector in enumerate(sectors(block)):
            sums[j] += weight * sector
    return sums


def combined(pairs, size):
    combination = kernel.combination(sector_count(size))
    for weight, block in pairs:
        combination.add(weight, block)
    return combination.coefficients()


@pytest.mark.parametrize("size", SIZES)
def test_evaluation_is_exact_with_every_limb_at_its_largest(size):
    block = b"\xff" * size
    weights = [(1 << 255) - 1] * sector_count(size)
    assert kernel.evaluator(weights).evaluate(block) == plain_value(block, weights)


@pytest.mark.parametrize("size", SIZES)
def test_combination_is_exact_with_every_limb_at_its_largest(size):
    block = b"\xff" * size
    weight = (1 << 256) - 1
    assert combined([(weight, block)] * 33, size) == [33 * weight * sector for sector in sectors(block)]


def test_combination_stays_exact_past_what_its_accumulators_hold():
    block = b"\xff" * 61
    weight = (1 << 256) - 1
    count = 40_000
    assert combined([(weight, block)] * count, 4096) == [count * weight * sector for sector in sectors(block)]


def test_evaluation_matches_integers_at_any_length_and_from_any_thread():
    rng = random.Random(1)
    weights = [rng.randrange(ORDER) for _ in range(sector_count(100 << 10))]
    edges = [span * 37_500 + step for span in (1, 2) for step in (-30, -1, 0, 1, 2, 30, 31)]
    lengths = [*range(95), *edges, *(rng.randint(1, 100 << 10) for _ in range(60)), 100 << 10]
    rng.shuffle(lengths)  # a short block after a long one must not see its leftovers
    blocks = [memoryview(rng.randbytes(length + 1))[1:] for length in lengths]
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(kernel.evaluator(weights).evaluate, blocks))
    assert values == [plain_value(block, weights) for block in blocks]


@pytest.mark.parametrize("count", [1, 2, 31, 32, 33, 64, 150])
@pytest.mark.parametrize("bits", [1, 128, 255])
def test_combination_matches_integers_for_mixed_lengths(count, bits):
    rng = random.Random(count * bits)
    lengths = [rng.choice([1, 29, 30, 31, 5120, rng.randint(1, 5120)]) for _ in range(count)]
    pairs = [(rng.getrandbits(rng.randint(1, bits)), rng.randbytes(length)) for length in lengths]
    assert combined(pairs, 5120) == plain_combination(pairs)


@pytest.mark.parametrize(
    ("kind", "method", "wrong"), [("Evaluator", "evaluate", 7), ("Combination", "coefficients", [7])]
)
def test_faulty_arithmetic_is_refused(monkeypatch, kind, method, wrong):
    kernel.check_arithmetic.cache_clear()
    monkeypatch.setattr(
        type(getattr(kernel, kind.lower())([1] if kind == "Evaluator" else 1)), method, lambda *_: wrong
    )
    with pytest.raises(UsageError, match="wrong answers"):
        kernel.check_arithmetic()


@pytest.mark.parametrize("fill", [lambda size: b"\xff" * size, lambda size: random.Random(size).randbytes(size)])
def test_every_size_agrees_with_the_reference(fill):
    weights = [ORDER - 1 - number for number in range(sector_count(2100))]
    evaluators = [kernel.evaluator(weights, name) for name in ("", "numpy")]
    combinations = [kernel.combination(len(weights), name) for name in ("", "numpy")]
    for size in range(1, 2100):
        block = fill(size)
        assert evaluators[0].evaluate(block) == evaluators[1].evaluate(block), size
        for combination in combinations:
            combination.add(ORDER - size, block)
    assert combinations[0].coefficients() == combinations[1].coefficients()
