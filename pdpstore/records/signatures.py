"""Ed25519 under domain labels, and the form that every signature takes in the records."""

from typing import Annotated

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec import Meta

from pdpstore.errors import RecordsDamaged
from pdpstore.records.codec import Fields, hashed, labelled

OWNER = 0
GROUP = -1
NODES = -2

PublicKey = Annotated[bytes, Meta(min_length=32, max_length=32)]
Ed25519Signature = Annotated[bytes, Meta(min_length=64, max_length=64)]
Signer = Annotated[int, Meta(ge=NODES, lt=2**31)]


class Signature(Fields, frozen=True):
    """A signature, with the position of its signer in the roster."""

    signer: Signer
    """A position in the roster's members, or GROUP, or NODES."""
    value: Annotated[bytes, Meta(max_length=8192)]


def message(label: bytes, vault: bytes, data: bytes) -> bytes:
    """What is signed: no signature counts for another purpose or in another vault."""
    return labelled(label, vault + data)


def verify(public: bytes, signed: bytes, signature: bytes, what: str) -> None:
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, signed)
    except (InvalidSignature, ValueError):
        raise RecordsDamaged(f"{what} has a wrong signature") from None


def endorsement_message(vault: bytes, seat: int, key: bytes) -> bytes:
    """What a member's identity signs, once, to let a key act for it in one seat of one vault."""
    return message(b"endorsement", vault, seat.to_bytes(4) + key)


def verify_endorsed(identity: bytes, vault: bytes, signed: bytes, signature: Signature, what: str) -> None:
    """A member's signature is a key, its identity's endorsement of that key, and that key's signature."""
    key = signature.value[:32]
    endorsement = signature.value[32:96]
    proper = signature.value[96:]
    verify(identity, endorsement_message(vault, signature.signer, key), endorsement, what)
    verify(key, signed, proper, what)


def vault_id(owner: bytes) -> bytes:
    """Each vault has an owner's key of its own, so the id certifies the key."""
    return hashed(b"vault", owner)
