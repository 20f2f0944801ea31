"""Tagging a request's body so that what is tagged is what is sent, however often the SDK reads it."""

import io
import tempfile
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any
from weakref import WeakSet

from blake3 import blake3

from pdpstore.dropin import CHUNK, Tagged, raise_if_cancelled
from pdpstore.errors import UsageError

_PIECE = 1 << 20
_NOT_SEEKABLE = AttributeError, OSError, TypeError, ValueError

_used_up: WeakSet[Any] = WeakSet()
"""Streams that a failed request has read, and that cannot be rewound."""


class Replay(io.RawIOBase):
    """A second pass over a large file. No piece is handed on unless it is what the first pass read."""

    def __init__(self, source: Any, offsets: range) -> None:
        self._source = source
        self._start = offsets.start
        self._keeps_pieces = len(offsets) <= CHUNK
        """The SDK reads a body up to three times, and comparing a piece costs far less than hashing it."""
        self._noted: list[bytes] = []
        """Each piece, or its hash."""
        self._is_sending = not hasattr(source, "signal_transferring")
        self._size = self._position = 0
        self._number = -1
        self._piece = b""
        self.failure: Exception | None = None
        """The SDK may wrap what a body raises in an error of its own."""

    def note(self, piece: bytes) -> None:
        self._noted.append(piece if self._is_kept(len(self._noted)) else blake3(piece).digest())
        self._size += len(piece)

    def _is_kept(self, number: int) -> bool:
        return self._keeps_pieces and number < CHUNK // _PIECE  # the file may have grown

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        raise_if_cancelled()
        self._position = min(offset + (0, self._position, self._size)[whence], self._size)
        self._source.seek(self._start + self._position - self._position % _PIECE)
        self._number = -1
        return self._position

    def read(self, size: int | None = -1, /) -> bytes:
        end = self._size if size is None or size < 0 else min(self._position + size, self._size)
        pieces = []
        while self._position < end:
            number, offset = divmod(self._position, _PIECE)
            pieces.append(self._load(number)[offset : offset + end - self._position])
            self._position += len(pieces[-1])
        return b"".join(pieces)

    def readinto(self, buffer: Any, /) -> int:
        """botocore reads so where awscrt is installed."""
        piece = self.read(len(buffer))
        buffer[: len(piece)] = piece
        return len(piece)

    def _load(self, number: int) -> bytes:
        if self.failure:
            raise self.failure
        is_kept = self._is_kept(number)
        if is_kept and not self._is_sending:  # a pass for a checksum, after which the SDK seeks back
            return self._noted[number]
        if number != self._number:
            try:
                piece = _read_fully(self._source, min(_PIECE, self._size - number * _PIECE))
                if (piece if is_kept else blake3(piece).digest()) != self._noted[number]:
                    raise _changed()
            except Exception as error:
                self.failure = error
                raise
            self._number = number
            self._piece = piece
        return self._piece

    def signal_transferring(self) -> None:
        self._is_sending = True
        _signal(self._source, "signal_transferring")

    def signal_not_transferring(self) -> None:
        self._is_sending = not hasattr(self._source, "signal_transferring")
        _signal(self._source, "signal_not_transferring")


def _changed() -> UsageError:
    return UsageError("the source changed while it was being stored: write it again once it has stopped changing")


def _read_fully(source: Any, wanted: int) -> bytes:
    pieces = []
    while wanted > 0:
        raise_if_cancelled()
        if (piece := source.read(wanted)) == b"":
            break
        if not isinstance(piece, bytes | bytearray):
            raise UsageError("a body is bytes, a str, or a file opened in blocking binary mode")
        pieces.append(piece)
        wanted -= len(piece)
    return b"".join(pieces)


def _pieces_of(source: Any, at_least: int) -> Iterator[bytes]:
    """All but the last are whole, even if the source grows after it has ended once."""
    for piece in iter(partial(_read_fully, source, _PIECE), b""):
        at_least -= len(piece)
        if len(piece) < _PIECE and at_least > 0:
            break
        yield piece
        if len(piece) < _PIECE:
            break
    if at_least > 0:
        raise _changed()


def _signal(body: object, name: str) -> None:
    """A managed transfer reports progress, and limits bandwidth, only between these signals."""
    if hasattr(body, name):
        getattr(body, name)()


def _rest_of(body: Any) -> range | None:
    """The offsets that a file has left, if it can be read twice."""
    raise_if_cancelled()
    try:
        start = body.tell()
    except _NOT_SEEKABLE:
        return None
    try:
        body.seek(0, io.SEEK_END)
    except _NOT_SEEKABLE:
        if body.tell() != start:  # a decompressor reads in order to seek, so this is an error in the data
            raise
        return None
    end = body.tell()
    body.seek(start)
    return range(start, end)


@contextmanager
def tagged_body(tagged: Tagged, body: Any, length: int | None) -> Iterator[Any]:
    """Tag a body, up to the `length` that the request declares, and give what is to be sent in its place."""
    with ExitStack() as closing:
        chunks, sent = _passing(body, closing)
        with tagged.tagging() as tagging:
            for chunk in chunks:
                tagging.feed(memoryview(chunk)[:length])
                length = None if length is None else max(length - len(chunk), 0)
        if not isinstance(sent, bytes):
            sent.seek(0)
        try:
            yield sent
        except Exception:
            if isinstance(sent, Replay) and sent.failure:
                raise sent.failure from None
            raise


def _passing(body: Any, closing: ExitStack) -> tuple[Iterator[bytes], Any]:
    """A body's bytes, and something that holds the same once they have all been taken."""
    if isinstance(body, str | bytes | bytearray):
        data = body.encode() if isinstance(body, str) else bytes(body)
        return iter([data]), data
    if not hasattr(body, "read"):
        raise UsageError(f"a body is bytes, a str or a binary file, not {type(body).__name__}")
    with _safe_to_retry(body, None):
        rest = _rest_of(body)
    closing.enter_context(_safe_to_retry(body, rest))
    chunks = _pieces_of(body, len(rest or ()))
    if rest is not None and len(rest) > _PIECE:
        replay = Replay(body, rest)
        return _teed(chunks, replay.note), replay
    _signal(body, "signal_transferring")
    first = next(chunks, b"")
    second = next(chunks, b"")
    if not second:
        return iter([first]), first
    spool = closing.enter_context(tempfile.SpooledTemporaryFile(CHUNK))  # noqa: SIM115
    return _teed(chain([first, second], chunks), spool.write), spool


@contextmanager
def _safe_to_retry(body: Any, rest: range | None) -> Iterator[None]:
    """A plain client that cannot connect leaves a file unread, so callers such as smart_open retry with it as it is."""
    if isinstance(body, Hashable) and body in _used_up:
        raise UsageError("an earlier request that failed has read this stream: open it again")
    try:
        yield
    except BaseException:
        raise_if_cancelled()  # the caller may be using the file again already
        if not _rewind(body, rest):
            with suppress(TypeError):  # it has no hash, or allows no weak reference
                _used_up.add(body)
        raise


def _rewind(body: Any, rest: range | None) -> bool:
    if rest is None:
        return False
    try:
        body.seek(rest.start)
    except (OSError, ValueError):
        return False
    return True


def _teed(chunks: Iterator[bytes], keep: Any) -> Iterator[bytes]:
    for chunk in chunks:
        keep(chunk)
        yield chunk
