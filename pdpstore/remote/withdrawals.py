"""Whether a grant still stands. An endpoint decides that from the roster."""

from pdpstore.records.roster import Roster
from pdpstore.remote.grants import Grant

ANYONE = bytes(32)
"""Stands for the grants to anyone among the roster's withdrawals."""


def is_withdrawn(grant: Grant, roster: Roster) -> bool:
    return last_withdrawal(roster, grant.terms.auditor) > grant.terms.withdrawal


def stands_under(grant: Grant, roster: Roster) -> bool:
    return (grant.terms.auditor is not None or roster.open_to_auditors) and not is_withdrawn(grant, roster)


def last_withdrawal(roster: Roster, auditor: bytes | None) -> int:
    return dict(roster.withdrawn).get(auditor or ANYONE, 0)
