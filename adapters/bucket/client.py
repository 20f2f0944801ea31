"""Requests to a bucket through either SDK: what is retried, and what each failure means."""

import base64
import hashlib
import logging
import math
import os
import random
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol

from pdpstore.errors import (
    Archived,
    BadCredentials,
    Contested,
    Denied,
    Error,
    LimitError,
    NotFound,
    NoVault,
    Unavailable,
    UsageError,
)
from pdpstore.store import give_up_at

from .access import with_access
from .urls import site_of

logger = logging.getLogger("pdpstore.adapters.bucket")

Response = Mapping[str, Any]

ATTEMPTS = 6
THROTTLED_ATTEMPTS = 20
"""With the pauses between them, these outlast a minute of SlowDown."""
FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 100
"""As a multiple of the first."""
RETRY_SECONDS = 120
CONNECT_SECONDS = 10
READ_SECONDS = 60
CONNECTIONS = 64

ACCEPTS_GZIP = "AcceptsGzip"
"""A parameter of our own. Without that header, Google's S3 interface unpacks objects that are stored gzipped."""

_PASSING_CODES = {"RequestTimeout", "SlowDown", "InternalError", "BadDigest", "IncompleteBody"}
_CREDENTIAL_CODES = {"ExpiredToken", "InvalidToken", "TokenRefreshRequired", "InvalidAccessKeyId"}
_CREDENTIAL_CODES |= {"SignatureDoesNotMatch", "RequestTimeTooSkewed", "InvalidTokenId"}
DIRECTORY_BUCKET = "is in a directory bucket (S3 Express), whose listings have no order. Use a general purpose bucket."
_REGION_CODES = {"PermanentRedirect", "AuthorizationHeaderMalformed", "IllegalLocationConstraintException"}
_SERVICE_CODES = _PASSING_CODES | _CREDENTIAL_CODES | _REGION_CODES
_SERVICE_CODES |= {"AccessDenied", "AccessControlListNotSupported", "AccountProblem", "AllAccessDisabled", "Forbidden"}
_SERVICE_CODES |= {"BadRequest", "InvalidArgument", "InvalidBucketName", "InvalidObjectState", "InvalidRequest"}
_SERVICE_CODES |= {"MethodNotAllowed", "NotImplemented", "NotSignedUp", "OperationAborted", "Unauthorized"}
_SERVICE_CODES |= {"Redirect", "ServiceUnavailable", "TemporaryRedirect", "TooManyRequests", "QuotaExceeded"}
_SERVICE_CODES |= {"SlowDownRead", "SlowDownWrite", "XMinioAdminBucketQuotaExceeded", "XMinioStorageFull"}
_SERVICE_CODES |= {"KeyTooLongError", "XMinioInvalidObjectName"}  # a probe for a vault has a part of the caller's key
_SERVICE_STATUSES = {0, 301, 307, 400, 401, 403, 405, 408, 409, 429}

_unwrapped = ContextVar("pdpstore_unwrapped", default=False)


def timeouts() -> tuple[float, float]:
    """The seconds that a new client of either SDK waits to connect, and for each read."""
    return CONNECT_SECONDS, READ_SECONDS


@contextmanager
def unwrapped() -> Iterator[None]:
    """Inside, a wrapped client behaves as a plain one, in this thread."""
    token = _unwrapped.set(True)
    try:
        yield
    finally:
        _unwrapped.reset(token)


def is_unwrapped() -> bool:
    return _unwrapped.get()


