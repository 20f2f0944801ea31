"""Putting an object together from new bytes and ranges of other objects, through either SDK."""

import hashlib
import io
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import IO, Any
from urllib.parse import quote, urlencode

from pdpstore.errors import Error, LimitError, StoreWarning, Unavailable, UsageError, ignoring
from pdpstore.store import Bytes, ObjectInfo

from .client import Bucket, Fault, Response
from .descriptions import CONTENT_HEADERS, as_parameters, content_encoding, without_our_record
from .download import BucketReading, head
from .responses import checksums_of, etag_of, info_of

MIB = 1 << 20
MIN_PART = 5 * MIB
MAX_PART = 5 << 30
MAX_PARTS = 10_000
FIRST_PART = 8 * MIB
MAX_PART_IN_MEMORY = FIRST_PART
COPIED_PART = 256 * MIB
PARTS_IN_FLIGHT = 4

_SAMPLE = 4096
_KEPT = (
    *CONTENT_HEADERS,
    *("Expires", "WebsiteRedirectLocation", "StorageClass", "ServerSideEncryption", "SSEKMSKeyId", "BucketKeyEnabled"),
)


def part_size(parts_so_far: int, size_hint: int) -> int:
    """Past the parts that the hint accounts for, sizes double every 900, so that those allowed hold over 5 TiB."""
    planned = max(FIRST_PART, -(-size_hint // 9000))
    doublings = parts_so_far // 900 if parts_so_far * planned > size_hint else 0
    return min(max(planned, FIRST_PART << doublings), MAX_PART)


def split_copy(start: int, end: int, largest: int) -> list[tuple[int, int]]:
    """Even ranges, so that the last is not under the minimum."""
    pieces = -(-(end - start) // largest)
    return list(pairwise(start + (end - start) * index // pieces for index in range(pieces + 1)))


class BucketUpload:
    """An `Upload` to a bucket: one request if it is small, otherwise a multipart upload."""

    def __init__(
        self,
        bucket: Bucket,
        key: str,
        size_hint: int,
        like: ObjectInfo | None,
        description: Mapping[str, str] | None = None,
        if_absent: bool = False,
    ) -> None:
        self._bucket = bucket
        self._key = key
        self._size_hint = size_hint
        self._replaces = like.etag if like and like.key == key else ""
        self._if_absent = if_absent
        with bucket.translating(like.key if like else key):
            self._settings = _settings_of(bucket, like) if like else as_parameters(description or {})
        self._size = 0
        self._sample = (0, b"")  # some of the new bytes and their offset, to know the object by
        self._filling: IO[bytes] | None = None
        self._upload_id = ""
        self._senders = ThreadPoolExecutor(PARTS_IN_FLIGHT, "pdpstore-upload")
        self._parts: list[Future[str]] = []
        self._in_flight: set[Future[str]] = set()
        self._sources: dict[tuple[str, str], ObjectInfo] = {}
        self._flushed = self._ended = False

    def write(self, data: Bytes, /) -> None:
        with self._step(adds=True):
            if view := memoryview(data).cast("B"):
                self._sample = (self._size, bytes(view[:_SAMPLE]))
                self._fill(view)

    def _fill(self, rest: memoryview) -> None:
        self._size += len(rest)
        while rest:
            size = part_size(len(self._parts), self._size_hint)
            if self._filling is None:
                self._filling = _new_part(size)
            rest = rest[self._filling.write(rest[: size - self._filled]) :]
            if self._filled == size:
                self._send_filled()

    @property
    def _filled(self) -> int:
        return self._filling.tell() if self._filling else 0

    def copy(self, source: ObjectInfo, start: int, end: int) -> None:
        with self._step(adds=True):
            if not 0 <= start <= end <= source.size:
                raise UsageError(f"Bytes {start} to {end} lie outside {source.key!r}. Check the range.")
            if self._bucket.wants_equal_parts and self._can_be_named_as_source(source.key):
                self._copy_in_equal_parts(source, start, end)
                return
            top_up = max(MIN_PART - self._filled, 0) if self._filled else 0
            if end - start - top_up < MIN_PART or not self._can_be_named_as_source(source.key):
                self._carry(source, start, end)
                return
            self._carry(source, start, start + top_up)
            self._send_filled()
            self._sources[source.key, source.etag] = source
            largest = max(COPIED_PART, part_size(len(self._parts), self._size_hint))
            for first, last in split_copy(start + top_up, end, largest):
                self._start_part(self._copy_part, source, first, last)
                self._size += last - first

    def _copy_in_equal_parts(self, source: ObjectInfo, start: int, end: int) -> None:
        while start < end:
            size = part_size(len(self._parts), self._size_hint)
            last = min(start + size - self._filled, end)
            if last - start == size:
                self._sources[source.key, source.etag] = source
                self._start_part(self._copy_part, source, start, last)
                self._size += size
            else:
                self._carry(source, start, last)
            start = last

    def _can_be_named_as_source(self, key: str) -> bool:
        """Ceph decodes a copy's source twice, and would take another object's bytes."""
        return self._bucket.on_aws or {"%", "?"}.isdisjoint(self._bucket.root + key)

    def _carry(self, source: ObjectInfo, start: int, end: int) -> None:
        """Bring a range that the server cannot copy through the client."""
        if start < end:
            with BucketReading(self._bucket, source.key, start, end, source.version, source.etag) as reading:
                if reading.info.size < end:
                    raise Fault("another size", 412)
                while piece := reading.read(MIB):
                    self._fill(memoryview(piece))

    def _send_filled(self) -> None:
        if self._filling:
            self._start_part(self._send_part, self._filling)
            self._filling = None

    def _start_part(self, send: Callable[..., str], *arguments: object) -> None:
        if len(self._parts) == MAX_PARTS:
            raise LimitError(f"{self._key!r} needs more than S3's {MAX_PARTS} parts. Split it into several objects.")
        if not self._upload_id:
            self._upload_id = self._bucket.request("create_multipart_upload", self._key, **self._settings)["UploadId"]
        self._wait_until(PARTS_IN_FLIGHT - 1)
        self._parts.append(self._begin(partial(send, len(self._parts) + 1, *arguments)))
        self._in_flight.add(self._parts[-1])

    def _begin(self, send: Callable[[], str]) -> Future[str]:
        try:
            return self._senders.submit(copy_context().run, send)
        except RuntimeError:  # the interpreter is exiting, and pools take no more work
            sent: Future[str] = Future()
            sent.set_result(send())
            return sent

    def _wait_until(self, in_flight: int) -> None:
        while len(self._in_flight) > in_flight:
            done, self._in_flight = wait(self._in_flight, return_when=FIRST_COMPLETED)
            for part in done:
                part.result()

    def _send_part(self, number: int, content: IO[bytes]) -> str:
        with content:
            response = self._bucket.request(
                "upload_part", self._key, UploadId=self._upload_id, PartNumber=number, Body=_body_of(content)
            )
        return str(response["ETag"])

    def _copy_part(self, number: int, source: ObjectInfo, start: int, end: int) -> str:
        origin = {"Bucket": self._bucket.name, "Key": self._bucket.root + source.key}
        response = self._bucket.request(
            "upload_part_copy",
            self._key,
            UploadId=self._upload_id,
            PartNumber=number,
            CopySource=origin | ({"VersionId": source.version} if source.version else {}),
            CopySourceRange=None if (start, end) == (0, source.size) else f"bytes={start}-{end - 1}",
            CopySourceIfMatch=f'"{source.etag}"' if source.etag else None,
        )
        return str(response["CopyPartResult"]["ETag"])

    def flush(self) -> None:
        with self._step():
            if not self._flushed and (self._parts or self._filled > MAX_PART_IN_MEMORY):
                self._send_filled()
                self._wait_until(0)
                for source in self._sources.values():  # some stores ignore If-Match on a part's source
                    _head_unchanged(self._bucket, source.key, source.etag, source.version)
            self._flushed = True

    def complete(self) -> ObjectInfo:
        self.flush()
        with self._step():
            if self._replaces:  # some stores ignore If-Match on a completion
                _head_unchanged(self._bucket, self._key, self._replaces)
            response = self._join_parts() if self._parts else self._put_whole()
        self._upload_id = ""
        self.abort()
        return replace(info_of(self._key, response), size=self._size, metadata=self._settings.get("Metadata", {}))

    def _put_whole(self) -> Response:
        content = self._filling or io.BytesIO()
        content.seek(0)
        body = content.read()
        return self._publish("put_object", lambda found: self._holds(found, 0, body), Body=body, **self._settings)

    def _join_parts(self) -> Response:
        etags = [part.result() for part in self._parts]
        expected = joined_etag(etags)

        def is_ours(found: Response) -> bool:
            if expected and etag_of(found) == expected:
                return True
            # Other servers have other ways to make an ETag. There, the upload's being used up is the sign.
            is_new = etag_of(found) != self._replaces
            return not self._bucket.on_aws and is_new and self._is_used_up() and self._holds(found, *self._sample)

        parts = [{"PartNumber": number, "ETag": etag} for number, etag in enumerate(etags, 1)]
        response = self._publish(
            "complete_multipart_upload", is_ours, UploadId=self._upload_id, MultipartUpload={"Parts": parts}
        )
        return {**response, "ETag": etag_of(response) or expected}  # Ceph sends an empty one

    def _is_used_up(self) -> bool:
        try:
            self._bucket.request("list_parts", self._key, UploadId=self._upload_id)
        except Fault as fault:
            return fault.status == 404
        return False

    def _holds(self, found: Response, start: int, data: bytes) -> bool:
        with BucketReading(self._bucket, self._key, start, start + len(data), "", etag_of(found)) as reading:
            return reading.read(len(data)) == data

    def _publish(self, operation: str, is_ours: Callable[[Response], bool], **parameters: Any) -> Response:
        try:
            # Unquoted, because Ceph matches no other form and the rest take both.
            conditions = {"IfMatch": self._replaces or None, "IfNoneMatch": "*" if self._if_absent else None}
            return self._bucket.request(operation, self._key, **conditions, **parameters)
        except Fault as fault:
            if fault.unsupported and (self._replaces or self._if_absent):
                self._replaces = ""
                self._if_absent = False
                return self._publish(operation, is_ours, **parameters)
            if fault.repeated or fault.status == 0 or fault.status >= 500:
                with ignoring(Fault, Error):
                    found = head(self._bucket, self._key)
                    if found["ContentLength"] == self._size and is_ours(found):
                        return found
            if fault.code == "InvalidPart" and "same length" in fault.detail and not self._bucket.wants_equal_parts:
                self._bucket.wants_equal_parts = True
                raise Fault("the store wants parts of one size", 412) from fault
            if fault.code == "NoSuchKey" and self._replaces:
                raise Fault("deleted meanwhile", 412) from fault
            raise

    def abort(self) -> None:
        self._ended = True
        self._senders.shutdown(cancel_futures=True)
        if self._filling:
            with suppress(OSError):
                self._filling.close()
        upload_id = self._upload_id
        self._upload_id = ""
        if upload_id:
            with ignoring(Fault, Error):
                self._bucket.request("abort_multipart_upload", self._key, UploadId=upload_id)

    @contextmanager
    def _step(self, *, adds: bool = False) -> Iterator[None]:
        """Any failure ends the upload, so that an object with a hole in it can never be completed."""
        if self._ended or (adds and self._flushed):
            raise UsageError(f"The upload of {self._key!r} has ended. Begin another.")
        try:
            with self._bucket.translating(self._key):
                yield
        except BaseException as error:
            self.abort()
            if isinstance(error, OSError):
                raise Unavailable(
                    f"Could not keep a part of {self._key!r} in the temporary folder: {error.strerror}. "
                    "Free some space there, or set TMPDIR.",
                    self._key,
                ) from error
            raise


def _new_part(size: int) -> IO[bytes]:
    return io.BytesIO() if size <= MAX_PART_IN_MEMORY else tempfile.TemporaryFile()


def _body_of(content: IO[bytes]) -> bytes | IO[bytes]:
    content.flush()
    return content.getvalue() if isinstance(content, io.BytesIO) else content


def joined_etag(etags: list[str]) -> str:
    """The ETag that S3 gives an object made of these parts."""
    try:
        digests = b"".join(bytes.fromhex(etag.strip('"')) for etag in etags)
    except ValueError:
        return ""
    return f"{hashlib.md5(digests, usedforsecurity=False).hexdigest()}-{len(etags)}"


def _head_unchanged(bucket: Bucket, key: str, etag: str, version: str = "", **options: object) -> Response:
    try:
        response = head(bucket, key, version, **options)
    except Fault as fault:
        if fault.code == "NoSuchKey":
            raise Fault("deleted meanwhile", 412) from fault
        raise
    if etag and etag_of(response) != etag:
        raise Fault("another ETag", 412)
    return response


def _settings_of(bucket: Bucket, like: ObjectInfo) -> dict[str, Any]:
    response = _head_unchanged(bucket, like.key, like.etag, like.version, ChecksumMode="ENABLED")
    # S3 gives every object one of the two CRCs by itself.
    if lost := sorted({name.partition("-")[0] for name in checksums_of(response)} - {"md5", "crc32", "crc64nvme"}):
        _warn(
            f"{like.key!r} loses the {lost[0]} checksum that the store kept for it, since not all of it is sent again"
        )
    settings = {name: response[name] for name in _KEPT if response.get(name)}
    settings |= {"ContentEncoding": content_encoding(response) or None, "Metadata": without_our_record(response)}
    try:
        tags = bucket.request("get_object_tagging", like.key).get("TagSet", [])
    except Fault as fault:
        if not fault.unsupported and fault.status not in (400, 403, 404, 405):
            raise
        if fault.status == 403:
            _warn(f"any S3 tags of {like.key!r} are lost, because they could not be read: allow s3:GetObjectTagging")
        tags = []
    settings["Tagging"] = urlencode({tag["Key"]: tag["Value"] for tag in tags}, quote_via=quote) or None
    return settings


def _warn(message: str) -> None:
    warnings.warn(message, StoreWarning, stacklevel=2)
