"""scheme.md, "Notation and encodings" and "Hashes". Scalars are petlib's numbers, and points are py_ecc's."""

import functools
import hashlib

from petlib.bn import Bn
from py_ecc import optimized_bls12_381 as bls
from py_ecc.bls import g2_primitives, hash_to_curve

from tests.second_verifier.encoding import Rejected, require, u64

ORDER = Bn.from_hex("73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001")
ONE = Bn(1)
G, G2 = bls.G1, bls.G2
encode_g1, encode_g2 = g2_primitives.G1_to_pubkey, g2_primitives.G2_to_signature


def digest(label, *parts):
    framed = (u64(len(part)) + part for part in (f"pdpstore/1/{label}".encode(), *parts))
    return hashlib.sha512(b"".join(framed)).digest()


def scalar(label, *parts):
    return Bn.from_binary(digest(label, *parts)) % ORDER


def weight(label, *parts):
    return Bn.from_binary(digest(label, *parts)[:16]) or ONE


@functools.cache
def point(label, message):
    domain = f"pdpstore/1/{label}/BLS12381G1_XMD:SHA-256_SSWU_RO_".encode()
    return hash_to_curve.hash_to_G1(message, domain, hashlib.sha256)


def minus(value):
    return Bn(0).mod_sub(value, ORDER)


def combine(*terms):
    """The sum of scalar times point, over pairs of them."""
    return functools.reduce(bls.add, (bls.multiply(base, int(factor)) for factor, base in terms))


def pairings_cancel(*pairs):
    """Whether the product of e(P, Q) over the pairs is 1."""
    product = bls.FQ12.one()
    for left, right in pairs:
        product *= bls.pairing(right, left, final_exponentiate=False)
    return bls.final_exponentiate(product) == bls.FQ12.one()


def cut(data, *widths):
    require(len(data) == sum(widths), "wrong length")
    rest = iter(data)
    return [bytes(next(rest) for _ in range(width)) for width in widths]


def parse_scalar(data):
    value = Bn.from_binary(data)
    require(value < ORDER, "scalar out of range")
    return value


def parse_g1(data):
    return _parse_point(data, g2_primitives.pubkey_to_G1, encode_g1)


def parse_g2(data):
    return _parse_point(data, g2_primitives.signature_to_G2, encode_g2)


def not_identity(value):
    require(not bls.is_inf(value), "identity point")
    return value


@functools.cache
def _parse_point(data, decode, encode):
    try:
        value = decode(data)
    except ValueError as error:
        raise Rejected("not a point") from error
    require(encode(value) == data, "not a point")
    require(g2_primitives.subgroup_check(value), "point outside the subgroup")
    return value
