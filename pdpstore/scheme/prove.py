"""Making a proof: by one host, or by several sites in three rounds, whose answers an organizer only adds up.

first:   each σ'_k         (their total fixes the weights ρ_k)
second:  ψ', D and T       (their total fixes the challenge e)
third:   the responses
"""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from pdpstore.scheme import curve, kernel
from pdpstore.scheme.basis import Powers
from pdpstore.scheme.curve import G1_SIZE, G2_SIZE, ORDER, G, Invalid, Point, Reader
from pdpstore.scheme.secret_scalars import random_scalar, secret_sum
from pdpstore.scheme.sectors import Block
from pdpstore.scheme.verify import Equation, Statement, check


def _read_first(statement: Statement, raw: bytes) -> Reader:
    return Reader(raw, "a first-round message", g1=len(statement.keys))


def _read_second(raw: bytes) -> Reader:
    return Reader(raw, "a second-round message", g1=1, g2=2)


def _divide(coefficients: Sequence[int], z: int) -> tuple[list[int], int]:
    """(F − y)/(X − z) and y = F(z), by Horner's rule."""
    steps = []
    value = 0
    for coefficient in reversed(coefficients):
        value = (value * z + coefficient) % ORDER
        steps.append(value)
    return steps[-2::-1], value


class _Opening(NamedTuple):
    psi: Point
    d: Point
    commitment: Point
    witness: list[int]


class Share:
    """One site's part of a proof, for the labels in `tags`. Call `check` before the second answer is sent."""

    def __init__(self, statement: Statement, powers: Powers, tags: Mapping[int, bytes]) -> None:
        if not tags.keys() <= statement.items.keys():
            raise Invalid("a tag was given for a block that is not in the sample")
        kernel.check_arithmetic()
        self._statement = statement
        self._powers = powers
        self._labels = list(tags)
        self._blinds = [random_scalar() for _ in statement.keys]
        self._sigmas = self._blinded_sums(tags)
        self._combination = kernel.combination(powers.count)
        self._lock = threading.Lock()
        self._awaited = set(tags)
        self._first_total = b""
        self._rhos: list[int] = []
        self._opening: _Opening | None = None
        self._nonces = [random_scalar() for _ in range(len(statement.keys) + 2)]

    def _blinded_sums(self, tags: Mapping[int, bytes]) -> list[Point]:
        """σ'_k = Σ ν·σ + a_k·G"""
        groups: list[tuple[list[Point], list[int]]] = [([], []) for _ in self._blinds]
        for label, tag in tags.items():
            points, weights = groups[self._statement.key_index(label)]
            points.append(curve.parse_g1(tag, "a tag"))
            weights.append(self._statement.nu[label])
        return [curve.public_sum(*group) + curve.mul(G, a) for group, a in zip(groups, self._blinds, strict=True)]

    def first(self, masks: Sequence[int] | None = None) -> bytes:
        """Without masks, one for each key, the organizer could tell which blocks this site holds."""
        if masks is None:
            return curve.encode(*self._sigmas)
        return curve.encode(*(sigma + curve.mul(G, mask) for sigma, mask in zip(self._sigmas, masks, strict=True)))

    def weigh(self, first_total: bytes) -> None:
        if len(first_total) != len(self._sigmas) * G1_SIZE:  # it is only ever hashed, so its length is all that counts
            raise Invalid("the first round's total has the wrong length")
        with self._lock:
            if self._rhos:
                raise Invalid("the first round is already over")
            self._first_total, self._rhos = first_total, self._statement.rhos(first_total)

    def add(self, label: int, block: Block) -> None:
        """Takes in one held block. Any order and any thread will do; the block is not kept."""
        self._powers.require_room(block)
        with self._lock:
            if not self._rhos or label not in self._awaited:
                raise Invalid(f"block {label} is not awaited: it came too early, twice, or without a tag")
            self._combination.add(self._statement.weight(label, self._rhos), block)
            self._awaited.remove(label)

    def _open(self) -> _Opening:
        with self._lock:
            if not self._rhos or self._awaited:
                raise Invalid("the second round needs the first round's total and every held block")
            if self._opening is None:
                quotient, y = _divide(self._combination.coefficients(), self._statement.z)
                b = random_scalar()
                bases = self._statement.bases
                psi = self._powers.commit_polynomial(quotient) + curve.mul(G, b)
                witness = [y, b, *(rho * a for rho, a in zip(self._rhos, self._blinds, strict=True))]
                d = secret_sum(bases, witness)
                commitment = secret_sum(bases, self._nonces)
                self._opening = _Opening(psi, d, commitment, witness)
            return self._opening

    def second(self) -> bytes:
        opening = self._open()
        return curve.encode(opening.psi, opening.d, opening.commitment)

    def check(self) -> None:
        """Raises unless the held blocks match their tags. A failing share would let a guess at content be tested."""
        with ThreadPoolExecutor(1) as pool:  # the names are hashed while the long sum for ψ' runs without the GIL
            names = pool.submit(self._statement.weighted_names, self._labels, self._rhos)
            opening = self._open()
        check(Equation.of(self._statement, names.result(), self._rhos, [*self._sigmas, opening.psi], opening.d))

    def third(self, second_total: bytes) -> bytes:
        """Answers once only: responses to two challenges would give away y."""
        _read_second(second_total)
        with self._lock:
            if self._opening is None or not self._nonces:
                raise Invalid("the third round is answered once, after the second")
            witness = self._opening.witness
            nonces = self._nonces
            self._nonces = []
        e = self._statement.challenge(self._first_total, second_total)
        return curve.encode(*(nonce + e * secret for nonce, secret in zip(nonces, witness, strict=True)))


