"""Between an event loop and the worker threads on which the wrapper's blocking core runs."""

import asyncio
import concurrent.futures
import contextvars
import os
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from functools import cache
from typing import IO, Any, Self, TypeVar

from pdpstore.dropin import Abandoned

T = TypeVar("T")

_WORKERS = 64
_POLL_SECONDS = 1.0
_FIRST_TRIP = 256 << 10
_LONGEST_TRIP = 4 << 20
"""Bytes that one trip between the loop and a worker carries. Trips grow, so that a short read fetches little."""
_PIECE = 256 << 10
"""aiohttp would join a longer read in fresh memory, whose page faults cost as much as verifying it does."""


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


class _Pieces:
    """Bytes that one trip has brought. They are handed on as they came, since joining them would copy them."""

    def __init__(self) -> None:
        self.waiting: deque[bytes] = deque()
        self._used = 0
        self._trip = _FIRST_TRIP // 2

    def next_trip(self) -> int:
        self._trip = min(2 * self._trip, _LONGEST_TRIP)
        return self._trip

    def take(self, size: int) -> bytes:
        if not self.waiting:
            return b""
        piece = self.waiting[0][self._used : self._used + size]
        self._used += len(piece)
        if self._used == len(self.waiting[0]):
            self.waiting.popleft()
            self._used = 0
        return piece


class BlockingBody:
    """An asynchronous reply's body, as the worker reads it."""

    def __init__(self, bridge: Bridge, body: Any) -> None:
        self._bridge = bridge
        self.body = body
        self._pieces = _Pieces()
        self._ahead: asyncio.Task[list[bytes]] | None = None

    def read(self, size: int) -> bytes:
        if not self._pieces.waiting:
            self._pieces.waiting += self._bridge.on_loop(self._next_pieces)
        return self._pieces.take(size)

    async def _next_pieces(self) -> list[bytes]:
        """The loop goes on receiving while the worker verifies these."""
        ahead = self._ahead
        self._ahead = None
        pieces = await (ahead or self._fetch())
        if sum(map(len, pieces)) >= _LONGEST_TRIP:
            self._ahead = asyncio.ensure_future(self._fetch())
            self._ahead.add_done_callback(lambda task: task.cancelled() or task.exception())  # nobody may read on
        return pieces

    async def _fetch(self) -> list[bytes]:
        pieces = []
        wanted = self._pieces.next_trip()
        while wanted > 0 and (piece := await self.body.read(_PIECE)):
            pieces.append(piece)
            wanted -= len(piece)
        return pieces

    def close(self) -> None:
        self._bridge.soon(self._close_on_loop)

    def _close_on_loop(self) -> None:
        if self._ahead:
            self._ahead.cancel()
        self.body.close()


class VerifiedBody:
    """Verified bytes, with the methods of aiobotocore's `StreamingBody`."""

    def __init__(self, bridge: Bridge, verified: IO[bytes], before_read: Callable[[], Awaitable[None]]) -> None:
        self._bridge = bridge
        self._verified = verified
        self._before_read = before_read
        self._pieces = _Pieces()
        self._position = 0
        self._is_busy = False

    @property
    def content(self) -> Self:
        """aiohttp's stream, which some callers read directly."""
        return self

    async def read(self, amt: int | None = None) -> bytes:
        if amt is None or amt < 0:
            pieces = [piece async for piece in self.iter_chunks(_LONGEST_TRIP)]
            return b"".join(pieces)
        if amt and not self._pieces.waiting:
            if self._is_busy:
                raise ValueError("an earlier read of this body was cancelled, or is still under way")
            self._is_busy = True
            try:
                await self._before_read()
                blocks = await self._bridge.in_worker(self._verify_more)
            except Exception:
                self._is_busy = False
                raise
            self._is_busy = False
            self._pieces.waiting += blocks
        piece = self._pieces.take(amt)
        self._position += len(piece)
        return piece

    def _verify_more(self) -> list[bytes]:
        blocks = []
        wanted = self._pieces.next_trip()
        while wanted > 0 and (block := self._verified.read1()):  # type: ignore[attr-defined]
            blocks.append(block)
            wanted -= len(block)
        return blocks

    async def readinto(self, buffer: bytearray) -> int:
        target = memoryview(buffer).cast("B")  # an array's length counts items, not bytes
        if target.readonly:
            raise TypeError("readinto needs a writable buffer")  # before any bytes are used up
        piece = await self.read(len(target))
        target[: len(piece)] = piece
        return len(piece)

    async def iter_chunks(self, chunk_size: int = 1024) -> AsyncIterator[bytes]:
        while piece := await self.read(chunk_size):
            yield piece

    iter_chunked = iter_chunks

    async def iter_lines(self, chunk_size: int = 1024, keepends: bool = False) -> AsyncIterator[bytes]:
        rest = b""
        async for chunk in self.iter_chunks(chunk_size):
            *lines, rest = (rest + chunk).splitlines(True)
            for line in lines:
                yield line.splitlines(keepends)[0]
        if rest:
            yield rest.splitlines(keepends)[0]

    async def readlines(self) -> list[bytes]:
        return [line async for line in self.iter_lines()]

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self.iter_chunks()

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    def close(self) -> None:
        if not self._is_busy:  # otherwise the worker closes it as it unwinds
            self._verified.close()

    async def aclose(self) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
