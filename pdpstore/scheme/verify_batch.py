"""Verifying many proofs at the price of few pairings, whatever their owners and provers."""

import secrets
from collections.abc import Sequence

from pdpstore.scheme import curve
from pdpstore.scheme.curve import G2, G
from pdpstore.scheme.verify import Equation


def random_weight() -> int:
    """A fresh non-zero 128-bit weight, for checking many equations as one."""
    return secrets.randbelow((1 << 128) - 1) + 1


def find_bad(equations: Sequence[Equation]) -> list[int]:
    """The positions of the equations that do not hold: all are checked as one, which is halved if it fails.

    Fresh weights keep the errors of two bad proofs from cancelling. Each equation is weighed and paired only once.
    """
    weighted = [(random_weight(), one) for one in equations]
    paired = [curve.Pairings([(weight * rho, p, q) for rho, p, q in one.terms]) for weight, one in weighted]
    names = [curve.mul(one.names, weight) for weight, one in weighted]
    ds = [curve.mul(one.d, weight) for weight, one in weighted]

    def hold(start: int, stop: int) -> bool:
        right = [(1, -curve.total(names[start:stop]), G2), (1, -G, curve.total(ds[start:stop]))]
        return curve.Pairings(right).cancels(paired[start:stop])

    def search(start: int, stop: int, known_bad: bool) -> list[int]:
        if not known_bad and hold(start, stop):
            return []
        if stop - start == 1:
            return [start]
        middle = (start + stop) // 2
        left = search(start, middle, known_bad=False)
        return left + search(middle, stop, known_bad=not left)

    return search(0, len(equations), known_bad=False) if equations else []
