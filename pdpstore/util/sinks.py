"""Writing to a caller's file. An unbuffered one may take only part of each write, and raises no error for that."""

import errno
import io
import os
from collections.abc import Iterable
from typing import IO


def write_all(sink: IO[bytes], chunks: Iterable[bytes]) -> None:
    # Only a raw file's result is sure to count our bytes. A compressor's may count its own.
    is_raw = any(isinstance(one, io.RawIOBase) for one in (sink, getattr(sink, "file", None)))  # `tempfile` wraps it
    for chunk in chunks:
        written = sink.write(chunk)
        while is_raw and chunk and written != len(chunk):
            if written is None and not _is_non_blocking(sink):
                break  # a program's own class that does not count
            if not written:
                raise BlockingIOError(errno.EAGAIN, "the file takes no more bytes: open it in blocking mode")
            chunk = chunk[written:]
            written = sink.write(chunk)


def _is_non_blocking(sink: IO[bytes]) -> bool:
    try:
        return not os.get_blocking(sink.fileno())
    except OSError:
        return False
