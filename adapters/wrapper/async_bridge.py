"""Between an event loop and the worker threads on which the wrapper's blocking core runs."""

import asyncio
import concurrent.futures
import contextvars
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from pdpstore.dropin import Abandoned

T = TypeVar("T")

_WORKERS = 64
_POLL_SECONDS = 1.0


@cache
def _workers(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """Not the loop's own executor: workers wait for requests that need that one."""
    return concurrent.futures.ThreadPoolExecutor(_WORKERS, "pdpstore-async")


class Bridge:
    """Carries one call, and the reads of its body."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._in_flight: concurrent.futures.Future[Any] | None = None
        self._is_cancelled = False

    async def in_worker(self, work: Callable[[], T]) -> T:
        try:
            return await self._loop.run_in_executor(_workers(os.getpid()), contextvars.copy_context().run, work)
        except asyncio.CancelledError:
            self._is_cancelled = True
            if self._in_flight:
                self._in_flight.cancel()
            raise

    def is_cancelled(self) -> bool:
        return self._is_cancelled

    def raise_if_cancelled(self) -> None:
        if self._is_cancelled:
            raise asyncio.CancelledError

    def on_loop(self, start: Callable[[], Awaitable[T]]) -> T:
        """From the worker. Nothing is begun once the task is cancelled."""

        async def run() -> T:
            self.raise_if_cancelled()
            return await start()

        if self._is_cancelled or self._loop.is_closed():
            raise Abandoned
        self._in_flight = future = asyncio.run_coroutine_threadsafe(run(), self._loop)
        while not future.done() and not self._loop.is_closed():
            with suppress(concurrent.futures.CancelledError, TimeoutError):
                future.exception(_POLL_SECONDS)
        if future.cancelled() or not future.done():
            raise Abandoned
        return future.result()

    def soon(self, work: Callable[[], object]) -> None:
        with suppress(RuntimeError):  # the loop is closed
            self._loop.call_soon_threadsafe(work)
