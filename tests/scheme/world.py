"""A small tagged data set, and honest and lying provers for it."""

import random
from typing import NamedTuple

from pdpstore.scheme import curve
from pdpstore.scheme.basis import Basis, Powers
from pdpstore.scheme.block_names import block_name
from pdpstore.scheme.prove import Proving, Share, add_first, add_second, assemble
from pdpstore.scheme.secret_scalars import random_scalar, secret_sum
from pdpstore.scheme.tags import Tagger, tag_key_public
from pdpstore.scheme.verify import Item, Statement

BLOCK_SIZE = 4096
ALPHA = random.Random("alpha").randrange(1, curve.ORDER)
BASIS = Basis(ALPHA, BLOCK_SIZE)
POWERS = Powers(BASIS.powers())
IDENTITY_G1 = b"\xc0" + bytes(47)
IDENTITY_G2 = b"\xc0" + bytes(95)
BAD_POINTS = {
    "empty": b"",
    "short": curve.G.compress()[:-1],
    "long": curve.G.compress() + b"\0",
    "not flagged as compressed": bytes(48),
    "identity with a sign": b"\xe0" + bytes(47),
    "identity with a coordinate": b"\xc0" + bytes(46) + b"\1",
    "coordinate above the modulus": b"\x9f" + b"\xff" * 47,
    "off the curve": b"\x80" + bytes(46) + b"\1",
    "outside the subgroup": b"\x80" + bytes(46) + b"\4",
}


class Held(NamedTuple):
    tag: bytes
    block: bytes


class World:
    def __init__(self, writers=1, count=6, seed=0):
        self.rng = rng = random.Random(f"world {seed}")
        self.xs = [rng.randrange(1, curve.ORDER) for _ in range(writers)]
        self.keys = [tag_key_public(x) for x in self.xs]
        edges = [b"\xff" * BLOCK_SIZE, rng.randbytes(BLOCK_SIZE), b"\1", bytes(BLOCK_SIZE)]
        blocks = (edges + [rng.randbytes(rng.randint(1, BLOCK_SIZE)) for _ in range(count)])[:count]
        vault = rng.randbytes(32)
        segment = rng.randbytes(16)
        self.names = [block_name(vault, 0, segment, i, len(block)) for i, block in enumerate(blocks)]
        self.sample = [Item(i, name, self.keys[i % writers]) for i, name in enumerate(self.names)]
        self.held = {i: self.tagged(i, block, self.xs[i % writers]) for i, block in enumerate(blocks)}

    def tagged(self, label, block, x, basis=BASIS):
        return Held(Tagger(basis, x).tag([self.names[label]], [block])[0], block)

    def statement(self, sample=None):
        return Statement(b"context", self.rng.randbytes(32), BASIS.public, sample or self.sample)


def tags_of(held):
    return {label: one.tag for label, one in held.items()}


def prove(statement, held):
    proving = Proving(statement, POWERS, tags_of(held))
    for label, one in held.items():
        proving.add(label, one.block)
    return proving.finish()


class Rounds:
    """The three rounds with no site checking its share, as liars would run them."""

    def __init__(self, statement, *block_reader, masks=None):
        self.shares = [Share(statement, POWERS, tags_of(held)) for held in block_reader]
        self.firsts = [share.first(masks and masks[site]) for site, share in enumerate(self.shares)]
        self.first_total = add_first(statement, self.firsts)
        for share, held in zip(self.shares, block_reader, strict=True):
            share.weigh(self.first_total)
            for label, one in held.items():
                share.add(label, one.block)
        self.seconds = [share.second() for share in self.shares]
        self.second_total = add_second(statement, self.seconds)
        self.thirds = [share.third(self.second_total) for share in self.shares]
        self.proof = assemble(statement, self.first_total, self.second_total, self.thirds)


def forge(statement, sigmas, psi, witness_for):
    """A proof with a sound Schnorr part around any points. `witness_for` takes the ρ and gives D's coefficients."""
    first = curve.encode(*sigmas)
    witness = witness_for(statement.rhos(first))
    nonces = [random_scalar() for _ in witness]
    d, commitment = (secret_sum(statement.bases, scalars) for scalars in (witness, nonces))
    e = statement.challenge(first, curve.encode(psi, d, commitment))
    return first + curve.encode(psi, d, e, *(n + e * w for n, w in zip(nonces, witness, strict=True)))


def sectors(block):
    return [int.from_bytes(block[at : at + 30], "little") for at in range(0, len(block), 30)]


def value_at(block, point):
    value = 0
    for sector in reversed(sectors(block)):
        value = (value * point + sector) % curve.ORDER
    return value


def flipped(raw, at, bit=1):
    changed = bytearray(raw)
    changed[at] ^= bit
    return bytes(changed)
