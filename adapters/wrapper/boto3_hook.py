"""Wrapping boto3. Only `_make_api_call` sees managed transfers and resources too, and leaves presigned URLs alone."""

import copy
import sys
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import partial, wraps
from typing import IO, Any

import botocore.exceptions as boto_errors
from botocore.response import StreamingBody
from botocore.validate import ParamValidator

from pdpstore.dropin import CommitMode, Home
from pdpstore.errors import UsageError, ignoring

from ..bucket.boto3_sdk import fault_of
from ..bucket.client import Fault, is_unwrapped
from .call import Answer, Call, Origin, lent_customer_key
from .dispatch import OPERATIONS, Wrapper

_CUSTOMER_KEY = ("SSECustomerAlgorithm", "SSECustomerKey", "SSECustomerKeyMD5")
# Each managed transfer, with the position of its Config argument.
_TRANSFERS = {"upload_file": 5, "upload_fileobj": 5, "download_file": 5, "download_fileobj": 5, "copy": 6}
_NEVER_SENT = (boto_errors.ParamValidationError, boto_errors.NoCredentialsError)
# The parameters that pdpstore acts on. botocore reshapes some others before it validates them.
_USED = {"Bucket", "Key", "Body", "Metadata", "ContentLength", "UploadId", "PartNumber", "MultipartUpload", "Delete"}
_USED |= {"VersionId", "Range", "CopySourceRange", "MaxKeys", "Prefix"}

_invalid: ContextVar[str] = ContextVar("pdpstore_invalid_operation", default="")


def wrap(target: Any, *, strict: bool, home: Home, commit: CommitMode = "wait") -> Any:
    """Changes a client, a resource's client or a session in place, and returns it."""
    if any(kind.__module__.partition(".")[0] in ("aiobotocore", "aioboto3") for kind in type(target).__mro__):
        raise UsageError("asynchronous clients cannot be wrapped: use a boto3 client in a thread, or `pdpstore adopt`")
    if hasattr(target, "create_client") or hasattr(target, "_session"):
        _wrap_session(getattr(target, "_session", target), partial(wrap, strict=strict, home=home, commit=commit))
        return target
    client = getattr(getattr(target, "meta", None), "client", target)
    if not _is_s3(client):
        raise UsageError(
            f"this {type(target).__name__} is no S3 client: wrap boto3.client('s3'), a resource or a Session"
        )
    client._pdpstore = Wrapper(client, strict, home, commit)
    if not isinstance(client, _Wrapped):
        client.__class__ = _wrapped_class(type(client))
    _keep_from_crt()
    return target


def _is_s3(client: Any) -> bool:
    return hasattr(client, "_make_api_call") and client.meta.service_model.service_name == "s3"


def _wrap_session(session: Any, wrap_client: Callable[[Any], Any]) -> None:
    def create_client(*arguments: Any, **options: Any) -> Any:
        client = type(session).create_client(session, *arguments, **options)
        return wrap_client(client) if _is_s3(client) else client

    session.create_client = create_client


def _wrapped_class(plain: type) -> type:
    transfers = {name: _managed(getattr(plain, name), at) for name, at in _TRANSFERS.items() if hasattr(plain, name)}
    return type(plain.__name__, (_Wrapped, plain), {"__module__": plain.__module__, **transfers})


class _Wrapped:
    _pdpstore: Wrapper
    _pdpstore_transfer: object = None
    _endpoint: Any
    meta: Any

    def _make_api_call(self, operation: str, parameters: dict[str, Any]) -> Any:
        plain = super()._make_api_call  # type: ignore[misc]
        self._pdpstore.leave_parents_connections(partial(_pool_managers, self._endpoint.http_session))
        if is_unwrapped():
            if operation in ("GetObject", "HeadObject"):
                parameters = {**parameters, **lent_customer_key(parameters["Bucket"], parameters["Key"])}
            return plain(operation, parameters)
        if operation not in OPERATIONS:
            return plain(operation, parameters)
        if _is_valid(self, operation, parameters):
            return self._pdpstore.handle(_BotoCall(self, plain, operation, parameters))
        token = _invalid.set(operation)
        try:
            return plain(operation, parameters)  # for botocore's own error
        finally:
            _invalid.reset(token)

    def _make_request(self, model: Any, *arguments: Any, **options: Any) -> Any:
        if _invalid.get() == model.name:
            raise UsageError(
                f"an event handler completed the parameters of {model.name}, so it would pass pdpstore unseen: "
                "give the bucket, the key and the body in the call itself"
            )
        return super()._make_request(model, *arguments, **options)  # type: ignore[misc]


def _pool_managers(http_session: Any) -> list[Any]:
    return [http_session._manager, *http_session._proxy_managers.values()]


