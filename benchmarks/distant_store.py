"""A store in memory that delays and counts each request, and a clock that runs slow."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from tests.crashes.host import KINDS, Host
from tests.crashes.processes import Network


@contextmanager
def slowed_clock(times: float) -> Iterator[None]:
    """Two cores then do the work of many more, so that the network is the limit and not this machine."""
    sleep, monotonic, now = time.sleep, time.monotonic, time.time
    start, epoch = monotonic(), now()
    with (
        mock.patch("time.sleep", lambda seconds: sleep(seconds * times)),
        mock.patch("time.monotonic", lambda: start + (monotonic() - start) / times),
        mock.patch("time.time", lambda: epoch + (monotonic() - start) / times),
    ):
        yield


class DistantStore(Host):
    def __init__(self, records: dict[str, bytes], latency: float) -> None:
        super().__init__(KINDS["versioned"], Network(), records, None)
        self.latency = latency
        self.requests = 0
        self._lock = threading.Lock()

    def _ask(self, label, effect):
        time.sleep(self.latency / 2)
        try:
            with self._lock:
                self.requests += 1
                self._network.now = time.time()
                return effect()
        finally:
            time.sleep(self.latency / 2)

    def change(self, verb, key, effect, in_flight=0):
        return self._ask(verb, effect)

    def list(self, prefix="", limit=None, *arguments, **options):
        """A request for each thousand keys, as on S3."""
        for count, info in enumerate(super().list(prefix, limit, *arguments, **options), 1):
            yield info
            if count % 1000 == 0:
                self._ask("list", lambda: None)
