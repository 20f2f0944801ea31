"""Joining a group, signing for it, and opening a signature. `group_signatures` describes the scheme, and verifies."""

from collections.abc import Sequence
from typing import NamedTuple

from pdpstore.scheme import curve
from pdpstore.scheme.curve import G1_SIZE, G2, ORDER, ZERO_G1, G, Invalid, Point, Reader, encode, mul
from pdpstore.scheme.group_signatures import H1, H2, challenge, parse_group, relations, verified_ciphertext
from pdpstore.scheme.secret_scalars import inverse, random_scalar, secret_sum


class Member(NamedTuple):
    """What the owner keeps from a join request."""

    commitment: bytes  # m·H1: credentials are issued from it, in this epoch and in later ones
    trace: bytes  # m·H2: this member's signatures open to it


def group_public(gamma: int, opener: int) -> bytes:
    return encode(mul(G2, gamma), mul(G, opener))


def _prove_equal_logarithms(label: str, context: bytes, bases: Sequence[Point], secret: int) -> bytes:
    """Chaum and Pedersen's proof that one secret takes each base to its multiple.

    The nonce is a hash of the secret and of all that the challenge depends on, so one claim has one proof.
    """
    nonce = curve.hash_scalar(f"{label}-nonce", encode(secret), context, encode(*bases))
    multiples = [mul(base, secret) for base in bases]
    commitments = [mul(base, nonce) for base in bases]
    e = curve.hash_scalar(label, context, encode(*bases, *multiples, *commitments))
    return encode(e, nonce + e * secret)


def _equal_logarithms(
    label: str, context: bytes, bases: Sequence[Point], multiples: Sequence[Point], proof: Sequence[int]
) -> bool:
    e, response = proof
    commitments = [curve.public_sum(pair, [response, -e]) for pair in zip(bases, multiples, strict=True)]
    return e == curve.hash_scalar(label, context, encode(*bases, *multiples, *commitments))


def member_of(m: int) -> Member:
    return Member(encode(mul(H1, m)), encode(mul(H2, m)))


def join_request(m: int, context: bytes) -> bytes:
    """The context names the member's identity keys, so that nobody else can present the request."""
    return b"".join(member_of(m)) + _prove_equal_logarithms("group-join", context, [H1, H2], m)


def check_join(request: bytes, context: bytes) -> Member:
    parts = Reader(request, "the join request", g1=2, scalars=2)
    if ZERO_G1 in parts.g1 or not _equal_logarithms("group-join", context, [H1, H2], parts.g1, parts.scalars):
        raise Invalid("the join request does not prove its secret, or was made for another identity")
    return Member(*map(encode, parts.g1))


def issue(gamma: int, commitment: bytes) -> bytes:
    """A credential for the `Member.commitment` of a checked request. A new epoch issues again under its new γ."""
    s = random_scalar()
    return encode(mul(G + curve.parse_g1(commitment, "a member's commitment"), inverse(gamma + s)), s)


def _parse_credential(credential: bytes) -> tuple[Point, int]:
    parts = Reader(credential, "the credential", g1=1, scalars=1)
    return parts.g1[0], parts.scalars[0]


def check_credential(group: bytes, credential: bytes, m: int) -> None:
    (issuer_key, _) = parse_group(group)
    (a, s) = _parse_credential(credential)
    terms = [(1, a, issuer_key + mul(G2, s)), (1, -(G + mul(H1, m)), G2)]
    curve.require_cancelling(terms, "the credential was not issued to this member of this group")


def sign(group: bytes, credential: bytes, m: int, message: bytes) -> bytes:
    (_, opener_key) = parse_group(group)
    (a, s) = _parse_credential(credential)
    r, t, *nonces = (random_scalar() for _ in range(6))
    a_bar = mul(a, r)
    b_bar = secret_sum([G + mul(H1, m), a_bar], [r, -s])  # γ·a_bar, made without γ
    points = [a_bar, b_bar, mul(G, t), secret_sum([H2, opener_key], [m, t])]
    u = inverse(r)
    e = challenge(group, message, points, relations(points, opener_key, nonces, secret_sum))
    responses = (nonce + e * secret for nonce, secret in zip(nonces, (u, s * u % ORDER, m, t), strict=True))
    return encode(*points, e, *responses)


def _opening_context(group: bytes, signature: bytes) -> bytes:
    return group + signature  # both have fixed lengths, and the signature binds the message


def open_signature(group: bytes, opener: int, message: bytes, signature: bytes) -> bytes:
    """The signer's `Member.trace`, followed by a proof that this opening is right."""
    c1, c2 = verified_ciphertext(group, message, signature)
    if encode(mul(G, opener)) != group[-G1_SIZE:]:
        raise Invalid("this key does not open this group's signatures")
    proof = _prove_equal_logarithms("group-opening", _opening_context(group, signature), [G, c1], opener)
    return encode(c2 + mul(c1, -opener)) + proof


def check_opening(group: bytes, message: bytes, signature: bytes, opening: bytes) -> bytes:
    """The `Member.trace` of whoever signed. Needs no secret."""
    (c1, c2) = verified_ciphertext(group, message, signature)
    (_, opener_key) = parse_group(group)
    parts = Reader(opening, "the opening", g1=1, scalars=2)
    (trace,) = parts.g1
    context = _opening_context(group, signature)
    if not _equal_logarithms("group-opening", context, [G, c1], [opener_key, c2 + -trace], parts.scalars):
        raise Invalid("the opening does not belong to this signature")
    return encode(trace)
