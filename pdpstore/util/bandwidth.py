"""A limit on how fast objects are read, shared by all threads and stores that it is applied to."""

import copy
import threading
import time
from typing import Self

from pdpstore.errors import UsageError
from pdpstore.store import Reading, Store

_BURST_SECONDS = 0.1


class Bandwidth:
    """Bytes a second."""

    def __init__(self, rate: float) -> None:
        if not rate > 0:
            raise UsageError("a bandwidth limit must be above 0")
        self._rate = rate
        self._lock = threading.Lock()
        self._paid_until = 0.0

    @classmethod
    def of(cls, rate: float | None) -> "Bandwidth | None":
        return None if rate is None else cls(rate)

    def wait_for(self, size: int) -> None:
        with self._lock:
            now = time.monotonic()
            self._paid_until = due = max(self._paid_until, now - _BURST_SECONDS) + size / self._rate
        time.sleep(max(due - now, 0))

    def applied_to(self, store: Store) -> Store:
        """A copy of the store, so that it keeps its optional abilities."""
        limited = copy.copy(store)
        vars(limited)["read"] = lambda *range_, **named: _Limited(store.read(*range_, **named), self)
        return limited


class _Limited:
    def __init__(self, reading: Reading, bandwidth: Bandwidth) -> None:
        self._reading = reading
        self._bandwidth = bandwidth
        self.info = reading.info

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reading.__exit__(None, None, None)

    def read(self, size: int, /) -> bytes:
        data = self._reading.read(size)
        self._bandwidth.wait_for(len(data))
        return data