@dataclass(eq=False)
class Fault(Exception):
    """A failed request, in terms common to the SDKs. It never leaves the adapters."""

    detail: str
    status: int = 0
    """0 where no usable answer came."""
    code: str = ""
    repeated: bool = False
    """The request was sent more than once, so it may have met its own first attempt."""
    final: bool = False
    """The SDK has already used up retries of its own, or none could help."""

    @property
    def passing(self) -> bool:
        if self.unsupported or self.final:
            return False
        return self.status in (0, 408, 409, 429) or self.status >= 500 or self.code in _PASSING_CODES

    @property
    def unsupported(self) -> bool:
        return self.status == 501 or self.code == "NotImplemented"

    @property
    def is_about_the_service(self) -> bool:
        """Whether it is known to concern the network, the rights or the load, and so says nothing of any object."""
        is_known = self.code in _SERVICE_CODES or self.code in ("", str(self.status)) or self.code.startswith("KMS.")
        return is_known and (self.status in _SERVICE_STATUSES or self.status >= 500)

    @property
    def says_absent(self) -> bool:
        """Whether some caller takes it for "no such file", as s3fs does with nearly every NoSuch code."""
        return self.status == 404 or self.code in ("404", "NotFound") or self.code.startswith("NoSuch")

    @property
    def is_refusal(self) -> bool:
        """Whether it shows that the store changed nothing, and never will."""
        return not self.repeated and (400 <= self.status < 500 or self.unsupported)

    def as_error(self, place: str, key: str = "") -> Error:
        error = self._error_for(place, key)
        error.is_refusal = self.is_refusal
        return error

    def _error_for(self, place: str, key: str) -> Error:
        where = f"{key!r} in {place}" if key else place
        said = ascii(f"{self.code or self.status}: {self.detail}"[:300] if self.status else self.detail[:300])
        if self.code in ("NoSuchBucket", "InvalidBucketName"):
            return NoVault(f"The bucket of {place} does not exist. Check its name and the endpoint, or create it.")
        if key and self.code in ("NoSuchKey", "NoSuchVersion"):
            return NotFound(f"There is no object {where}. Check the key.")
        if self.code == "InvalidObjectState":
            return Archived(f"{where} is archived. Restore it, then try again.", key)
        if self.status == 400 and "end in a delimiter" in self.detail:
            return UsageError(f"{place} {DIRECTORY_BUCKET}")
        if self.status in (401, 403) or self.code in _CREDENTIAL_CODES or self.code.startswith("KMS."):
            kind = BadCredentials if self.status == 401 or self.code in _CREDENTIAL_CODES else Denied
            return kind(f"Access to {where} was refused ({said}). Check the credentials and their rights.", key)
        if self.status == 412:
            return Contested(f"{where} changed while it was in use. Try again.", key)
        if self.status == 301 or self.code in _REGION_CODES:
            return UsageError(f"{place} lies in another region ({said}). Set the bucket's region.")
        if self.code in ("KeyTooLongError", "MetadataTooLarge", "EntityTooLarge", "XMinioInvalidObjectName"):
            return LimitError(f"The store cannot hold {where} ({said}). Keep within its limits.")
        return Unavailable(f"No usable answer for {where} ({said}). Check the endpoint, or try again later.", key)


class Body(Protocol):
    """The body of a reply, as either SDK streams it."""

    def read(self, size: int, /) -> bytes:
        """Up to `size` bytes, just as they are stored. Raises `Fault`."""

    def close(self) -> None: ...


class Sdk(Protocol):
    """One SDK's client. Operations, parameters and responses go by the names that boto3 gives them."""

    @property
    def client(self) -> Any: ...

    @property
    def endpoint(self) -> str: ...

    @property
    def max_attempts(self) -> int | None:
        """As the user has configured it, if they have."""

    def objection(self, name: str) -> str:
        """Why this SDK cannot send an object's name as it is; empty if it can."""

    def send(self, operation: str, parameters: Mapping[str, Any]) -> Response:
        """One attempt. Raises `Fault`, or `UsageError` for a wrong set-up."""


