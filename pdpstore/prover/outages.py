"""Giving up early on a store, or an object, that has stopped answering. Each failed read has used up its retries."""

import time
from collections import Counter

from pdpstore.store import give_up_at

_FAILURES_OF_ONE_OBJECT = 8
_FAILURES_IN_A_ROW = 24


class Outages:
    """The failed reads of one audit."""

    def __init__(self) -> None:
        self._by_key: Counter[bytes] = Counter()
        self._in_a_row = 0

    def begin_challenge(self) -> None:
        """Each challenge tries the store again, but not an object that keeps failing."""
        self._in_a_row = 0
        self._by_key.pop(b"", None)  # stands for the records

    def note(self, key: bytes, answered: bool) -> None:
        if answered:
            self._in_a_row = 0
            self._by_key.pop(key, None)
        else:
            self._in_a_row += 1
            self._by_key[key] += 1

    def is_hopeless(self, key: bytes) -> bool:
        out_of_time = self._in_a_row > 0 and time.monotonic() > give_up_at.get()
        return out_of_time or self._in_a_row >= _FAILURES_IN_A_ROW or self._by_key[key] >= _FAILURES_OF_ONE_OBJECT
