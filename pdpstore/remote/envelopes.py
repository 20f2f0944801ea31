"""Signed requests. An envelope says who asks what and when, and is checked with no store and before the body.

Its reply is sealed to a key that the envelope names. Copies of an endpoint share no memory of what they have
answered, so a captured request can be answered again; but not to anyone who can read the answer.
"""

import base64
import secrets
import time
from dataclasses import dataclass
from typing import Annotated, Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec import Meta

from pdpstore.errors import Denied, RecordsDamaged, Unavailable, UsageError
from pdpstore.home import sealed_boxes
from pdpstore.records import signatures
from pdpstore.records.codec import Fields, Hash, Id, Seconds, encode, from_file, hashed, to_file
from pdpstore.records.signatures import Ed25519Signature, PublicKey
from pdpstore.records.signing_key import SigningKey
from pdpstore.remote.grants import Grant

HEADER = "Pdpstore-Envelope"
FORWARDING_HEADER = "Pdpstore-Forwarding"
FRESH_SECONDS = 300
"""How far a request's time may lie from the endpoint's clock, either way."""
MAX_ENVELOPE_CHARACTERS = 6000
MAX_REQUEST_BYTES = 16 << 20


class SealedReply(Fields, frozen=True):
    """A reply, encrypted to the key that the request named."""

    box: bytes


class ReplyKey:
    """Made for one request, by whoever is to read its reply."""

    def __init__(self) -> None:
        self._key = X25519PrivateKey.generate()
        self.public = self._key.public_key().public_bytes_raw()

    def open(self, reply: bytes) -> bytes:
        try:
            return sealed_boxes.unseal(self._key, b"reply", b"", from_file(reply, SealedReply, "the reply").box, bytes)
        except RecordsDamaged as error:
            raise Unavailable(str(error)) from None


class Call(Fields, frozen=True):
    """What an auditor signs for one request."""

    owner: PublicKey
    auditor: PublicKey
    grant: Grant | None
    route: Annotated[str, Meta(max_length=32)]
    time: Seconds
    nonce: Id
    body: Hash
    reply_key: PublicKey

    @property
    def vault(self) -> bytes:
        return signatures.vault_id(self.owner)

    @property
    def by_owner(self) -> bool:
        return self.auditor == self.owner

    @property
    def holder(self) -> tuple[bytes, bytes | None]:
        """Whose share of an endpoint it uses. Identities cost nothing, so all under a grant for anyone are one."""
        return self.owner, self.grant.terms.auditor if self.grant else self.owner

    def message(self) -> bytes:
        return signatures.message(b"request", self.vault, encode(self))


class _InHeader(Fields, frozen=True):
    def to_header(self) -> str:
        return base64.b64encode(to_file(self)).decode()

    @classmethod
    def from_header(cls, value: str) -> Self:
        try:
            if len(value) <= MAX_ENVELOPE_CHARACTERS:
                return from_file(base64.b64decode(value, validate=True), cls, "the header")
        except (ValueError, RecordsDamaged):
            pass
        raise Denied(f"the request has no well-formed Pdpstore-{cls.__name__} header")


class Envelope(_InHeader, frozen=True):
    """A signed call, as it travels in an HTTP header."""

    call: Call
    signature: Ed25519Signature


class Forwarding(_InHeader, frozen=True):
    """A site's word that it passes this call on, as the organizer."""

    site: PublicKey
    reply_key: PublicKey
    signature: Ed25519Signature

    @classmethod
    def signed(cls, key: SigningKey, call: Call, reply_key: bytes) -> Self:
        return cls(key.public, reply_key, key.sign(_forwarding_message(call, reply_key)))

    def verify(self, call: Call) -> None:
        try:
            signatures.verify(self.site, _forwarding_message(call, self.reply_key), self.signature, "the forwarding")
        except RecordsDamaged as error:
            raise Denied(str(error)) from None


def _forwarding_message(call: Call, reply_key: bytes) -> bytes:
    return signatures.message(b"forwarding", call.vault, encode((call, reply_key)))


class SignedRequest(Fields, frozen=True):
    """All that an auditor sent. It names no endpoint, so one site can pass it on to another, which checks it anew."""

    envelope: Envelope
    body: Annotated[bytes, Meta(max_length=MAX_REQUEST_BYTES)]
    forwarding: Forwarding | None = None

    @property
    def call(self) -> Call:
        return self.envelope.call

    def check_body(self) -> None:
        if _body_hash(self.body) != self.call.body:
            raise Denied("the body is not the one that was signed")

    def sealed(self, reply: bytes) -> bytes:
        try:
            return to_file(
                SealedReply(sealed_boxes.seal((self.forwarding or self.call).reply_key, b"reply", b"", reply))
            )
        except UsageError:
            raise UsageError("the request's reply key is unusable") from None


@dataclass(frozen=True)
class Credentials:
    """An auditor's key and its grant; or the owner's key, which needs none."""

    key: SigningKey
    grant: Grant | None = None

    @property
    def owner(self) -> bytes:
        return self.grant.terms.owner if self.grant else self.key.public

    def sign(self, route: str, body: bytes, reply_key: bytes) -> Envelope:
        nonce = secrets.token_bytes(16)
        now = int(time.time())
        call = Call(self.owner, self.key.public, self.grant, route, now, nonce, _body_hash(body), reply_key)
        return Envelope(call, self.key.sign(call.message()))


def authenticate(envelope: Envelope, now: float) -> None:
    """Raises `Denied` unless the owner, or the holder of its unexpired grant, has just signed this call.

    Only the envelope is consulted, so neither the answer nor its timing tells which vaults an endpoint has.
    """
    call = envelope.call
    grant = envelope.call.grant
    try:
        signatures.verify(call.auditor, call.message(), envelope.signature, "the request")
        if grant:
            grant.verify()
    except RecordsDamaged as error:
        raise Denied(str(error)) from None
    if abs(call.time - now) > FRESH_SECONDS:
        raise Denied(f"the request's time is {abs(call.time - now):,.0f} seconds from the endpoint's: check the clocks")
    if grant is None:
        if not call.by_owner:
            raise Denied("the request has no grant: ask the vault's owner for one")
    elif grant.terms.owner != call.owner or grant.terms.auditor not in (None, call.auditor):
        raise Denied("the grant is for another vault or another identity: ask the owner for one of your own")
    elif grant.terms.expires <= now:
        raise Denied("the grant has expired: ask the vault's owner for a new one")


def _body_hash(body: bytes) -> bytes:
    return hashed(b"request body", body)
