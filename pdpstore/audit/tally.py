"""The counts that one auditor keeps for the report and the budget."""

from dataclasses import dataclass, field

from pdpstore.audit.verdict import BlockLedger


@dataclass
class Tally:
    """The counts of one auditor's blocks and traffic."""

    ledger: BlockLedger = field(default_factory=BlockLedger)
    set_aside: int = 0
    """Archived and expired blocks, for which others are drawn too."""
    failed: int = 0
    undecided: int = 0
    proof_bytes: int = 0
    reply_bytes: int = 0
    bytes_read: int = 0
    exchanges: int = 0
    pending: set[bytes] = field(default_factory=set)
    gone: set[bytes] = field(default_factory=set)
    """The keys of blocks that were excused, set aside, or proven only by a stand-in."""

    @property
    def proven(self) -> int:
        """Including the blocks of a spread vault that are another site's to prove."""
        return self.ledger.proven + self.ledger.delegated
