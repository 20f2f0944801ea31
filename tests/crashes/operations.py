"""What a simulated process is asked to do, and what it did."""

from dataclasses import dataclass, field

from tests.harness.support import data

KEYS = ("a", "b")


@dataclass(eq=False)
class Operation:
    kind: str
    key: str = "a"
    size: int = 100
    at: int | None = 0
    removed: int = 0
    seed: int | None = None
    """Of the bytes written. None gives bytes that no other write has."""
    effects: int = 0
    seen: list = field(default_factory=list)
    """Every value that its key had while it ran."""
    acknowledged: bool = False

    @property
    def bytes(self):
        return data(self.size, self.seed)

    @property
    def source(self):
        return KEYS[KEYS.index(self.key) - 1]

    def fits(self, value):
        return value is not None and (self.at or 0) + self.removed <= len(value)

    def applied_to(self, value):
        at = len(value) if self.at is None else self.at
        return value[:at] + self.bytes + value[at + self.removed :]
