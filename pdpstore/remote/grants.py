"""Grants: an owner's signed word that an identity may audit one vault."""

from collections.abc import Callable
from typing import Annotated

from msgspec import Meta

from pdpstore.errors import RecordsDamaged, UsageError
from pdpstore.protocol.messages import Channel
from pdpstore.records import armor, signatures
from pdpstore.records.codec import Count, Fields, Seconds, encode
from pdpstore.records.commits import Pin
from pdpstore.records.signatures import Ed25519Signature, PublicKey
from pdpstore.verifier.expected_head import head_checks
from pdpstore.verifier.subject import Subject

MAX_NAME_LENGTH = 400

Name = Annotated[str, Meta(max_length=MAX_NAME_LENGTH)]


class Terms(Fields, frozen=True):
    """What the owner signs in a grant."""

    owner: PublicKey
    name: Name
    """What the auditor's reports call the vault."""
    head: Pin
    auditor: PublicKey | None
    """None for anyone, while the roster keeps the vault open."""
    expires: Seconds
    prover: Name
    withdrawal: Count
    """The mark of the last withdrawal from this auditor before the grant, or 0. A higher one voids it."""


class Grant(Fields, frozen=True):
    """No secret: without the auditor's own key it opens nothing, unless it is for anyone."""

    terms: Terms
    signature: Ed25519Signature

    def verify(self) -> None:
        signatures.verify(self.terms.owner, grant_message(self.terms), self.signature, "the grant")

    def to_text(self) -> str:
        return armor.to_text("grant", self)

    @classmethod
    def parse(cls, text: str, source: str) -> "Grant":
        grant = armor.from_text("grant", text, cls, source)
        try:
            grant.verify()
        except RecordsDamaged:
            raise UsageError(f"{source} is not signed by the owner that it names: ask for a new grant") from None
        return grant

    def subject(
        self, channel: Callable[[], Channel], endpoint: str, expect_head: str | None, max_age: float | None
    ) -> Subject:
        """An audit trusts the grant's owner, and pins the grant's head."""
        terms = self.terms
        expected, check_head = head_checks(expect_head, max_age)
        return Subject(terms.name, terms.owner, channel, (terms.head, *expected), check_head, endpoint=endpoint)


def grant_message(terms: Terms) -> bytes:
    return signatures.message(b"grant", signatures.vault_id(terms.owner), encode(terms))
