"""The limits on what an announced delete or a pending write can excuse.

Either excuses only the one write that it names, and only until a deadline that is capped here. Format 1 has no field
for the write that a delete names, so the claim's id carries it:

    kind (4 bytes) | nonce (4) | start of the attempt id (4) | hash of the nonce and the version id or new key (4)
"""

from typing import Literal

from pdpstore.records.commits import Claim

CLOCK_SKEW = 300
"""Seconds by which writers' clocks may differ."""
IN_FLIGHT = 300
"""Seconds after which a request has taken effect or never will."""
DELETE_SECONDS = 300
SHORTEST_DEADLINE = 900
LONGEST_DEADLINE = 20 * 3600
_SLOWEST_UPLOAD = 100_000

DeleteKind = Literal["object", "version", "unknown"]
DELETE_KINDS: dict[bytes, DeleteKind] = {b"\xd1obj": "object", b"\xd1ver": "version"}


def write_seconds(size: int) -> int:
    """How long a signed write of this size has to reach the store."""
    return min(SHORTEST_DEADLINE + size // _SLOWEST_UPLOAD, LONGEST_DEADLINE)


def has_expired(deadline: int, now: float) -> bool:
    """Whether a writer with this deadline can no longer change the store, whatever its clock says."""
    return now > deadline + CLOCK_SKEW + IN_FLIGHT


def is_too_distant(deadline: int, seconds: int, now: float) -> bool:
    """Whether a deadline lies further ahead than a writer who is allowed `seconds` could have set it."""
    return deadline > now + seconds + CLOCK_SKEW


def delete_kind(claim: Claim) -> DeleteKind:
    """The kind is "unknown" for a claim by the first release, whose id is random."""
    return DELETE_KINDS.get(claim.id[:4], "unknown")


def names_write(claim: Claim, attempt: bytes) -> bool:
    return delete_kind(claim) != "unknown" and claim.id[8:12] == attempt[:4]
