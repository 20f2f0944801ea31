"""`s3://bucket[/prefix]`, through boto3."""

import base64
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import datetime
from email.utils import parsedate_to_datetime
from functools import cache, lru_cache
from typing import IO, Any

import botocore.exceptions as boto_errors
import botocore.handlers
import botocore.loaders
import botocore.session
from botocore.client import BaseClient
from botocore.config import Config
from botocore.parsers import ResponseParserError
from botocore.response import StreamingBody
from botocore.utils import determine_content_length, parse_timestamp
from urllib3.exceptions import HTTPError

from pdpstore.errors import Error, UsageError
from pdpstore.store import Store

from . import event_handlers
from .client import (
    ACCEPTS_GZIP,
    CONNECTIONS,
    Bucket,
    Fault,
    PerProcess,
    Response,
    is_unwrapped,
    timeouts,
    unwrapped,
)
from .responses import info_of
from .store import BucketStore
from .urls import site_of, split_bucket

__all__ = ["info_of", "is_unwrapped", "open_store", "translate", "unwrapped"]

_SMALL = 1 << 20
_accepts_gzip = ContextVar("pdpstore_accepts_gzip", default=False)
_FORM = "s3://bucket or s3://bucket/prefix"
_NETWORK_ERRORS = (boto_errors.ConnectionError, boto_errors.HTTPClientError, boto_errors.IncompleteReadError)
# botocore's parser lets the last four out when an answer holds a malformed number, date or structure.
_FAILURES = (
    *(boto_errors.ClientError, boto_errors.BotoCoreError, ResponseParserError, HTTPError, OSError),
    *(ValueError, RuntimeError, TypeError, AttributeError),
)


def open_store(place: str, *, client: Any = None, endpoint_url: str | None = None, profile: str | None = None) -> Store:
    """`client` may be boto3's or minio's. Without one, boto3's usual configuration applies."""
    if any(kind.__module__.partition(".")[0] == "minio" for kind in type(client).__mro__):
        from .minio_opener import open_store as open_through_minio

        return open_through_minio(place, client=client)
    scheme, _, path = place.partition("://")
    if scheme.lower() != "s3":
        raise UsageError(f"{place!r} is not an S3 URL. Write {_FORM}.")
    name, prefix = split_bucket(place, path, _FORM)
    if client is None:
        sdk = _own_sdk(endpoint_url, profile, _configuration())
    elif isinstance(client, BaseClient) and client.meta.service_model.service_name == "s3":
        sdk = _Boto(PerProcess(lambda: client))
    else:
        raise UsageError(f"A {type(client).__name__} is not an S3 client. Pass boto3.client('s3') or a minio.Minio.")
    return BucketStore(Bucket(sdk, f"s3://{name}/{prefix}".rstrip("/"), name, prefix))


def translate(error: Exception, place: str, key: str = "") -> Error:
    """pdpstore's error for one that boto3 raised."""
    fault = fault_of(error)
    if isinstance(fault, Error):
        return fault
    if fault.status == 404 and getattr(error, "operation_name", "") == "HeadObject" and fault.code == "404":
        fault.code = "NoSuchKey"
    return fault.as_error(place, key)


