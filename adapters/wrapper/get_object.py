"""An application's GET, widened to whole blocks and verified as it streams."""

import re
from itertools import count
from typing import Any, Self

from pdpstore.dropin import (
    WARM_SECONDS,
    Download,
    Readable,
    confirm_object,
    key_bytes,
    open_download,
    raced,
    retry_if_raced,
    stat,
)
from pdpstore.errors import NotFound, Unavailable

from ..bucket.responses import info_of, range_of
from . import mirror_replies
from .call import Answer, Call, simple_range, without_record

Span = tuple[int, int | None]

_SUFFIX = re.compile(r"bytes=-([1-9]\d{0,18})", re.ASCII)
_SKIP = 1 << 20
_NO_OBJECT = ("NoSuchKey", "NoSuchVersion", "404")


def get_object(call: Call, target: Readable, strict: bool) -> Answer:
    if target.elsewhere:
        mirror_replies.refuse_particular(call, target)
    looks = count()
    return without_record(retry_if_raced(lambda: _Get(call, target).verified(strict, guess_size=not next(looks))))


class _Get:
    def __init__(self, call: Call, target: Readable) -> None:
        self._call = call
        self._handle = target.handle
        self._key = target.key
        self._version: str | None = call.parameters.get("VersionId") or None
        self._elsewhere = target.elsewhere
        self._write_wanted = mirror_replies.made_up_condition(call)
        self._wanted: Span = (0, None)
        self._own: Answer | None = None
        """The answer to the request as the caller wrote it."""
        self._unread: Answer | None = None
        self._last: Answer | None = None
        self._absence: Exception | None = None

    def verified(self, strict: bool, guess_size: bool) -> Answer:
        try:
            self._wanted, size = self._choose_range(guess_size)
            download = open_download(
                self._handle,
                self._key,
                *self._wanted,
                strict=strict,
                max_age=WARM_SECONDS,
                version=self._version,
                fetch=None if self._elsewhere else self._fetch,
            )
        except NotFound:
            raise self._absence or self._call.refusal(404, "NoSuchKey", "The specified key does not exist.") from None
        finally:
            if self._unread:
                self._unread["Body"].close()
        if size not in (None, download.info.size):
            download.close()
            raise raced(self._key)
        if self._write_wanted not in (None, mirror_replies.etag_of_write(download)):
            download.close()
            raise self._call.refusal(412, "PreconditionFailed", "The object has been written again.")
        return self._answer(download)

    def _choose_range(self, guess_size: bool) -> tuple[Span, int | None]:
        """The bytes asked for, and the object's size if they depend on it."""
        header = self._call.parameters.get("Range")
        part = self._call.parameters.get("PartNumber")
        if part is None and (span := simple_range(header) if header else (0, None)):
            return span, None
        if (
            (guess_size or self._elsewhere)
            and part is None
            and not self._version
            and (suffix := _SUFFIX.fullmatch(str(header)))
        ):
            tracked = self._handle.log.lookup(key_bytes(self._key), WARM_SECONDS)[1]
            if tracked and (size := tracked.entry.size):
                return (max(size - int(suffix[1]), 0), size), size
        if self._elsewhere:
            return (0, None), None  # as S3 answers a range that it does not understand
        # Only the store knows where a part lies, or what it makes of an unusual range.
        try:
            self._own = self._unread = self._send()
        except NotFound:
            confirm_object(self._handle, self._key, None, self._version)
            raise
        sent = range_of(self._own)
        return (sent[:2] if sent and sent[0] < sent[1] else (0, None)), info_of(self._key, self._own).size

    def _fetch(self, start: int, end: int | None) -> "_Reading":
        answer = self._unread
        self._unread = None
        if answer and (start, end) != self._wanted:
            answer["Body"].close()
            answer = None
        if answer is None and (start, end) == self._wanted and self._own is None:
            answer = self._own = self._send()
        elif answer is None:
            header = None if (start, end) == (0, None) else f"bytes={start}-{'' if end is None else end - 1}"
            answer = self._send(Range=header, PartNumber=None)
        self._last = answer
        return _Reading(self._key, answer, start, end)

    def _send(self, **changes: Any) -> Answer:
        try:
            return self._call.send(**changes | ({"IfMatch": None} if self._write_wanted else {}))
        except Exception as error:
            fault = self._call.fault(error)
            if fault and fault.status == 404 and fault.code in _NO_OBJECT:
                self._absence = error
                raise NotFound(self._key) from None
            if fault and fault.status == 416:
                self._confirm_past_end(changes.get("Range") or self._call.parameters.get("Range"))
            if fault and self._handle.key.sites and mirror_replies.is_outage(fault):
                raise fault.as_error(self._handle.place, self._key) from error  # a mirror may answer instead
            raise

    def _confirm_past_end(self, header: object) -> None:
        """Callers take this answer for the object's end, so it must not hide a cut."""
        info = stat(self._handle, key_bytes(self._key), self._version or "")
        found = confirm_object(self._handle, self._key, info, self._version)
        span = (0, None) if _SUFFIX.fullmatch(str(header)) else simple_range(header)
        if found.entry and span and span[0] < found.entry.size:
            raise raced(self._key)

    def _answer(self, download: Download) -> Answer:
        info = download.info
        (start, end) = self._wanted
        end = info.size if end is None else min(end, info.size)
        received = [a for a in (self._own, self._last) if a and info_of(self._key, a).etag == info.etag]
        if not received and start >= info.size and self._call.parameters.get("Range"):
            download.close()
            raise self._call.refusal(416, "InvalidRange", "The requested range is not satisfiable")
        answer = received[0] if received else mirror_replies.answer_from(self._call, download)
        length = max(end - start, 0)
        sent = range_of(answer)
        if sent != (start, end, info.size) and length and (sent or length != info.size or answer is not self._own):
            ranged = sent or length != info.size or self._call.parameters.get("Range")
            _describe_range(answer, f"bytes {start}-{end - 1}/{info.size}" if ranged else "", length)
        answer["ContentLength"] = length
        answer["Body"] = self._call.as_body(download.as_file(), length, self._last and self._last["Body"])
        return answer