def _add_points(messages: Sequence[Reader]) -> bytes:
    if not messages:
        raise Invalid("no site answered")
    return curve.encode(*map(curve.total, zip(*(message.g1 + message.g2 for message in messages), strict=True)))


def add_first(statement: Statement, parts: Sequence[bytes]) -> bytes:
    return _add_points([_read_first(statement, part) for part in parts])


def add_second(statement: Statement, parts: Sequence[bytes]) -> bytes:
    return _add_points([_read_second(part) for part in parts])


def assemble(statement: Statement, first_total: bytes, second_total: bytes, thirds: Sequence[bytes]) -> bytes:
    """The proof, in the same form as one host's."""
    if not thirds:
        raise Invalid("no site answered")
    answers = [Reader(third, "a third-round message", scalars=len(statement.keys) + 2).scalars for third in thirds]
    responses = [sum(column) for column in zip(*answers, strict=True)]
    e = statement.challenge(first_total, second_total)
    return first_total + second_total[: G1_SIZE + G2_SIZE] + curve.encode(e, *responses)


def zero_sum_masks(own: int, pair_keys: Mapping[int, bytes], context: bytes, count: int) -> list[int]:
    """Masks that cancel over the sites. `pair_keys` has the key that site `own` shares with each other site.

    The context must cover the challenge, the set of sites and a fresh nonce from each: a mask used twice cancels.
    """
    others = [(1 if own < other else -1, key) for other, key in pair_keys.items() if other != own]
    return [
        sum(sign * curve.hash_scalar("mask", key, context, k.to_bytes(4)) for sign, key in others) % ORDER
        for k in range(count)
    ]


class Proving:
    """A whole proof by one host: `add` each sampled block, then `finish`."""

    def __init__(self, statement: Statement, powers: Powers, tags: Mapping[int, bytes]) -> None:
        if tags.keys() != statement.items.keys():
            raise Invalid("a proof needs exactly one tag for each sampled block")
        self._statement = statement
        self._share = Share(statement, powers, tags)
        self._first = self._share.first()
        self._share.weigh(self._first)

    def add(self, label: int, block: Block) -> None:
        self._share.add(label, block)

    def finish(self) -> bytes:
        """Raises rather than return a proof that would fail."""
        self._share.check()
        second = self._share.second()
        return assemble(self._statement, self._first, second, [self._share.third(second)])
