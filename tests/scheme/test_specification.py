"""A frozen vector, checked by the product and by docs/scheme.md's formulas on arkworks alone."""

import hashlib
import json
from pathlib import Path

from py_arkworks_bls12381 import GT, G1Point, G2Point, Scalar

from pdpstore.scheme import group_signing
from pdpstore.scheme.basis import Basis
from pdpstore.scheme.block_names import block_name
from pdpstore.scheme.sampling import draw
from pdpstore.scheme.tags import Tagger, tag_key_public
from pdpstore.scheme.verify import Item, Statement, verify
from tests.scheme.world import value_at

R = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001
G = G1Point()
G2 = G2Point()
V = json.loads(
    Path(__file__).with_name("vector.json").read_text(),
    object_hook=lambda fields: {k: bytes.fromhex(v) if isinstance(v, str) else v for k, v in fields.items()},
)
ITEMS = V["items"]
GROUP = V["group"]


def digest(label, *parts):
    return hashlib.sha512(b"".join(len(p).to_bytes(8) + p for p in (b"pdpstore/1/" + label, *parts))).digest()


def scalar(*parts):
    return Scalar(int.from_bytes(digest(*parts)) % R)


def weight(*parts):
    return Scalar(int.from_bytes(digest(*parts)[:16]))


def point(label, message):
    return G1Point.hash_to_curve(message, b"pdpstore/1/" + label + b"/BLS12381G1_XMD:SHA-256_SSWU_RO_")


def join(*points):
    return b"".join(p.to_compressed_bytes() for p in points)


def cut(raw, *sizes):
    parse = {32: Scalar.from_be_bytes, 48: G1Point.from_compressed_bytes, 96: G2Point.from_compressed_bytes}
    assert len(raw) == sum(sizes)
    return [parse[size](raw[sum(sizes[:i]) :][:size]) for i, size in enumerate(sizes)]


def test_the_product_agrees_with_the_vector():
    basis = Basis(int.from_bytes(V["alpha"]), V["block_size"])
    for index, item in enumerate(ITEMS):
        x = int.from_bytes(item["x"])
        assert block_name(V["vault"], V["basis_id"], V["segment"], index, len(item["block"])) == item["name"]
        assert Tagger(basis, x).tag([item["name"]], [item["block"]]) == [item["tag"]]
        assert tag_key_public(x) == item["key"]
    sample = [Item(item["label"], item["name"], item["key"]) for item in ITEMS]
    verify(Statement(V["context"], V["seed"], basis.public, sample), V["proof"])
    assert draw(V["seed"], V["draw"]["population"], len(V["draw"]["ranks"])) == V["draw"]["ranks"]
    trace = group_signing.check_opening(GROUP["key"], GROUP["message"], GROUP["signature"], GROUP["opening"])
    assert trace == group_signing.check_join(GROUP["join_request"], V["context"]).trace


def test_names_and_tags_follow_the_page():
    for index, item in enumerate(ITEMS):
        place = V["basis_id"].to_bytes(4) + V["segment"] + index.to_bytes(8) + len(item["block"]).to_bytes(4)
        content = G * Scalar(value_at(item["block"], int.from_bytes(V["alpha"])))
        assert join((point(b"name", V["vault"] + place) + content) * Scalar.from_be_bytes(item["x"])) == item["tag"]


def test_the_proof_follows_the_page():
    sigma_0, sigma_1, psi, d, e, s_y, s_b, s_0, s_1 = cut(V["proof"], 48, 48, 48, 96, *[32] * 5)
    a, w_0, w_1 = cut(V["basis"] + ITEMS[0]["key"] + ITEMS[1]["key"], 96, 96, 96)
    parts = [part for item in ITEMS for part in (item["label"].to_bytes(8), item["name"], item["key"])]
    statement = digest(b"statement", V["context"], V["seed"], V["basis"], *parts)
    sigmas = join(sigma_0, sigma_1)
    z = scalar(b"z", V["seed"])
    rho = weight(b"rho", digest(b"sigmas", statement, sigmas), (1).to_bytes(4))
    nus = [weight(b"nu", V["seed"], item["label"].to_bytes(8)) for item in ITEMS]
    assert [k.to_be_bytes() for k in (z, rho, *nus)] == [V["z"], bytes.fromhex(V["rho"][1]), *(i["nu"] for i in ITEMS)]

    b = G2 * z - a
    t = G2 * s_y + b * s_b + w_0 * s_0 + w_1 * s_1 - d * e
    assert e == scalar(b"proof", statement, sigmas, join(psi, d, t))
    h = [point(b"name", item["name"]) * nu for item, nu in zip(ITEMS, nus, strict=True)]
    assert GT.pairing_check([sigma_0, sigma_1 * rho, psi, -(h[0] + h[1] * rho + h[2]), -G], [w_0, w_1, b, G2, d])


def test_ranks_follow_the_page():
    stream = b"".join(digest(b"ranks", V["seed"], i.to_bytes(8)) for i in range(2))
    population = V["draw"]["population"]
    ranks = V["draw"]["ranks"]
    chosen = set()
    for i, bound in enumerate(range(population - len(ranks) + 1, population + 1)):
        rank = int.from_bytes(stream[8 * i : 8 * i + 8]) % bound
        chosen.add(bound - 1 if rank in chosen else rank)
    assert sorted(chosen) == ranks


def test_group_messages_follow_the_page():
    h1 = point(b"group-generator", b"member")
    h2 = point(b"group-generator", b"trace")
    issuer, y = cut(GROUP["key"], 96, 48)
    a, b, c1, c2, c, u, v, m, t = cut(GROUP["signature"], *[48] * 4, *[32] * 5)
    commitments = [b * u + a * v - h1 * m - G * c, G * t - c1 * c, h2 * m + y * t - c2 * c]
    assert c == scalar(b"group-signature", GROUP["key"], GROUP["message"], join(a, b, c1, c2, *commitments))
    assert GT.pairing_check([a, -b], [issuer, G2])

    def equal(label, context, p1, p2, q1, q2, c, s):
        return c == scalar(label, context, join(p1, p2, q1, q2, p1 * s - q1 * c, p2 * s - q2 * c))

    assert equal(b"group-join", V["context"], h1, h2, *cut(GROUP["join_request"], 48, 48, 32, 32))
    trace, *proof = cut(GROUP["opening"], 48, 32, 32)
    assert equal(b"group-opening", GROUP["key"] + GROUP["signature"], G, c1, y, c2 - trace, *proof)
