"""What a home holds for a vault, and the secrets derived from it."""

import os
import secrets
from typing import Annotated

from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec import Meta, structs

from pdpstore.errors import IntegrityError, NoKey, UsageError
from pdpstore.home import passphrases, sealed_boxes
from pdpstore.records import armor, signatures
from pdpstore.records.codec import Fields, Hash, Id, Index, hashed, labelled
from pdpstore.records.commits import Pin
from pdpstore.records.roster import MAX_SITES
from pdpstore.records.signatures import Ed25519Signature, PublicKey
from pdpstore.records.signing_key import SigningKey
from pdpstore.util.text import read_text
from pdpstore.util.threads import KeyLocks, LruCache

# Bytes, because a folder's name need not be UTF-8.
Place = Annotated[bytes, Meta(max_length=8192)]
Scalar = Annotated[bytes, Meta(max_length=32)]
"""Big-endian; empty for none."""


def fingerprint(signing_key: bytes) -> str:
    """Enough of an identity for people to compare."""
    return signing_key[:16].hex()


class PublicIdentity(Fields, frozen=True):
    """The public keys by which an owner knows a member or an auditor."""

    signing_key: PublicKey
    exchange_key: PublicKey
    join_request: Annotated[bytes, Meta(min_length=160, max_length=160)]
    """What an anonymous vault issues credentials from, and traces to."""
    signature: Ed25519Signature
    """Over the rest, so that no owner can pair this signing key with a group secret of its own."""

    def __str__(self) -> str:
        return armor.to_text("identity", self)

    @classmethod
    def parse(cls, text: str, source: str = "the identity") -> "PublicIdentity":
        identity = armor.from_text("identity", text, cls, source)
        try:
            identity.verify()
        except IntegrityError:
            raise UsageError(f"{source} is not signed by its own key: ask for `pdpstore identity` again") from None
        return identity

    @classmethod
    def given(cls, argument: str) -> "PublicIdentity":
        """From the line itself, or from a file that holds it."""
        if os.path.exists(argument):
            return cls.parse(read_text(argument), argument)
        source = "the identity" if armor.match_line(argument) else "the identity, which names no file,"
        return cls.parse(argument, source)

    @property
    def keys(self) -> bytes:
        return self.signing_key + self.exchange_key

    def verify(self) -> None:
        signed = labelled(b"identity", self.keys + self.join_request)
        signatures.verify(self.signing_key, signed, self.signature, "the identity")


class Badge(Fields, frozen=True):
    """What a member needs for one seat in one vault, so that the vault's key file need not hold its identity."""

    seat: Index
    seat_key: Hash
    """Opens the secrets that the owner leaves in the annex."""
    endorsement: Ed25519Signature
    group_secret: Scalar

    def __repr__(self) -> str:
        return "Badge(...)"


class Secret(Fields, frozen=True, tag=0):
    """One seed, from which every secret of an owner, a member or an auditor is derived."""

    seed: Hash
    badge: Badge | None = None

    def __repr__(self) -> str:
        return "Secret(...)"

    @classmethod
    def generate(cls) -> "Secret":
        return cls(secrets.token_bytes(32))

    @property
    def public(self) -> bytes:
        return self.signing_key().public

    def derive(self, purpose: bytes, nonce: bytes = b"") -> bytes:
        return hashed(purpose, self.seed + nonce)

    def signing_key(self) -> SigningKey:
        return SigningKey(self.derive(b"signing key"))

    def exchange_key(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(self.derive(b"exchange key"))

    def scalar(self, purpose: bytes, nonce: bytes) -> int:
        from pdpstore.scheme.curve import ORDER

        wide = blake3(labelled(b"secret " + purpose, self.seed + nonce)).digest(64)
        return int.from_bytes(wide) % (ORDER - 1) + 1

    def group_secret(self) -> int:
        return self.scalar(b"group member", b"")

    def identity(self) -> PublicIdentity:
        from pdpstore.scheme import group_signing

        key = self.signing_key()
        exchange = self.exchange_key().public_key().public_bytes_raw()
        request = group_signing.join_request(self.group_secret(), key.public + exchange)
        signature = key.sign(labelled(b"identity", key.public + exchange + request))
        return PublicIdentity(key.public, exchange, request, signature)

    def unlocked(self) -> "Secret":
        return self

    def under(self, passphrase: str | None) -> "Secret | Locked":
        if passphrase is None:
            return self
        salt = secrets.token_bytes(16)
        cost = passphrases.COST
        box = sealed_boxes.encrypt(passphrases.stretched(passphrase, salt, cost), b"locked key", self.public, self)
        return Locked(self.public, salt, cost, box)


class Locked(Fields, frozen=True, tag=1):
    """A secret under a passphrase, which is asked for when the secret is first needed."""

    public: PublicKey
    salt: Id
    cost: Annotated[int, Meta(ge=1, le=passphrases.MAX_COST)]
    box: Annotated[bytes, Meta(max_length=1024)]

    def unlocked(self) -> Secret:
        with _asking.holding("passphrase"):  # many threads, one prompt
            return _unlocked.get((self, passphrases.preset()), self._open)

    def _open(self) -> Secret:
        key = passphrases.stretched(passphrases.present(), self.salt, self.cost)
        try:
            return sealed_boxes.decrypt(key, b"locked key", self.public, self.box, Secret)
        except sealed_boxes.Unopened:
            raise NoKey("the passphrase is wrong: try again, or import a backup with `pdpstore key import`") from None


_asking = KeyLocks()
_unlocked: LruCache[tuple[Locked, str | None], Secret] = LruCache(256)


def without_settings(site: str | bytes) -> str:
    """A site's URL without its `?endpoint-url=URL&profile=NAME`. In a folder's path, a `?` is part of the name."""
    place = os.fsdecode(site)
    return place if os.path.isabs(place) else place.partition("?")[0]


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
    secret: Secret | Locked | None = None
    """The owner's or a member's, for this vault alone."""

    @property
    def vault(self) -> bytes:
        return signatures.vault_id(self.owner)

    @property
    def is_owner(self) -> bool:
        return self.secret is not None and self.secret.public == self.owner

    def unlocked(self) -> Secret:
        if self.secret is None:
            raise NoKey(
                "this home has only the vault's public key, which can read and audit but not write",
                advice="set PDPSTORE_KEY to a key from `pdpstore member key`, or run `pdpstore member join`",
            )
        return self.secret.unlocked()

    def public(self) -> "VaultKey":
        return structs.replace(self, secret=None)

    def to_text(self) -> str:
        return armor.to_text("key", self)

    @classmethod
    def parse(cls, text: str, source: str) -> "VaultKey":
        return armor.from_text("key", text, cls, source)
