"""What can be audited: a vault's owner, and a way to its prover."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pdpstore.protocol.messages import Challenge, Channel
from pdpstore.records.commits import Pin
from pdpstore.records.trust import State
from pdpstore.verifier.expected_head import ExpectedHead
from pdpstore.verifier.verdict import Proven

CheckDigests = Callable[[Challenge], tuple[Mapping[int, Proven], int]]
"""Gives the evidence for each sound position of a challenge, and the bytes that it read. Never a remote party."""


@dataclass(frozen=True)
class Subject:
    """A vault to audit, and the prover that answers for it."""

    name: str
    owner: bytes
    channel: Callable[[], Channel]
    """Called once for each audit."""
    also_pinned: Sequence[Pin | ExpectedHead] = ()
    check_head: Callable[[State], None] | None = None
    """Called once the head is verified, before any challenge. It may raise a `StatusError`."""
    beside: Sequence[str] = ()
    """Where a grant is taken to several provers, the URLs of the others."""
    endpoint: str = ""
    """Under a grant, the prover's URL. The home keeps its findings apart from those of other endpoints."""
    digests: Callable[[], CheckDigests] | None = None
    """Only where this process reads the data itself. Called once for each audit."""
