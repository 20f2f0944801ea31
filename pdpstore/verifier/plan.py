"""What an audit has to cover: its keys, and the size of its sample."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pdpstore.protocol.messages import Scope
from pdpstore.records.codec import key_bytes
from pdpstore.scheme.sampling import confidence_of

MAX_SAMPLE = 1_000_000
ANY_SIZE = 10**15
"""A sample that suffices for so many blocks suffices for any number."""
ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The options that decide what "intact" means for one audit. Receipts store these field names."""

    confidence: float = 0.99
    damage: float = 0.01
    blocks: int | None = None
    full: bool = False
    prefix: str = ""
    keys: Sequence[str] | None = None
    trim_keys: bool = False
    """A key also stands for itself without the spaces around it, which an editor may have left."""
    sites: Sequence[str] = ()
    by_size: bool = field(default=True, metadata={"internal": True})
    """Also sample by bytes and by objects. False only to replay a receipt of the first release."""
    min_blocks: int = field(default=0, metadata={"internal": True})
    """A larger sample than the confidence needs, for a site that answers for only a part of it."""

    def spellings(self, key: str) -> set[str]:
        return {key, key.strip() or key} if self.trim_keys else {key}

    def scope(self) -> Scope:
        keys = {key_bytes(spelling) for key in self.keys or () for spelling in self.spellings(key)}
        return Scope(key_bytes(self.prefix), b"", tuple(sorted(keys)))

    def is_met_by(self, checked: int, blocks: int) -> bool:
        """Whether a uniform sample of `checked` blocks, among so many `blocks`, is large enough."""
        if self.blocks is not None:
            return checked >= min(self.blocks, blocks)
        least = blocks if self.full or self.confidence == 1 else min(self.min_blocks, blocks)
        return checked >= least and confidence_of(blocks, checked, self.damage) >= self.confidence - ROUNDING
