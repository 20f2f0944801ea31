"""What an audit is asked to do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from pdpstore.errors import LimitError, UsageError
from pdpstore.protocol.messages import MAX_SCOPE_KEYS
from pdpstore.scheme.sample_sizes import sample_size
from pdpstore.util.storage_classes import class_names
from pdpstore.util.text import counted
from pdpstore.verifier.plan import ANY_SIZE, Plan


@dataclass(frozen=True)
class Followed:
    """The findings that `watch --follow` will record as changes in a later round. They are therefore only doubts."""

    statuses: Sequence[str]
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class AuditOptions(Plan):
    """A plan, with the budget and the other choices of an audit. Receipts store these field names."""

    restart: bool = False
    """Begin a full audit afresh, even where one could be resumed."""
    sweep: bool = True
    max_bytes: int | None = None
    max_seconds: float | None = None
    cover: float | None = None
    """Seconds within which successive audits are to walk over every block."""
    every: float | None = None
    """Seconds until the next audit, where that is known. It paces the walk."""
    skip_classes: Sequence[str] = ()
    """Storage classes whose objects are not read, because that costs money."""
    prove: bool = False
    """In a full audit that reads the data itself, make a proof for every block."""
    short_requests: bool = field(default=True, metadata={"internal": True})
    """Split large remote challenges. False only to replay a receipt of the first release."""
    following: Followed | None = field(default=None, metadata={"internal": True})

    def __post_init__(self) -> None:
        if not 0 < self.confidence <= 1 or not 0 < self.damage <= 1:
            raise UsageError("confidence and damage are shares above 0 and up to 1, such as 0.99 and 0.01")
        if self.blocks is not None and (not isinstance(self.blocks, int) or self.blocks < 1 or self.full):
            raise UsageError("the number of blocks is a whole number of at least 1, and a full audit takes none")
        if self.restart and not self.full:
            raise UsageError("only a full audit can be restarted: add --full")
        amounts = (self.max_bytes, self.max_seconds, self.cover, self.every)
        if not all(amount is None or 0 < amount < math.inf for amount in amounts):
            raise UsageError("a budget or a period must be above 0")
        if isinstance(self.keys, str) or isinstance(self.sites, str):
            raise UsageError("give keys and sites as lists, not as one string")
        object.__setattr__(self, "sites", tuple(self.sites))
        object.__setattr__(self, "skip_classes", class_names(self.skip_classes))
        if self.keys is not None:
            object.__setattr__(self, "keys", tuple(dict.fromkeys(self.keys)))
            if not self.keys or not all(self.keys):
                raise UsageError("a list of keys names at least one, and none that is empty")
        if (count := len(self.scope().keys)) > MAX_SCOPE_KEYS:
            raise LimitError(f"one audit takes at most {MAX_SCOPE_KEYS:,} keys, not {count:,}: split the list")

    def sample_size(self, blocks: int) -> int:
        """A vault no larger than the sample that a huge one would need is checked whole."""
        if self.blocks is not None:
            return min(self.blocks, blocks)
        if self.full or self.confidence == 1 or blocks <= sample_size(ANY_SIZE, self.confidence, self.damage):
            return blocks
        return max(sample_size(blocks, self.confidence, self.damage), min(self.min_blocks, blocks))

    def scope_text(self) -> str:
        """Empty for the whole vault."""
        under = f"under {self.prefix}" if self.prefix else ""
        return f"{counted(len(self.keys), 'listed key')} {under}".strip() if self.keys else under and f"keys {under}"
