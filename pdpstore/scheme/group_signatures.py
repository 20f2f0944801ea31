"""BBS group signatures: anyone can tell that a member signed, and only the opener can tell which.

The group's key is γ·G2 and Y = opener·G. A member picks m, and is issued (A, s) with A = (G + m·H1)/(γ + s).
A signature shows a blinded credential, encrypts m·H2 to Y, and proves that both hold the same m.
The owner never learns m, so it cannot sign in a member's name.
"""

from collections.abc import Callable, Sequence

from pdpstore.scheme import curve
from pdpstore.scheme.curve import G2, G2_SIZE, ZERO_G1, G, Invalid, Point, Reader, encode, mul

H1 = curve.hash_point("group-generator", b"member")
H2 = curve.hash_point("group-generator", b"trace")


def parse_group(group: bytes) -> tuple[Point, Point]:
    issuer_key = curve.parse_key(bytes(group[:G2_SIZE]))
    opener_key = curve.parse_g1(group[G2_SIZE:], "the opener's key")
    if opener_key == ZERO_G1:
        raise Invalid("the opener's key is the identity point, which would hide nobody")
    return issuer_key, opener_key


def relations(
    points: Sequence[Point], opener_key: Point, scalars: Sequence[int], add_up: Callable[..., Point]
) -> list[Point]:
    """The three linear maps that take a signer's secrets (1/r, s/r, m, t) to G, C1 and C2."""
    (a_bar, b_bar, _, _) = points
    (u, v, m, t) = scalars
    return [add_up([b_bar, a_bar, H1], [u, v, -m]), add_up([G], [t]), add_up([H2, opener_key], [m, t])]


def challenge(group: bytes, message: bytes, points: Sequence[Point], commitments: Sequence[Point]) -> int:
    return curve.hash_scalar("group-signature", group, message, encode(*points, *commitments))


def verified_ciphertext(group: bytes, message: bytes, signature: bytes) -> tuple[Point, Point]:
    issuer_key, opener_key = parse_group(group)
    parts = Reader(signature, "the group signature", g1=4, scalars=5)
    (a_bar, b_bar, c1, c2) = parts.g1
    (e, *responses) = parts.scalars
    images = relations(parts.g1, opener_key, responses, curve.public_sum)
    commitments = [image + mul(target, -e) for image, target in zip(images, (G, c1, c2), strict=True)]
    if a_bar == ZERO_G1 or e != challenge(group, message, parts.g1, commitments):
        raise Invalid("the group signature is not for this message and group")
    curve.require_cancelling([(1, a_bar, issuer_key), (1, -b_bar, G2)], "the group signature is not by a member")
    return c1, c2


def verify(group: bytes, message: bytes, signature: bytes) -> None:
    verified_ciphertext(group, message, signature)
