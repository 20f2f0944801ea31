"""Asking for blocks within a budget. The sample, the walk and the re-checks of one audit share it."""

import time
from collections.abc import Callable, Sequence

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.digests import Digests
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.progress import Progress
from pdpstore.audit.tally import Tally
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS
from pdpstore.protocol.sampled_blocks import Pick

_BYTES_AT_ONCE = 512 << 20
# These keep one reply within what a serverless function or a buffering proxy allows.
_REMOTE_BYTES = 256 << 20
_REMOTE_BLOCKS = 2048
_FIRST_TIMED_BLOCKS = 32
_UNLIMITED = 2**62


class Budget:
    """Sends an audit's challenges, within its limits of bytes and time."""

    def __init__(self, options: AuditOptions, auditors: Sequence[Auditor], progress: Progress, lanes: int) -> None:
        self.auditors = auditors
        self.asked = self.planned = 0
        self.started = time.monotonic()
        self._options = options
        self._progress = progress
        self._lanes = lanes
        self.digests: Digests | None = None

    def total(self, count: Callable[[Tally], int]) -> int:
        return sum(count(auditor.tally) for auditor in self.auditors)

    def bytes_left(self) -> int:
        limit = self._options.max_bytes
        return _UNLIMITED if limit is None else max(0, limit - self.total(lambda tally: tally.bytes_read))

    def out_of_time(self) -> bool:
        limit = self._options.max_seconds
        return limit is not None and time.monotonic() - self.started >= limit

    def room(self, walking: bool = False) -> int:
        """How many blocks the next step may ask for; 0 once a budget is spent."""
        block_size = self.auditors[0].state.roster.block_size
        room = self._lanes * min(MAX_CHALLENGE_BLOCKS, _BYTES_AT_ONCE // block_size)
        if walking and self.digests:  # each step has one proof to pay for
            room = min(MAX_CHALLENGE_BLOCKS, 4 * room)
        if self.auditors[0].channel.remote and self._options.short_requests:
            room = min(room, _REMOTE_BLOCKS, _REMOTE_BYTES // block_size)
        room = min(room, self.bytes_left() // block_size)
        if self._options.max_seconds is None:
            return room
        if self.out_of_time():
            return 0
        # Small blocks say little about large ones, so steps at most double, and take half of the time left.
        spent = max(time.monotonic() - self.started, 1e-3)
        in_time = int(self.asked / spent * (self._options.max_seconds - spent) / 2)
        return min(room, max(_FIRST_TIMED_BLOCKS, min(self.asked, in_time)))

    def plan(self, blocks: int) -> None:
        self.planned = self.asked + blocks
        self._progress(self.asked, self.planned)

    def spend(self, blocks: int) -> None:
        self.asked += blocks

    def settle(self, auditor: Auditor | None = None) -> None:
        """Default: the first auditor's blocks."""
        (auditor or self.auditors[0]).settle()
        self._progress(self.asked, max(self.asked, self.planned))

    def check(self, auditor: Auditor, ranks: Sequence[int]) -> list[Pick]:
        picks = auditor.challenge(ranks=ranks)
        self.spend(len(picks))
        self.settle(auditor)
        return [picks[rank] for rank in ranks]

    def walk_over(self, auditor: Auditor, ranks: Sequence[int]) -> list[Pick]:
        """As `check`, but by digests where those will do."""
        picks = self.digests.settle(auditor, ranks) if self.digests else {}
        self.spend(len(picks))
        if rest := [rank for rank in ranks if rank not in picks]:
            picks |= auditor.challenge(ranks=rest)
            self.spend(len(rest))
        self.settle(auditor)
        return [picks[rank] for rank in ranks]