class PerProcess:
    """A client that is made anew after a fork, since two processes must not share a connection."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make
        self._client = make()
        self._process = os.getpid()

    def __call__(self) -> Any:
        if self._process != os.getpid():
            self._client = self._make()
            self._process = os.getpid()
        return self._client


class Backoff:
    """Pauses between attempts, for a bounded number of them and a bounded time."""

    def __init__(self, max_attempts: int | None = None) -> None:
        self._max_attempts = max_attempts
        self.failures = 0
        self._deadline = 0.0

    def pause_or_raise(self, fault: Fault) -> None:
        fault.repeated |= self.failures > 0
        self._deadline = self._deadline or time.monotonic() + (math.inf if self._max_attempts else RETRY_SECONDS)
        self.failures += 1
        is_throttled = fault.code == "SlowDown" or fault.status == 429
        attempts = self._max_attempts or (THROTTLED_ATTEMPTS if is_throttled else ATTEMPTS)
        if not fault.passing or self.failures >= attempts or time.monotonic() > min(self._deadline, give_up_at.get()):
            logger.debug("request failed: %s %s", fault.status, fault.code)
            raise fault
        logger.debug("retry %d after %s %s", self.failures, fault.status or "no answer", fault.code)
        time.sleep(FIRST_PAUSE * min(2 ** (self.failures - 1), _LONGEST_PAUSE) * random.SystemRandom().uniform(0.5, 1))


class Bucket:
    """A root in a bucket, and the way to reach it."""

    def __init__(self, sdk: Sdk, place: str, name: str, prefix: str) -> None:
        self.sdk = sdk
        self.place = place
        self.name = name
        self.root = prefix + "/" if prefix else ""
        self.address = f"s3://{site_of(sdk.endpoint)}/{name}/{self.root}".rstrip("/")
        self.on_aws = self.address.startswith("s3://[aws")
        self.known_to_exist = False
        self.settings: Mapping[str, str] = {}
        self.wants_equal_parts = ".r2.cloudflarestorage.com" in self.address
        self.compresses_replies = False
        self._wants_md5 = False
        if name.endswith("--x-s3"):
            raise UsageError(f"{place} {DIRECTORY_BUCKET}")

    def request(self, operation: str, key: str | None = None, **parameters: Any) -> Response:
        """Send, with retries, leaving out parameters that are None. Raises `Fault`."""
        parameters = {name: value for name, value in parameters.items() if value is not None}
        parameters["Bucket"] = self.name
        if key is not None:
            parameters["Key"] = self.root + key
        parameters = with_access(self.sdk.client, operation, parameters, self.settings)
        if operation in ("get_object", "head_object") and not self.compresses_replies:
            parameters[ACCEPTS_GZIP] = True
        patience = Backoff(self.sdk.max_attempts)
        while True:
            try:
                response = self._attempt(operation, parameters)
            except Fault as fault:
                # Buckets with Object Lock refuse a body that comes without a checksum.
                if fault.status == 400 and "Content-MD5" in fault.detail and _lacks_md5(parameters):
                    self._wants_md5 = True
                elif fault.status == 409 and operation == "complete_multipart_upload" and _is_conditional(parameters):
                    raise Fault(
                        "S3 wants a new upload after a conflict", 412, repeated=patience.failures > 0
                    ) from fault
                else:
                    patience.pause_or_raise(fault)
                continue
            self.known_to_exist = True
            if not (parameters.pop(ACCEPTS_GZIP, False) and _was_compressed_in_transit(response)):
                return response
            self.compresses_replies = True
            if "Body" in response:
                response["Body"].close()

    def _attempt(self, operation: str, parameters: dict[str, Any]) -> Response:
        if self._wants_md5 and _lacks_md5(parameters):
            parameters["ContentMD5"] = _md5_of(parameters["Body"])
        if hasattr(parameters.get("Body"), "seek"):
            parameters["Body"].seek(0)
        # Only these: other parameters hold content, signed records and encryption keys.
        target = parameters.get("Key") or parameters.get("Prefix", "")
        logger.debug("%s s3://%s/%s %s", operation, self.name, target, parameters.get("Range", ""))
        with unwrapped():
            return self.sdk.send(operation, parameters)

    @contextmanager
    def translating(self, key: str = "") -> Iterator[None]:
        """Turn faults, and answers that lack what they must have, into pdpstore's errors."""
        try:
            yield
        except Fault as fault:
            raise fault.as_error(self.place, key) from fault.__cause__
        except KeyError as error:
            raise Fault(f"the answer has no {error}").as_error(self.place, key) from error


def _is_conditional(parameters: Mapping[str, Any]) -> bool:
    return "IfMatch" in parameters or "IfNoneMatch" in parameters


def _was_compressed_in_transit(response: Response) -> bool:
    """A gateway that does so sends no length, or weakens the ETag."""
    is_stored_so = "ContentLength" in response and not response.get("ETag", "").startswith("W/")
    return "gzip" in response.get("ContentEncoding", "") and not is_stored_so


def _lacks_md5(parameters: Mapping[str, Any]) -> bool:
    return "Body" in parameters and "ContentMD5" not in parameters


def _md5_of(body: Any) -> str:
    if hasattr(body, "seek"):
        body.seek(0)
        digest = hashlib.file_digest(body, lambda: hashlib.md5(usedforsecurity=False))
    else:
        digest = hashlib.md5(body, usedforsecurity=False)
    return base64.b64encode(digest.digest()).decode()
