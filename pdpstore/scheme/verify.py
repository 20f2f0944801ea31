"""What an audit claims, and how its proof is verified.

A proof is σ'_1 … σ'_K, ψ', D, e, and the responses for y, b and ρ_1·a_1 … ρ_K·a_K: 320 bytes for one tag key,
and 80 for each further one. It holds when e is the hash of the Schnorr commitment that the responses imply, and

    Π e(ρ_k·σ'_k, W_k) · e(ψ', z·G2 − A) = e(Σ ρ·ν·H(name), G2) · e(G, D).
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from pdpstore.scheme import curve
from pdpstore.scheme.curve import G1_SIZE, G2, ZERO_G2, G, Invalid, Point, name_point
from pdpstore.scheme.hashing import digest, hash_weight


class Item(NamedTuple):
    """One sampled block. Copies can put a name in a sample twice, so the label is what tells items apart."""

    label: int
    name: bytes
    key: bytes


class Statement:
    """The claim that the prover holds the sampled blocks. Each side builds it from records that it has verified."""

    def __init__(self, context: bytes, seed: bytes, basis: bytes, sample: Sequence[Item]) -> None:
        self.context = context
        self.seed = seed
        self.basis = basis
        self.sample = tuple(sample)
        self.items = {item.label: item for item in self.sample}
        if not self.sample:
            raise Invalid("an empty sample proves nothing")
        if len(self.items) < len(self.sample) or min(self.items) < 0 or max(self.items) >> 64:
            raise Invalid("a sample's labels must be distinct numbers below 2^64")
        self.keys = list(dict.fromkeys(item.key for item in self.sample))
        self.nu = {label: hash_weight("nu", seed, label.to_bytes(8)) for label in self.items}
        self.z = curve.hash_scalar("z", seed)
        self._key_index = {key: k for k, key in enumerate(self.keys)}
        self._name_points: dict[bytes, Point] = {}

    def key_index(self, label: int) -> int:
        return self._key_index[self.items[label].key]

    @cached_property
    def bases(self) -> list[Point]:
        """What D is made of: G2, z·G2 − A, and each W_k."""
        return [G2, curve.mul(G2, self.z) + -curve.parse_key(self.basis), *map(curve.parse_key, self.keys)]

    @cached_property
    def _digest(self) -> bytes:
        items = (part for item in self.sample for part in (item.label.to_bytes(8), item.name, item.key))
        return digest("statement", self.context, self.seed, self.basis, *items)

    def rhos(self, sigmas: bytes) -> list[int]:
        """A weight for each key, fixed only after every σ'_k is: else one writer's x could answer for all keys."""
        bound = digest("sigmas", self._digest, sigmas)
        return [1, *(hash_weight("rho", bound, k.to_bytes(4)) for k in range(1, len(self.keys)))]

    def challenge(self, sigmas: bytes, opening: bytes) -> int:
        """e, where the opening is ψ', D and the Schnorr commitment T."""
        return curve.hash_scalar("proof", self._digest, sigmas, opening)

    def weight(self, label: int, rhos: Sequence[int]) -> int:
        """ρ·ν"""
        return rhos[self.key_index(label)] * self.nu[label] % curve.ORDER

    def weighted_names(self, labels: Iterable[int], rhos: Sequence[int]) -> Point:
        """Σ ρ·ν·H(name)"""
        points = []
        weights = []
        for label in labels:
            name = self.items[label].name
            if name not in self._name_points:
                self._name_points[name] = name_point(name)
            points.append(self._name_points[name])
            weights.append(self.weight(label, rhos))
        return curve.public_sum(points, weights)


class Equation(NamedTuple):
    """The claim that Π e(P, Q)^weight = e(names, G2) · e(G, d), over the terms (weight, P, Q)."""

    terms: Sequence[tuple[int, Point, Point]]
    names: Point
    d: Point

    @classmethod
    def of(
        cls, statement: Statement, names: Point, rhos: Sequence[int], points: Sequence[Point], d: Point
    ) -> "Equation":
        """The equation for the blocks whose weighted names are given. The points are each σ'_k and then ψ'."""
        _, shifted_basis, *keys = statement.bases
        terms = list(zip([*rhos, 1], points, [*keys, shifted_basis], strict=True))
        return cls(terms, names, d)


def equation(statement: Statement, proof: bytes) -> Equation:
    """Parses a proof and verifies its Schnorr part. The proof holds only once `check` has passed the result."""
    count = len(statement.keys)
    parts = curve.Reader(proof, "the proof", g1=count + 1, g2=1, scalars=count + 3)
    (d,) = parts.g2
    (e, *responses) = parts.scalars
    sigmas = proof[: count * G1_SIZE]
    commitment = curve.public_sum([*statement.bases, d], [*responses, -e], ZERO_G2)
    if e != statement.challenge(sigmas, curve.encode(parts.g1[-1], d, commitment)):
        raise Invalid("the proof does not answer this challenge")
    rhos = statement.rhos(sigmas)
    return Equation.of(statement, statement.weighted_names(statement.items, rhos), rhos, parts.g1, d)


def check(claim: Equation) -> None:
    """Raises unless the equation holds."""
    terms = [*claim.terms, (1, -claim.names, G2), (1, -G, claim.d)]
    curve.require_cancelling(terms, "the proof does not match the blocks' tags")


def verify(statement: Statement, proof: bytes) -> None:
    check(equation(statement, proof))
