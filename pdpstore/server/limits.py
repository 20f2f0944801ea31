"""How much an endpoint does for one grant and for all, and its memory of requests already answered."""

import threading
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

from pdpstore.errors import Denied, UsageError
from pdpstore.remote.envelopes import FRESH_SECONDS, Call
from pdpstore.server.http_io import Busy

BURST_SECONDS = 15
PROOFS_AT_ONCE = 4
"""For each vault; others wait their turn. More would add memory, and no speed."""
MAX_FORWARDINGS = 12
"""An organizer cannot sign afresh, and asks again while a head is on its way or after a lost connection."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """An endpoint's limits of concurrency and rate."""

    concurrent: int = 32
    """Requests at work at once. An audit has one at a time."""
    rate: int = 1200
    """Requests a minute under one grant."""

    def __post_init__(self) -> None:
        if self.concurrent < 1 or self.rate < 1:
            raise UsageError("the limits of concurrency and rate are at least 1")

    @property
    def concurrent_per_grant(self) -> int:
        """Half, so that one auditor cannot shut out the others."""
        return max(1, self.concurrent // 2)

    @property
    def burst(self) -> float:
        return max(1.0, self.rate * BURST_SECONDS / 60)


class Limiter:
    """Only calls under an owner's signature get here, so what it keeps is bounded by the grants and their rate."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._lock = threading.Lock()
        self._working: Counter[Hashable] = Counter()
        self._credit: dict[Hashable, tuple[float, float]] = {}
        self._answered: dict[int, Counter[bytes]] = {}
        """By the minute in which they were signed."""

    @property
    def working(self) -> int:
        with self._lock:
            return self._working.total()

    def enter(self, call: Call, now: float, forwarded: bool = False) -> None:
        """A replay is refused before it is counted, so that it cannot use up the grant's rate."""
        limits = self._limits
        holder = call.holder
        mark = bytes([bool(forwarded)]) + call.nonce + call.auditor[:8]
        with self._lock:
            self._forget_stale(now)
            answered = self._answered.setdefault(call.time // 60, Counter())
            if answered[mark] >= (MAX_FORWARDINGS if forwarded else 1):
                raise Denied("this request has been answered before: sign a new one")
            if self._working.total() >= limits.concurrent:
                raise Busy(f"the endpoint works on at most {limits.concurrent} requests at once")
            if self._working[holder] >= limits.concurrent_per_grant:
                raise Busy(f"one grant has at most {limits.concurrent_per_grant} concurrent requests")
            credit, since = self._credit.get(holder, (limits.burst, now))
            credit = min(limits.burst, credit + max(0.0, now - since) * limits.rate / 60)
            if credit < 1:
                raise Busy(f"one grant makes at most {limits.rate:,} requests a minute")
            self._credit[holder] = credit - 1, now
            self._working[holder] += 1
            answered[mark] += 1

    def leave(self, call: Call) -> None:
        with self._lock:
            self._working -= Counter([call.holder])

    def _forget_stale(self, now: float) -> None:
        for minute in [minute for minute in self._answered if (minute + 1) * 60 + FRESH_SECONDS < now]:
            del self._answered[minute]
