"""The counts that one auditor keeps for the report and the budget."""

from dataclasses import dataclass, field


@dataclass
class Tally:
    """The counts of one auditor's blocks and traffic."""

    failed: int = 0
    undecided: int = 0
    proof_bytes: int = 0
    reply_bytes: int = 0
    bytes_read: int = 0
    exchanges: int = 0
    pending: set[bytes] = field(default_factory=set)
