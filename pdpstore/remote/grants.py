"""Grants: an owner's signed word that an identity may audit one vault, and their withdrawal through the log."""

import os
import time
from typing import Annotated

from msgspec import Meta, structs

from pdpstore.errors import LimitError, RecordsDamaged, UsageError
from pdpstore.log.signers import owner_secret
from pdpstore.log.view import View
from pdpstore.records import armor, signatures
from pdpstore.records.codec import Count, Fields, Seconds, encode
from pdpstore.records.commits import Pin
from pdpstore.records.roster import MAX_MEMBERS, Roster
from pdpstore.records.signatures import Ed25519Signature, PublicKey
from pdpstore.util.text import printable, read_text
from pdpstore.vault.handle import Handle

MAX_NAME_LENGTH = 400
MAX_LIFETIME_SECONDS = 100 * 365 * 86_400
GIVEN_TEXT = "the given text"
_MAX_FILE_BYTES = 64 << 10
_ANYONE = bytes(32)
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
        signatures.verify(self.terms.owner, _message(self.terms), self.signature, "the grant")

    def is_withdrawn(self, roster: Roster) -> bool:
        return _withdrawal(roster, self.terms.auditor) > self.terms.withdrawal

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


def _message(terms: Terms) -> bytes:
    return signatures.message(b"grant", signatures.vault_id(terms.owner), encode(terms))


def _withdrawal(roster: Roster, auditor: bytes | None) -> int:
    return dict(roster.withdrawn).get(auditor or _ANYONE, 0)


def issue(handle: Handle, auditor: bytes | None, lifetime: float, name: str | None = None, prover: str = "") -> Grant:
    """Sign a grant at the present head. One for anyone first opens the vault, with a commit."""
    key = owner_secret(handle.key).signing_key()
    name = printable(handle.place)[-MAX_NAME_LENGTH:] if name is None else printable(name)
    if not 0 < len(name) <= MAX_NAME_LENGTH or len(prover) > MAX_NAME_LENGTH:
        raise LimitError(f"a grant's name and prover have from 1 to {MAX_NAME_LENGTH} characters each")
    if lifetime > MAX_LIFETIME_SECONDS:
        raise LimitError("a grant lasts at most 100 years")
    view = _opened(handle) if auditor is None else handle.log.view()
    expires = int(time.time() + lifetime)
    withdrawal = _withdrawal(view.roster, auditor)
    terms = Terms(key.public, name, view.state.pin, auditor, expires, prover, withdrawal)
    return Grant(terms, key.sign(_message(terms)))


def withdraw(handle: Handle, auditor: bytes | None) -> View:
    """Void every grant made so far to this auditor; with None, those to anyone, and close the vault."""
    who = auditor or _ANYONE

    def without(view: View) -> Roster:
        roster = view.roster
        others = tuple(entry for entry in view.roster.withdrawn if entry[0] != who)
        if len(others) >= MAX_MEMBERS - bool(auditor):  # closing the vault always has room
            raise LimitError(f"a vault remembers at most {MAX_MEMBERS:,} withdrawals: let this grant expire")
        # By the clock, not by commit: after an accepted rollback, numbers that older grants have seen come again.
        mark = max(time.time_ns() // 10**6, _withdrawal(roster, auditor) + 1)
        still_open = roster.open_to_auditors and auditor is not None
        return structs.replace(roster, withdrawn=(*others, (who, mark)), open_to_auditors=still_open)

    return handle.amend(without)


def _opened(handle: Handle) -> View:
    view = handle.log.view()
    if not view.roster.open_to_auditors:
        view = handle.amend(lambda view: structs.replace(view.roster, open_to_auditors=True))
    return view
