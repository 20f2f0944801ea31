"""The smallest sample that reaches a confidence."""

import math
from bisect import bisect_left

from pdpstore.scheme.sampling import as_written, damaged_count, log_miss_chance, log_ratio

_EXACT_TERMS = 20_000  # past this, products of whole numbers get slow


def sample_size(blocks: int, confidence: float, damage_rate: float) -> int:
    """The fewest blocks that meet damage of this rate with this confidence, when drawn without replacement."""
    risk = 1 - as_written(confidence, "confidence")
    damaged = damaged_count(blocks, damage_rate)
    if blocks <= 0:
        return 0
    certain = blocks - damaged + 1
    if not risk:
        return certain
    log_risk = log_ratio(risk.numerator, risk.denominator)

    def enough(checked: int) -> bool:
        few, many = sorted((damaged, checked))
        log_miss = log_miss_chance(blocks, damaged, checked)
        if few > _EXACT_TERMS or not math.isclose(log_miss, log_risk, rel_tol=1e-13):
            return log_miss <= log_risk
        return math.perm(blocks - many, few) * risk.denominator <= math.perm(blocks, few) * risk.numerator

    # The miss chance lies between (1 − n/(blocks − damaged + 1))^damaged and (1 − n/blocks)^damaged.
    share = -math.expm1(log_risk / damaged)
    low = max(1, math.floor(share * certain * (1 - 1e-12)))
    high = min(certain, math.ceil(share * blocks * (1 + 1e-12)))
    return low + bisect_left(range(low, high), True, key=enough)
