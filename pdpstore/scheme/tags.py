"""Tags: σ = x·(H(name) + f(α)·G)."""

from collections.abc import Sequence

from pdpstore.scheme import curve
from pdpstore.scheme.basis import Basis, Powers
from pdpstore.scheme.curve import ORDER, Invalid, name_point
from pdpstore.scheme.secret_scalars import inverse
from pdpstore.scheme.sectors import Block


def _checked(x: int) -> int:
    if not 0 < x < ORDER:
        raise Invalid("a tag key is out of range")
    return x


def tag_key_public(x: int) -> bytes:
    """W = (1/x)·G2"""
    return curve.mul(curve.G2, inverse(_checked(x))).compress()


class Tagger:
    """Tags blocks under one tag key. A member passes the `Basis`, a guest its `Powers`. Thread-safe."""

    def __init__(self, basis: Basis | Powers, x: int) -> None:
        self._basis = basis
        self._x = _checked(x)

    def tag(self, names: Sequence[bytes], blocks: Sequence[Block]) -> list[bytes]:
        contents = [self._basis.commit(block) for block in blocks]
        pairs = zip(names, contents, strict=True)
        return [curve.mul(name_point(name) + content, self._x).compress() for name, content in pairs]
