"""scheme.md: names, drawing ranks, the proof and group signatures."""

import itertools
from collections import namedtuple

from petlib.bn import Bn
from py_ecc.optimized_bls12_381 import neg

from tests.second_verifier import curve
from tests.second_verifier.curve import G2, ONE, ORDER, G, combine, minus
from tests.second_verifier.encoding import require, u32, u64

Item = namedtuple("Item", "label name key")
WORDS = Bn(2).pow(64)


def block_name(vault, basis, segment, index, length):
    return vault + u32(basis) + segment + u64(index) + u32(length)


def draw_ranks(seed, count, population):
    if count >= population:
        return list(range(population))
    digests = (curve.digest("ranks", seed, u64(counter)) for counter in itertools.count())
    words = (Bn.from_binary(word) for digest in digests for word in curve.cut(digest, *[8] * 8))
    ranks = set()
    for bound in range(population - count + 1, population + 1):
        modulus = Bn.from_binary(u64(bound))
        rank = int(next(word for word in words if word < WORDS - WORDS % modulus) % modulus)
        ranks.add(bound - 1 if rank in ranks else rank)
    return sorted(ranks)


def verify_proof(context, seed, basis, items, proof):
    keys = list(dict.fromkeys(item.key for item in items))
    sigmas, psi_bytes, d_bytes, rest = curve.cut(proof, 48 * len(keys), 48, 96, 96 + 32 * len(keys))
    sigma = [curve.parse_g1(part) for part in curve.cut(sigmas, *[48] * len(keys))]
    psi, d = curve.parse_g1(psi_bytes), curve.parse_g2(d_bytes)
    e, s_y, s_b, *s = map(curve.parse_scalar, curve.cut(rest, *[32] * (3 + len(keys))))
    a, *w = (curve.not_identity(curve.parse_g2(key)) for key in (basis, *keys))

    listed = (part for item in items for part in (u64(item.label), item.name, item.key))
    statement = curve.digest("statement", context, seed, basis, *listed)
    b = combine((curve.scalar("z", seed), G2), (ONE, neg(a)))
    t = combine((s_y, G2), (s_b, b), *zip(s, w, strict=True), (minus(e), d))
    require(e == curve.scalar("proof", statement, sigmas, psi_bytes + d_bytes + curve.encode_g2(t)), "Schnorr proof")

    fixed = curve.digest("sigmas", statement, sigmas)
    rho = [ONE, *(curve.weight("rho", fixed, u32(k)) for k in range(1, len(keys)))]
    factors = (rho[keys.index(item.key)].mod_mul(curve.weight("nu", seed, u64(item.label)), ORDER) for item in items)
    names = combine(*zip(factors, (curve.point("name", item.name) for item in items), strict=True))
    left = [(combine((rho[k], sigma[k])), w[k]) for k in range(len(keys))]
    require(curve.pairings_cancel(*left, (psi, b), (neg(names), G2), (neg(G), d)), "pairing equation")


def verify_group_signature(group_key, message, signature):
    issuer_bytes, opener_bytes = curve.cut(group_key, 96, 48)
    issuer, y = curve.not_identity(curve.parse_g2(issuer_bytes)), curve.not_identity(curve.parse_g1(opener_bytes))
    points, scalars = curve.cut(signature, 4 * 48, 5 * 32)
    a, b, c1, c2 = map(curve.parse_g1, curve.cut(points, *[48] * 4))
    c, s_u, s_v, s_m, s_t = map(curve.parse_scalar, curve.cut(scalars, *[32] * 5))
    h1, h2 = (curve.point("group-generator", role) for role in (b"member", b"trace"))
    commitments = (
        combine((s_u, b), (s_v, a), (minus(s_m), h1), (minus(c), G)),
        combine((s_t, G), (minus(c), c1)),
        combine((s_m, h2), (s_t, y), (minus(c), c2)),
    )
    transcript = points + b"".join(map(curve.encode_g1, commitments))
    require(c == curve.scalar("group-signature", group_key, message, transcript), "group signature")
    require(curve.pairings_cancel((curve.not_identity(a), issuer), (neg(b), G2)), "group credential")
