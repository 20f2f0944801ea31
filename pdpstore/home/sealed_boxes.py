"""Keeping secrets in places that others can read. Each use has its own label, so no box opens as another."""

import secrets
from typing import TypeVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from pdpstore.errors import RecordsDamaged, UsageError
from pdpstore.records.codec import decode, encode, labelled

T = TypeVar("T")

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
_NONCE = 12


class Unopened(RecordsDamaged):
    """The box was made for another key or purpose, or was altered."""


def seal(recipient: bytes, label: bytes, context: bytes, value: object) -> bytes:
    """To an X25519 public key, with HPKE (RFC 9180)."""
    try:
        return _SUITE.encrypt(encode(value), X25519PublicKey.from_public_bytes(recipient), labelled(label, context))
    except (ValueError, InvalidTag):
        raise UsageError("the identity's exchange key is unusable: ask for the output of `pdpstore identity`") from None


def unseal(key: X25519PrivateKey, label: bytes, context: bytes, box: bytes, kind: type[T]) -> T:
    try:
        return decode(_SUITE.decrypt(box, key, labelled(label, context)), kind, f"the {label.decode()}")
    except (ValueError, InvalidTag):
        raise Unopened(f"the {label.decode()} does not open with this key") from None


def encrypt(key: bytes, label: bytes, context: bytes, value: object) -> bytes:
    """Under a key that both sides have."""
    nonce = secrets.token_bytes(_NONCE)
    return nonce + ChaCha20Poly1305(key).encrypt(nonce, encode(value), labelled(label, context))


def decrypt(key: bytes, label: bytes, context: bytes, box: bytes, kind: type[T]) -> T:
    try:
        plain = ChaCha20Poly1305(key).decrypt(box[:_NONCE], box[_NONCE:], labelled(label, context))
    except (ValueError, InvalidTag):
        raise Unopened(f"the {label.decode()} does not open with this key") from None
    return decode(plain, kind, f"the {label.decode()}")
