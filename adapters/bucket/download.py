"""Reading from a bucket: exactly the bytes asked for, of one object, however the server cuts or widens them."""

from dataclasses import replace
from typing import Self

from pdpstore.store import ObjectInfo

from .client import Backoff, Body, Bucket, Fault, Response
from .responses import checksums_of, etag_of, info_of, range_of

_CHUNK = 8 << 20
_RANGE_OF_A_HUGE_OBJECT = 64 << 20
_REAL_PROGRESS = 1 << 20
"""Bytes that earn a fresh set of attempts, so that a long read outlasts many cuts but a trickle does not."""


def head(bucket: Bucket, key: str, version: str = "", **options: object) -> Response:
    try:
        response = bucket.request("head_object", key, VersionId=version or None, **options)
    except Fault as fault:
        # An answer to HEAD has no body to say what is missing; 405 is the answer for a delete marker.
        if fault.code != "NoSuchBucket" and (fault.status == 404 or (version and fault.status == 405)):
            fault.code = "NoSuchKey" if _bucket_may_exist(bucket) else "NoSuchBucket"
        raise
    if "ContentLength" not in response:
        raise Fault("the answer gives no size")
    return response


def _bucket_may_exist(bucket: Bucket) -> bool:
    if not bucket.known_to_exist:
        try:
            bucket.request("head_bucket")
        except Fault as fault:
            bucket.known_to_exist = fault.status == 403
            return fault.status != 404
    return True


class BucketReading:
    """With `etag`, any other content is `Contested`."""

    def __init__(self, bucket: Bucket, key: str, start: int, end: int | None, version: str, etag: str = "") -> None:
        self._bucket = bucket
        self._key = key
        self._version = version
        self._etag = etag
        self._position = self._checkpoint = start
        self._body: Body | None = None
        self._body_position = self._body_end = 0
        self._in_ranges = False
        self._patience = Backoff(self._bucket.sdk.max_attempts)
        with bucket.translating(key):
            self.info = self._begin(end)
        self._etag = self.info.etag
        self._end = self.info.size if end is None else min(end, self.info.size)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def _begin(self, end: int | None) -> ObjectInfo:
        if end is not None and end <= self._position:
            return self._stat()
        while True:
            try:
                return self._open(end)
            except Fault as fault:
                if fault.code == "EntityTooLarge" and not self._in_ranges:  # AWS sends at most 5 TB for one GET
                    self._in_ranges = True
                    described = head(self._bucket, self._key, self._version, ChecksumMode="ENABLED")
                    whole = self._position == 0 and end is None
                    return replace(info_of(self._key, described), checksums=checksums_of(described) if whole else {})
                if fault.status != 416:
                    raise
            info = self._stat()
            if self._position >= info.size:
                return info
            self._patience.pause_or_raise(Fault("the store refuses a range that lies inside the object"))

    def _stat(self) -> ObjectInfo:
        return info_of(self._key, head(self._bucket, self._key, self._version))

    def _open(self, end: int | None) -> ObjectInfo:
        whole = self._position == 0 and end is None
        last = "" if end is None or end >= 1 << 62 else end - 1
        response = self._bucket.request(
            "get_object",
            self._key,
            Range=None if whole else f"bytes={self._position}-{last}",
            ChecksumMode="ENABLED" if whole else None,
            VersionId=self._version or None,
            IfMatch=f'"{self._etag}"' if self._etag else None,
        )
        self._body = response["Body"]
        try:
            return self._accept(response)
        except BaseException:
            self._close()
            raise

    def _accept(self, response: Response) -> ObjectInfo:
        if self._etag and etag_of(response) != self._etag:
            raise Fault("another ETag", 412)
        sent = range_of(response)
        if sent is None and (response.get("ContentRange") or response["ResponseMetadata"]["HTTPStatusCode"] == 206):
            raise Fault("the store does not say which range it sent")
        if sent is None and "ContentLength" not in response:
            info = self._stat()
            if info.etag != etag_of(response):
                raise Fault("another ETag", 412)
        else:
            info = info_of(self._key, response)
        self._body_position, self._body_end = sent[:2] if sent else (0, info.size)
        if sent and response.get("ContentLength", sent[1] - sent[0]) != sent[1] - sent[0]:
            raise Fault("the store sent another length than that of the range it named")
        if info.size < 0:
            raise Fault("the store gave a negative size")
        if info.size == 0 and self._body:
            self._body.read(1)  # hands the connection back to the pool
        return info

    def read(self, size: int, /) -> bytes:
        goal = min(self._position + size, self._end)
        pieces = []
        with self._bucket.translating(self._key):
            while self._position < goal:
                if self._in_ranges and self._position == self._body_end:
                    self._close()
                body = self._body or self._resume()
                try:
                    pieces.append(self._next_piece(body, goal))
                except Fault as fault:
                    self._close()
                    if self._position - self._checkpoint >= _REAL_PROGRESS:
                        self._checkpoint = self._position
                        self._patience = Backoff(self._bucket.sdk.max_attempts)
                    self._patience.pause_or_raise(fault)
        return b"".join(pieces)

    def _resume(self) -> Body:
        if not self._etag:
            raise Fault("the body was cut short, and has no ETag to resume it by")
        try:
            end = min(self._end, self._position + _RANGE_OF_A_HUGE_OBJECT) if self._in_ranges else self._end
            if self._open(end).size != self.info.size:
                raise Fault("another size", 412)
        except Fault as fault:
            self._close()
            if fault.status in (404, 416):
                raise Fault("gone half-way", 412) from fault
            raise
        assert self._body is not None
        return self._body

    def _next_piece(self, body: Body, goal: int) -> bytes:
        if not self._body_position <= self._position < self._body_end:
            raise Fault("the store sent another range than the one asked for")
        while self._body_position < self._position:  # the store ignored the range, or widened it
            self._take(body, self._position)
        piece = self._take(body, min(goal, self._body_end))
        self._position += len(piece)
        return piece

    def _take(self, body: Body, up_to: int) -> bytes:
        piece = body.read(min(up_to - self._body_position, _CHUNK))
        if not piece:
            raise Fault("the body was cut short")
        self._body_position += len(piece)
        return piece

    def _close(self) -> None:
        body = self._body
        self._body = None
        if body:
            body.close()