def _is_valid(client: Any, operation: str, parameters: Mapping[str, Any]) -> bool:
    """Whether the parameters that pdpstore acts on are there and well formed. Event handlers may take others."""
    if client.meta.config.parameter_validation is False and "Bucket" in parameters:
        return True
    shape = client.meta.service_model.operation_model(operation).input_shape
    if not parameters.keys() >= set(shape.required_members):
        return False
    validator = ParamValidator()
    used = _USED & parameters.keys() & shape.members.keys()
    return not any(validator.validate(parameters[name], shape.members[name]).has_errors() for name in used)


class _BotoCall(Call):
    def __init__(self, client: Any, plain: Callable[..., Answer], operation: str, parameters: Answer) -> None:
        super().__init__("AppendObject" if "WriteOffsetBytes" in parameters else operation, parameters)
        self.transfer = client._pdpstore_transfer
        self._client = client
        self._plain = plain
        self._name = operation

    def send(self, **changes: Any) -> Answer:
        merged = {**self.parameters, **changes}  # always a copy: botocore encodes some parameters in place
        return self._plain(self._name, {n: v for n, v in merged.items() if v is not None or n not in changes})

    def fault(self, error: BaseException) -> Fault | None:
        if isinstance(error, _NEVER_SENT):
            return Fault(str(error), 400)
        if not isinstance(error, boto_errors.ClientError | boto_errors.BotoCoreError):
            return None
        fault = fault_of(error)
        return fault if isinstance(fault, Fault) else Fault(str(error))

    def refusal(self, status: int, code: str, message: str) -> Exception:
        code = str(status) if self._name == "HeadObject" else code  # such an answer has no body to name a code
        response = {"Error": {"Code": code, "Message": message}, "ResponseMetadata": {"HTTPStatusCode": status}}
        error: Exception = self._client.exceptions.from_code(code)(response, self._name)
        return error

    def as_own(self, error: BaseException) -> BaseException:
        return type(error)(error.response, self._name) if isinstance(error, boto_errors.ClientError) else error

    def origin(self) -> Origin | None:
        source = self.parameters.get("CopySource")
        if isinstance(source, str):
            path, marked, version = source.rpartition("?versionId=")
            bucket, _, key = (path if marked else source).removeprefix("/").partition("/")
            source = {"Bucket": bucket, "Key": key, "VersionId": version if marked else None}
        if isinstance(source, dict) and source.get("Bucket") and source.get("Key"):
            return Origin(source["Bucket"], source["Key"], source.get("VersionId"))
        return None

    def customer_key(self, of_source: bool = False) -> Mapping[str, Any]:
        prefix = "CopySource" if of_source else ""
        return {name: self.parameters[prefix + name] for name in _CUSTOMER_KEY if prefix + name in self.parameters}

    def as_body(self, verified: IO[bytes], length: int, received: Any) -> Any:
        body = StreamingBody(verified, length)
        if received is not None:
            body.set_socket_timeout = received.set_socket_timeout
        return body

    def as_time(self, http_date: str) -> Any:
        parser = self._client._endpoint._response_parser_factory.create_parser("rest-xml")
        return parser._timestamp_parser(http_date)  # the AWS CLI puts in one of its own

    def part_sizes(self) -> Mapping[int, int]:
        upload = {name: self.parameters[name] for name in ("Bucket", "Key", "UploadId")}
        with ignoring(boto_errors.ClientError, boto_errors.PaginationError):
            pages = self._client.get_paginator("list_parts").paginate(**upload, **self.customer_key())
            return {part["PartNumber"]: part["Size"] for page in pages for part in page.get("Parts", [])}
        return {}


def _managed(transfer: Callable[..., Any], config_at: int) -> Callable[..., Any]:
    """Run a transfer on a twin of the client, which marks its requests as one transfer's."""

    @wraps(transfer)
    def method(client: Any, *arguments: Any, **options: Any) -> Any:
        from boto3.s3.transfer import TransferConfig

        config = copy.copy(options.pop("Config", None) or next(iter(arguments[config_at:]), None) or TransferConfig())
        config.preferred_transfer_client = "classic"  # the CRT makes requests of its own, which no wrapper sees
        twin = object.__new__(type(client))
        vars(twin).update(vars(client), _pdpstore_transfer=object())
        return transfer(twin, *arguments[:config_at], **options, Config=config)

    return method


def _keep_from_crt() -> None:
    """For code that builds its own transfer manager around a wrapped client."""
    if "boto3" not in sys.modules:
        return
    from boto3.s3 import transfer

    create = getattr(transfer, "create_crt_transfer_manager", None)
    if create and getattr(create, "func", None) is not _crt_unless_wrapped:
        transfer.create_crt_transfer_manager = partial(_crt_unless_wrapped, create)


def _crt_unless_wrapped(create: Callable[..., Any], client: Any, config: Any) -> Any:
    return None if isinstance(client, _Wrapped) else create(client, config)
