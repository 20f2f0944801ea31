"""The body of the reply to an application's GET, as the `Reading` that a verified download takes its bytes from."""

from collections.abc import Callable
from typing import Self

from pdpstore.dropin import raced
from pdpstore.errors import NotFound, Unavailable

from ..bucket.responses import info_of, range_of
from .call import Answer, Call

_SKIP = 1 << 20
_ATTEMPTS = 5
"""Requests in a row that may bring no new byte."""


class ReplyBody:
    """The SDK's errors pass through, except in a managed download, where a body that is cut is resumed.

    A transfer manager would start the body again, and write its first bytes twice to a sink that cannot seek.
    """

    def __init__(
        self, call: Call, key: str, answer: Answer, span: tuple[int, int | None], send_from: Callable[[int], Answer]
    ) -> None:
        self._call = call
        self._send_from = send_from
        self.info = info_of(key, answer)
        self._next, end = span
        self._end = self.info.size if end is None else min(end, self.info.size)
        self._take_body_of(answer)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._body.close()

    def read(self, size: int, /) -> bytes:
        if self._next == self.info.size:
            self._finish()
        goal = min(self._next + size, self._end)
        pieces = []
        while self._next < goal:
            pieces.append(self._piece(goal - self._next))
            self._next += len(pieces[-1])
        return b"".join(pieces)

    def _take_body_of(self, answer: Answer) -> None:
        self._body = answer["Body"]
        self._position = (range_of(answer) or (0,))[0]

    def _finish(self) -> None:
        """The SDK checks its own checksum here, which is all that an untracked object has."""
        try:
            self._body.read(1)
        except Exception as error:
            if self._call.is_cut(error):
                raise self._no_answer("another length than it announced") from error
            raise

    def _piece(self, size: int) -> bytes:
        cut = None
        for _ in range(_ATTEMPTS):
            try:
                if cut:
                    self._resume()
                return self._take_next(size)
            except Exception as error:
                if not self._call.is_cut(error):
                    raise
                cut = error
        raise self._no_answer("only a part") from cut

    def _resume(self) -> None:
        """The bytes that follow are checked against the same write's digests as the bytes before them."""
        self._body.close()
        try:
            answer = self._send_from(self._next)
        except NotFound:
            raise raced(self.info.key) from None
        except Exception as error:
            if self._call.is_cut(error) or not self._call.fault(error):
                raise
            # Never the SDK's own error: a transfer manager takes InvalidRange for the end of the object.
            raise self._no_answer("only a part") from error
        self._take_body_of(answer)
        info = info_of(self.info.key, answer)
        if (info.etag, info.size, info.version) != (self.info.etag, self.info.size, self.info.version):
            raise raced(self.info.key)

    def _take_next(self, size: int) -> bytes:
        if self._position > self._next:
            raise self._no_answer("another range than the one asked for")
        while self._position < self._next:  # the store ignored the range
            self._take(min(self._next - self._position, _SKIP))
        return self._take(size)

    def _take(self, size: int) -> bytes:
        piece: bytes = self._body.read(size)
        if not piece:
            raise self._no_answer("fewer bytes than it should")
        self._position += len(piece)
        return piece

    def _no_answer(self, what: str) -> Unavailable:
        return Unavailable(f"the store sent {what} of {self.info.key!r}: try again", self.info.key)