def _configuration() -> tuple[object, ...]:
    """Changes whenever a new client might differ from the last one."""
    variables = sorted((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
    files = [
        os.path.expanduser(os.environ.get(variable, f"~/.aws/{name}"))
        for variable, name in (("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials"))
    ]
    edits = [(file, os.path.getmtime(file)) for file in files if os.path.exists(file)]
    return (*variables, *edits, len(botocore.handlers.BUILTIN_HANDLERS))  # importing moto adds a handler


@lru_cache(maxsize=16)
def _own_sdk(endpoint_url: str | None, profile: str | None, configuration: object) -> "_Boto":
    """Stores share a client, since finding a vault opens one for each parent of a path."""
    return _Boto(PerProcess(lambda: _new_client(endpoint_url, profile)))


@cache
def shared_models() -> Any:
    """Shared by all sessions: loading S3's description is most of the cost of a client."""
    return botocore.loaders.create_loader()


def read_times_quickly(session: Any) -> None:
    """botocore's parser of times takes most of the CPU of a listing. S3 sends only two forms."""

    def parsed(text: str) -> Any:
        with suppress(ValueError, TypeError):
            moment = datetime.fromisoformat(text) if text[:1].isdigit() else parsedate_to_datetime(text)
            if moment.tzinfo:
                return moment
        return parse_timestamp(text)

    session.get_component("response_parser_factory").set_parser_defaults(timestamp_parser=parsed)


def _new_client(endpoint_url: str | None, profile: str | None) -> Any:
    if endpoint_url:
        site_of(endpoint_url)
    connect_seconds, read_seconds = timeouts()
    config = Config(
        max_pool_connections=CONNECTIONS,
        connect_timeout=connect_seconds,
        read_timeout=read_seconds,
        tcp_keepalive=True,
        request_checksum_calculation="when_required",  # some stores keep aws-chunked framing as if it were data
        response_checksum_validation="when_required",
    )
    try:
        session = botocore.session.Session(profile=profile)
        session.register_component("data_loader", shared_models())
        read_times_quickly(session)
        # The store retries, and knows when it has. The adaptive mode still limits the rate.
        mode = "adaptive" if session.get_config_variable("retry_mode") == "adaptive" else "standard"
        config = config.merge(Config(retries={"mode": mode, "total_max_attempts": 1}))
        client = session.create_client("s3", endpoint_url=endpoint_url or None, config=config)
        client._pdpstore_max_attempts = session.get_config_variable("max_attempts")
        return client
    except (boto_errors.BotoCoreError, ValueError) as error:
        raise _wrong_set_up(error) from error


def _wrong_set_up(error: Exception) -> UsageError:
    if isinstance(error, boto_errors.NoCredentialsError):
        return UsageError(
            "No AWS credentials were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a profile."
        )
    unreadable = isinstance(error, boto_errors.ConfigParseError)
    advice = "It must be INI text in UTF-8, with no byte-order mark" if unreadable else "Check the AWS configuration"
    return UsageError(f"boto3 cannot go on: {' '.join(str(error).split())}. {advice}.")


def fault_of(error: Exception, *, sdk_retries: bool = False) -> Fault | Error:
    if isinstance(error, boto_errors.ClientError):
        said = error.response.get("Error", {})
        about = error.response.get("ResponseMetadata", {})
        return Fault(
            said.get("Message") or "",
            about.get("HTTPStatusCode", 0),
            said.get("Code") or "",
            repeated=about.get("RetryAttempts", 0) > 0,
            final=sdk_retries and about.get("MaxAttemptsReached", False) and about.get("HTTPStatusCode") != 409,
        )
    if isinstance(error, _NETWORK_ERRORS):
        return Fault(str(error), final=sdk_retries)
    if isinstance(error, boto_errors.BotoCoreError):
        return _wrong_set_up(error)
    return Fault(f"{type(error).__name__}: {error}")


def _send_at_once(params: dict[str, Any], **_: object) -> None:
    """Our small bodies wait for no "100 Continue".

    That saves a round trip, and before 1.44 botocore hangs in such a request after one that was answered early.
    """
    if is_unwrapped() and "Expect" in params["headers"] and (determine_content_length(params["body"]) or 0) <= _SMALL:
        del params["headers"]["Expect"]


def _accept_gzip(request: Any, **_: object) -> None:
    """After signing, since Google's front end rewrites this header."""
    if _accepts_gzip.get():
        request.headers["Accept-Encoding"] = "gzip"


@contextmanager
def accepting_gzip(client: Any, accepts: bool) -> Iterator[None]:
    """Google Cloud Storage unpacks a gzip-encoded object unless the request accepts gzip."""
    client.meta.events.register_first("before-send.s3", _accept_gzip, unique_id="pdpstore-accept-gzip")
    token = _accepts_gzip.set(accepts)
    try:
        yield
    finally:
        _accepts_gzip.reset(token)


def _crc32_of(body: bytes | IO[bytes]) -> str:
    if isinstance(body, bytes):
        checksum = zlib.crc32(body)
    else:
        checksum = 0
        while piece := body.read(1 << 20):
            checksum = zlib.crc32(piece, checksum)
        body.seek(0)
    return base64.b64encode(checksum.to_bytes(4)).decode()


class _Boto:
    def __init__(self, client: PerProcess) -> None:
        self._client = client
        self.endpoint: str = self.client.meta.endpoint_url
        self._sdk_retries = (self.client.meta.config.retries or {}).get("total_max_attempts") != 1
        self.max_attempts: int | None = vars(self.client).get("_pdpstore_max_attempts")

    @property
    def client(self) -> Any:
        return self._client()

    def objection(self, name: str) -> str:
        return ""

    def send(self, operation: str, parameters: Mapping[str, Any]) -> Response:
        if "Body" in parameters and self.client.meta.config.request_checksum_calculation == "when_supported":
            # Given none, such a client sends its checksum in aws-chunked framing, which some stores keep as data.
            parameters = {**parameters, "ChecksumCRC32": _crc32_of(parameters["Body"])}
        self.client.meta.events.register_last("before-call.s3", _send_at_once, unique_id="pdpstore-send-at-once")
        event_handlers.guard(self.client)
        parameters = dict(parameters)
        try:
            with accepting_gzip(self.client, parameters.pop(ACCEPTS_GZIP, False)):
                response: dict[str, Any] = getattr(self.client, operation)(**parameters)
        except _FAILURES as error:
            raise fault_of(error, sdk_retries=self._sdk_retries) from error
        if "Body" in response:
            response["Body"] = _Body(response["Body"])
        return response


class _Body:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def read(self, size: int, /) -> bytes:
        try:
            # The base class's read skips botocore's checksum, which would withhold damaged bytes from the audit.
            piece: bytes = StreamingBody.read(self._stream, size)
        except _FAILURES as error:
            raise Fault(f"the body was cut short: {error}") from error
        return piece

    def close(self) -> None:
        self._stream.close()
