"""An application's GET, widened to whole blocks and verified as it streams."""

import re
from functools import partial
from itertools import count
from typing import Any

from pdpstore.dropin import (
    WARM_SECONDS,
    Download,
    Readable,
    confirm_description,
    confirm_object,
    encoding_of,
    etag_mark,
    key_bytes,
    open_download,
    raced,
    retry_if_raced,
    stat,
    vouches_for,
)
from pdpstore.errors import Error, NotFound, Unavailable, ignoring

from ..bucket.responses import info_of, range_of
from . import mirror_replies
from .call import Answer, Call, etags_in, names_only, require_same_write, simple_range, without_record
from .reply_body import ReplyBody
from .reply_headers import make_safe

Span = tuple[int, int | None]

_SUFFIX = re.compile(r"bytes=-([1-9]\d{0,18})", re.ASCII)
_ANY_RANGE = re.compile(r"[=,]\s*(\d{0,40})\s*-\s*(\d{0,40})\s*(?=,|$)", re.ASCII)


def get_object(call: Call, target: Readable) -> Answer:
    if target.elsewhere:
        mirror_replies.refuse_particular(call, target)
    looks = count()
    return without_record(retry_if_raced(lambda: _Get(call, target).verified(guess_size=not next(looks))))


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

    def verified(self, guess_size: bool) -> Answer:
        try:
            self._wanted, size = self._choose_range(guess_size)
            download = open_download(
                self._handle,
                self._key,
                *self._wanted,
                strict=self._call.strict,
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
        try:
            self._require_condition(download)
            require_same_write(self._call, self._handle, self._key, download.entry, download.info)
        except BaseException:
            download.close()
            raise
        return self._answer(download)

    def _require_condition(self, download: Download) -> None:
        """A store that ignores If-Match would let a download continue with another write."""
        wanted = etags_in(self._call.parameters.get("IfMatch", ""))
        from_store = download.entry and self._last and not self._write_wanted and download.info.etag
        if from_store and wanted and download.info.etag not in wanted:
            raise self._call.refusal(412, "PreconditionFailed", "The object has been written again.")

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
        size = info_of(self._key, self._own).size  # the read compares it with the signed size
        if size and part is None and (suffix := _SUFFIX.fullmatch(str(header))):
            return (max(size - int(suffix[1]), 0), size), size
        span = sent[:2] if sent and sent[0] < sent[1] else (0, None)
        is_asked_for = (part > 1 or span[0] == 0) if part else span in _readings_of(str(header), size)
        if not is_asked_for and span not in ((0, None), (0, size)):
            raise Unavailable(f"the store sent another range of {self._key!r} than the one asked for", self._key)
        return span, size

    def _fetch(self, start: int, end: int | None) -> ReplyBody:
        answer = self._unread
        self._unread = None
        if answer and (start, end) != self._wanted:
            answer["Body"].close()
            answer = None
        if answer is None and (start, end) == self._wanted and self._own is None:
            answer = self._own = self._send()
        elif answer is None:
            answer = self._send_range(start, end)
        self._last = answer
        return ReplyBody(self._call, self._key, answer, (start, end), partial(self._send_range, end=end))

    def _send_range(self, start: int, end: int | None) -> Answer:
        header = None if (start, end) == (0, None) else f"bytes={start}-{'' if end is None else end - 1}"
        return self._send(Range=header, PartNumber=None)

    def _send(self, **changes: Any) -> Answer:
        with ignoring(Error):  # the read reports it, or turns to a mirror
            tracked = self._handle.log.view(WARM_SECONDS).get(key_bytes(self._key))
            self._call.accepts_gzip = tracked is not None and vouches_for(tracked.entry, "gzip")
        try:
            return self._call.send(**changes | ({"IfMatch": None} if self._write_wanted else {}))
        except Exception as error:
            fault = self._call.fault(error)
            has_mirror_for_bucket = fault and fault.code == "NoSuchBucket" and self._handle.key.sites
            if fault and fault.says_absent and not has_mirror_for_bucket:
                # A transfer manager would take another code, such as InvalidRange, for the end of the object.
                self._absence = error if fault.code.startswith("NoSuch") else None
                raise NotFound(self._key) from None
            if fault and (fault.status == 416 or fault.code == "InvalidRange"):
                self._confirm_past_end(error)
            if fault and fault.status == 304 and not self._is_unmodified():
                return self._send_unconditionally(changes)
            if fault and self._handle.key.sites and mirror_replies.is_outage(fault):
                raise fault.as_error(self._handle.place, self._key) from error  # a mirror may answer instead
            raise

    def _confirm_past_end(self, error: Exception) -> None:
        """Callers take this error for the end of the object, and managed downloads take it for an empty object."""
        info = stat(self._handle, key_bytes(self._key), self._version or "")
        if info is None:
            raise raced(self._key)
        entry = confirm_description(self._handle, self._key, info, self._version, self._call.strict)
        require_same_write(self._call, self._handle, self._key, entry, info)
        header = self._call.parameters.get("Range")
        if entry:
            _state_size(error, entry.size)
        if entry is None or not entry.size:
            return
        span = (0, None) if _SUFFIX.fullmatch(str(header)) else simple_range(header)
        if span:
            is_true = span[0] >= entry.size
        else:  # only the store can judge a part number or an unusual range
            is_true = bool(header) or (
                "PartNumber" in self._call.parameters and self._call.parameters["PartNumber"] > 1
            )
        if not is_true:
            raise raced(self._key)

    def _is_unmodified(self) -> bool:
        """Whether the records bear out a 304, after which the caller goes on using the bytes that it has."""
        parameters = self._call.parameters
        tracked = None if self._version else self._handle.log.lookup(key_bytes(self._key))[1]
        if tracked is None:
            return bool(self._version) or not self._call.strict
        if parameters.get("IfNoneMatch") == "*":
            return True
        if "IfNoneMatch" not in parameters:
            return "IfModifiedSince" in parameters  # dates are the store's own
        etags = (etag for etag in etags_in(parameters["IfNoneMatch"]) if etag_mark(etag) == tracked.entry.mark)
        return any(names_only(etag, self._handle, self._key, tracked.entry) for etag in etags)

    def _send_unconditionally(self, changes: dict[str, Any]) -> Answer:
        if "IfNoneMatch" in changes:
            raise Unavailable(f"the store calls {self._key!r} unmodified, though it was not asked", self._key)
        return self._send(**changes, IfNoneMatch=None, IfModifiedSince=None)

    def _answer(self, download: Download) -> Answer:
        info = download.info
        (start, end) = self._wanted
        end = info.size if end is None else min(end, info.size)
        received = [a for a in (self._own, self._last) if a and info_of(self._key, a).etag == info.etag]
        if not received and start >= info.size and self._call.parameters.get("Range"):
            raise self._past_end(download)
        answer = received[0] if received else mirror_replies.answer_from(self._call, download)
        length = max(end - start, 0)
        sent = range_of(answer)
        if download.entry and not length and start:
            raise self._past_end(download)
        whole = length == info.size and not answer.get("ContentRange")
        if not length:
            is_empty_range = not info.size and answer.get("ContentRange") == "bytes 0--1/0"  # as MinIO answers
            _describe_range(answer, answer["ContentRange"] if is_empty_range else "", 0, keeps_checksums=True)
        elif sent == (start, end, info.size) or (whole and answer is self._own):
            _describe_range(answer, answer.get("ContentRange", ""), length, keeps_checksums=True)
        else:
            ranged = not whole or self._call.parameters.get("Range")
            _describe_range(answer, f"bytes {start}-{end - 1}/{info.size}" if ranged else "", length)
        self._call.signed_encoding = encoding_of(download.entry) if download.entry else None
        make_safe(answer, download.entry)
        answer["Body"] = self._call.as_body(download, length, self._last and self._last["Body"])
        return answer

    def _past_end(self, download: Download) -> Exception:
        download.close()
        error = self._call.refusal(416, "InvalidRange", "The requested range is not satisfiable")
        _state_size(error, download.info.size)
        return error


def _state_size(range_error: Exception, size: int) -> None:
    """smart_open takes the file's size from a range error, and takes one that gives no size for an empty file."""
    response = getattr(range_error, "response", None)
    if isinstance(response, dict):
        response.setdefault("Error", {})["ActualObjectSize"] = str(size)


def _readings_of(header: str, size: int) -> list[Span]:
    """What a lenient store may make of a range that is not in the usual form."""
    spans: list[Span] = []
    for first, last in _ANY_RANGE.findall(header):
        if first:
            spans.append((int(first), min(int(last) + 1, size) if last else size))
        elif last:
            spans.append((max(size - int(last), 0), size))
    return spans


def _describe_range(answer: Answer, content_range: str, length: int, keeps_checksums: bool = False) -> None:
    """Replace the store's length and range with those of the verified bytes."""
    headers = answer["ResponseMetadata"]["HTTPHeaders"]
    answer["ContentLength"] = length
    headers["content-length"] = str(length)
    if content_range:
        answer["ContentRange"] = headers["content-range"] = content_range
        answer["ResponseMetadata"]["HTTPStatusCode"] = 206
    else:
        answer.pop("ContentRange", None)
        headers.pop("content-range", None)
    for fields, prefix in () if keeps_checksums else ((answer, "Checksum"), (headers, "x-amz-checksum-")):
        for name in [name for name in fields if name.startswith(prefix)]:
            del fields[name]
