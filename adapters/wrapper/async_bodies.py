"""The two ends of an asynchronous download: the store's reply, and the verified body that the application reads.

Blocks are received and hashed on the event loop, as the SDK's own checksum is. Handing each one to a thread would cost
more than hashing it. A step that may wait for the store in another way, as for a record, is taken on a worker.
"""

import sys
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any, Self

from pdpstore.dropin import Download

from .async_bridge import Bridge

_PIECE = 256 << 10
"""aiohttp would join a longer read in fresh memory, whose page faults cost as much as verifying it does."""


class BlockingBody:
    """An asynchronous reply's body, as the blocking core reads it."""

    def __init__(self, bridge: Bridge, body: Any) -> None:
        self._bridge = bridge
        self.body = body
        self._pieces: deque[memoryview] = deque()
        self._buffered = 0
        self._failure: Exception | None = None

    async def receive(self, size: int) -> bool:
        """Whether so many bytes can now be read without waiting. An error is kept for the read that reaches it."""
        try:
            while self._buffered < size and not self._failure and (piece := await self.body.read(_PIECE)):
                self._pieces.append(memoryview(piece))
                self._buffered += len(piece)
        except Exception as error:
            self._failure = error
        return self._buffered >= size

    def read(self, size: int) -> bytes:
        if not self._buffered:
            self._bridge.on_loop(partial(self.receive, size))
        if self._failure and not self._buffered:
            raise self._failure
        size = min(size, self._buffered)
        self._buffered -= size
        taken = []
        while size > 0:
            taken.append(self._pieces.popleft())
            size -= len(taken[-1])
        if size < 0:
            self._pieces.appendleft(taken[-1][size:])
            taken[-1] = taken[-1][:size]
        return b"".join(taken)

    def close(self) -> None:
        self._bridge.soon(self.body.close)


class VerifiedBody:
    """Verified bytes, with the methods of aiobotocore's `StreamingBody`."""

    def __init__(
        self,
        bridge: Bridge,
        download: Download,
        received: BlockingBody | None,
        before_request: Callable[[], Awaitable[None]],
    ) -> None:
        """`received` is the reply that `download` reads, unless it reads from a mirror."""
        self._bridge = bridge
        self._verified: Any = download.as_file()
        self._blocks = download.blocks
        self._received = received
        self._before_request = before_request
        self._chunk: bytes | None = None
        self._used = 0
        self._position = 0
        self._refusal: Exception | None = None
        self._has_worker = False

    @property
    def content(self) -> Self:
        """aiohttp's stream, which some callers read directly."""
        return self

    async def read(self, amt: int | None = None) -> bytes:
        if amt is None or amt < 0:
            pieces = [piece async for piece in self.iter_chunks(sys.maxsize)]
            return b"".join(pieces)
        if self._chunk is None:
            self._chunk = self._verified.read1()  # a download has its first chunk from the start
        elif amt and self._used == len(self._chunk):
            self._chunk = await self._next_chunk()
            self._used = 0
        piece = self._chunk[self._used : self._used + amt]
        self._used += len(piece)
        self._position += len(piece)
        return piece

    async def _next_chunk(self) -> bytes:
        """A read that fails or is cancelled has dropped bytes, so no later read may go on from there."""
        if self._refusal:
            raise self._refusal
        self._refusal = ValueError("an earlier read of this body was cancelled, or is still under way")
        try:
            chunk: bytes = self._verified.read1() if await self._verify_on_loop() else await self._read_on_worker()
        except Exception as error:
            self._refusal = error
            raise
        self._refusal = None
        return chunk

    async def _verify_on_loop(self) -> bool:
        if self._blocks is None or self._received is None or self._verified.closed:
            return False
        size = self._blocks.next_size
        return bool(size) and await self._received.receive(size) and self._blocks.verify_next()

    async def _read_on_worker(self) -> bytes:
        await self._before_request()
        self._has_worker = True  # and stays so if this task is cancelled, since the worker runs on
        try:
            chunk: bytes = await self._bridge.in_worker(self._verified.read1)
        except Exception:
            self._has_worker = False
            raise
        self._has_worker = False
        return chunk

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
        if not self._has_worker:
            self._verified.close()
        elif self._received:  # the worker is still using the rest, but the connection must go back to the pool
            self._received.close()

    async def aclose(self) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
