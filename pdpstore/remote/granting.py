"""Issuing grants, and withdrawing them through the log."""

import time

from msgspec import structs

from pdpstore.errors import LimitError
from pdpstore.log.signers import owner_secret
from pdpstore.log.view import View
from pdpstore.records.roster import MAX_MEMBERS, Roster
from pdpstore.remote.grants import MAX_NAME_LENGTH, Grant, Terms, grant_message
from pdpstore.remote.withdrawals import ANYONE, last_withdrawal
from pdpstore.util.text import printable
from pdpstore.vault.handle import Handle

MAX_LIFETIME_SECONDS = 100 * 365 * 86_400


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
    withdrawal = last_withdrawal(view.roster, auditor)
    terms = Terms(key.public, name, view.state.pin, auditor, expires, prover, withdrawal)
    return Grant(terms, key.sign(grant_message(terms)))


def withdraw(handle: Handle, auditor: bytes | None) -> View:
    """Void every grant made so far to this auditor; with None, those to anyone, and close the vault."""
    who = auditor or ANYONE

    def without(view: View) -> Roster:
        roster = view.roster
        others = tuple(entry for entry in view.roster.withdrawn if entry[0] != who)
        if len(others) >= MAX_MEMBERS - bool(auditor):  # closing the vault always has room
            raise LimitError(f"a vault remembers at most {MAX_MEMBERS:,} withdrawals: let this grant expire")
        # By the clock, not by commit: after an accepted rollback, numbers that older grants have seen come again.
        mark = max(time.time_ns() // 10**6, last_withdrawal(roster, auditor) + 1)
        still_open = roster.open_to_auditors and auditor is not None
        return structs.replace(roster, withdrawn=(*others, (who, mark)), open_to_auditors=still_open)

    return handle.amend(without)


def _opened(handle: Handle) -> View:
    view = handle.log.view()
    if not view.roster.open_to_auditors:
        view = handle.amend(lambda view: structs.replace(view.roster, open_to_auditors=True))
    return view
