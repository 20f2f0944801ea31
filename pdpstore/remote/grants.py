"""Grants: an owner's signed word that an identity may audit one vault."""

import os
from typing import Annotated

from msgspec import Meta

from pdpstore.errors import RecordsDamaged, UsageError
from pdpstore.records import armor, signatures
from pdpstore.records.codec import Count, Fields, Seconds, encode
from pdpstore.records.commits import Pin
from pdpstore.records.roster import Roster
from pdpstore.records.signatures import Ed25519Signature, PublicKey
from pdpstore.util.text import read_text

MAX_NAME_LENGTH = 400
GIVEN_TEXT = "the given text"
_MAX_FILE_BYTES = 64 << 10
ANYONE = bytes(32)
"""Stands for the grants to anyone among the roster's withdrawals."""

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

    def is_withdrawn(self, roster: Roster) -> bool:
        return last_withdrawal(roster, self.terms.auditor) > self.terms.withdrawal

    def stands_under(self, roster: Roster) -> bool:
        return (self.terms.auditor is not None or roster.open_to_auditors) and not self.is_withdrawn(roster)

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

    @classmethod
    def given(cls, grant: os.PathLike[str] | str) -> "Grant":
        """From a grant's text, or from the `Path` of its file."""
        return cls.parse(grant, GIVEN_TEXT) if isinstance(grant, str) else cls.load(grant)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Grant":
        return cls.parse(read_text(path, _MAX_FILE_BYTES), os.fspath(path))


def grant_message(terms: Terms) -> bytes:
    return signatures.message(b"grant", signatures.vault_id(terms.owner), encode(terms))


def last_withdrawal(roster: Roster, auditor: bytes | None) -> int:
    return dict(roster.withdrawn).get(auditor or ANYONE, 0)