def _describe_range(answer: Answer, content_range: str, length: int) -> None:
    headers = answer["ResponseMetadata"]["HTTPHeaders"]
    headers["content-length"] = str(length)
    if content_range:
        answer["ContentRange"] = headers["content-range"] = content_range
        answer["ResponseMetadata"]["HTTPStatusCode"] = 206
    for fields, prefix in ((answer, "Checksum"), (headers, "x-amz-checksum-")):
        for name in [name for name in fields if name.startswith(prefix)]:
            del fields[name]


class _Reading:
    """The body of the SDK's answer. What its reads raise passes through, since transfer managers retry on that."""

    def __init__(self, key: str, answer: Answer, start: int, end: int | None) -> None:
        self._body = answer["Body"]
        self.info = info_of(key, answer)
        self._position = (range_of(answer) or (0,))[0]
        self._start = start
        self._end = self.info.size if end is None else min(end, self.info.size)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._body.close()

    def read(self, size: int, /) -> bytes:
        if self._position > self._start:
            raise self._no_answer("another range than the one asked for")
        while self._position < min(self._start, self._end):  # the store ignored the range
            self._take(min(self._start - self._position, _SKIP))
        goal = min(self._position + size, self._end)
        pieces = []
        if self._position == self.info.size:
            self._body.read(1)  # the SDK checks its own checksum here, which is all that an untracked object has
        while self._position < goal:
            pieces.append(self._take(goal - self._position))
        self._start = self._position
        return b"".join(pieces)

    def _take(self, size: int) -> bytes:
        piece: bytes = self._body.read(size)
        if not piece:
            raise self._no_answer("fewer bytes than it should")
        self._position += len(piece)
        return piece

    def _no_answer(self, what: str) -> Unavailable:
        return Unavailable(f"the store sent {what} of {self.info.key!r}: try again", self.info.key)
