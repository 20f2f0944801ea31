"""A stream of verified blocks, and the file object that reads from it."""

import io
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from types import TracebackType
from typing import IO, cast

from pdpstore.records.entries import Entry
from pdpstore.store import ObjectInfo
from pdpstore.vault.block_stream import BlockStream

_PEEK = 1024


class Download:
    """An object's bytes, block by block. The first block is verified before this exists."""

    def __init__(
        self,
        info: ObjectInfo,
        entry: Entry | None,
        chunks: Iterator[bytes],
        closing: ExitStack,
        blocks: BlockStream | None = None,
    ) -> None:
        self.info = info
        self.entry = entry
        """`entry` is None for an untracked object."""
        self.blocks = blocks
        """Where the chunks come from, for a reader that must not wait."""
        self._chunks = chain(list(islice(chunks, 1)), chunks)
        self.close = closing.pop_all().close

    def __iter__(self) -> Iterator[bytes]:
        return self._chunks

    def __enter__(self) -> "Download":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.close()

    def as_file(self) -> IO[bytes]:
        """Closing the file closes the download."""
        return cast(IO[bytes], _Stream(self))


class _Stream(io.BufferedIOBase):
    """Hands blocks on without copying them where a read takes a whole one."""

    def __init__(self, download: Download) -> None:
        self._download = download
        self._chunks = iter(download)
        self._chunk = b""
        self._used = 0
        self._position = 0
        self._failure: BaseException | None = None

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def _fill(self) -> None:
        if self._failure:
            raise self._failure  # or a second read would pass a failed download off as a finished one
        if self.closed:
            raise ValueError("read of a closed download")
        if self._used == len(self._chunk):
            try:
                self._chunk = next(self._chunks, b"")
                self._used = 0
            except BaseException as error:
                self._failure = error
                raise

    def peek(self, size: int = 0, /) -> bytes:
        self._fill()
        return self._chunk[self._used : self._used + _PEEK]

    def read1(self, size: int = -1, /) -> bytes:
        self._fill()
        piece = self._chunk[self._used : None if size < 0 else self._used + size]
        self._used += len(piece)
        self._position += len(piece)
        return piece

    def read(self, size: int | None = -1, /) -> bytes:
        pieces = []
        wanted = sys.maxsize if size is None or size < 0 else size
        while wanted and (piece := self.read1(wanted)):
            pieces.append(piece)
            wanted -= len(piece)
        return b"".join(pieces)

    def close(self) -> None:
        self._download.close()
        super().close()
