"""What a home holds for a vault, and the secrets derived from it."""

import secrets
from typing import Annotated

from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec import Meta, structs

from pdpstore.records import armor, signatures
from pdpstore.records.codec import Fields, Hash, hashed, labelled
from pdpstore.records.commits import Pin
from pdpstore.records.roster import MAX_SITES
from pdpstore.records.signatures import PublicKey, SigningKey

# Bytes, because a folder's name need not be UTF-8.
Place = Annotated[bytes, Meta(max_length=8192)]


class PublicIdentity(Fields, frozen=True):
    signing_key: PublicKey
    exchange_key: PublicKey

    def __str__(self) -> str:
        return armor.to_text("identity", self)

    @classmethod
    def parse(cls, text: str, source: str = "the identity") -> "PublicIdentity":
        return armor.from_text("identity", text, cls, source)


class Secret(Fields, frozen=True):
    """One seed, from which every secret of an owner, a member or an auditor is derived."""

    seed: Hash

    def __repr__(self) -> str:
        return "Secret(...)"

    @classmethod
    def generate(cls) -> "Secret":
        return cls(secrets.token_bytes(32))

    def signing_key(self) -> SigningKey:
        return SigningKey(hashed(b"signing key", self.seed))

    def exchange_key(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(hashed(b"exchange key", self.seed))

    def identity(self) -> PublicIdentity:
        return PublicIdentity(self.signing_key().public, self.exchange_key().public_key().public_bytes_raw())

    def scalar(self, purpose: bytes, nonce: bytes) -> int:
        from pdpstore.scheme.curve import ORDER

        wide = blake3(labelled(b"secret " + purpose, self.seed + nonce)).digest(64)
        return int.from_bytes(wide) % (ORDER - 1) + 1


class VaultKey(Fields, frozen=True):
    """What `key export` prints. Without `secret`, it is all that a read-only checker needs."""

    owner: PublicKey
    place: Place
    address: Place
    records: Place = b""
    """The second store that holds the records, if there is one."""
    sites: Annotated[tuple[Place, ...], Meta(max_length=MAX_SITES)] = ()
    """Where else to look for the records when the first site is lost."""
    placement: Annotated[bytes, Meta(max_length=32)] = b""
    """In a spread vault, decides which site holds which block. No prover or auditor has it."""
    pin: Pin | None = None
    secret: Secret | None = None
    """The owner's seed for this vault, or a member's identity."""

    @property
    def vault(self) -> bytes:
        return signatures.vault_id(self.owner)

    @property
    def is_owner(self) -> bool:
        return self.secret is not None and self.secret.signing_key().public == self.owner

    def public(self) -> "VaultKey":
        return structs.replace(self, secret=None)

    def to_text(self) -> str:
        return armor.to_text("key", self)

    @classmethod
    def parse(cls, text: str, source: str) -> "VaultKey":
        return armor.from_text("key", text, cls, source)
