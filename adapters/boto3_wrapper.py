"""Wrapping boto3. Only `_make_api_call` sees managed transfers and resources too, and leaves presigned URLs alone."""

import copy
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, wraps
from typing import IO, Any

import botocore.exceptions as boto_errors
from botocore.response import StreamingBody
from botocore.validate import ParamValidator

from pdpstore.errors import UsageError
from pdpstore.vault.keyring.home import Home

from .bucket.requests import Fault, is_unwrapped
from .s3 import fault_of
from .wrapper.calls import Answer, Call, Origin, lent_customer_key
from .wrapper.dispatch import OPERATIONS, Wrapper

_CUSTOMER_KEY = ("SSECustomerAlgorithm", "SSECustomerKey", "SSECustomerKeyMD5")
_TRANSFERS = ("upload_file", "upload_fileobj", "download_file", "download_fileobj")
_CONFIG_AT = 5
_NEVER_SENT = (boto_errors.ParamValidationError, boto_errors.NoCredentialsError)
# The parameters that pdpstore acts on. botocore reshapes some others before it validates them.
_USED = {"Bucket", "Key", "Body", "Metadata", "ContentLength", "UploadId", "PartNumber", "MultipartUpload", "Delete"}
_USED |= {"VersionId", "Range", "CopySourceRange", "MaxKeys", "Prefix"}


def wrap(target: Any, *, strict: bool, home: Home) -> Any:
    """Changes a client, a resource's client or a session in place, and returns it."""
    if hasattr(target, "create_client") or hasattr(target, "_session"):
        _wrap_session(getattr(target, "_session", target), strict, home)
        return target
    client = getattr(getattr(target, "meta", None), "client", target)
    if not _is_s3(client):
        raise UsageError(
            f"this {type(target).__name__} is no S3 client: wrap boto3.client('s3'), a resource or a Session"
        )
    client._pdpstore = Wrapper(client, strict, home)
    if not isinstance(client, _Wrapped):
        client.__class__ = _wrapped_class(type(client))
    _keep_from_crt()
    return target


def _is_s3(client: Any) -> bool:
    blocking = hasattr(client, "_make_api_call") and not hasattr(client, "__aenter__")
    return blocking and client.meta.service_model.service_name == "s3"


def _wrap_session(session: Any, strict: bool, home: Home) -> None:
    def create_client(*arguments: Any, **options: Any) -> Any:
        client = type(session).create_client(session, *arguments, **options)
        return wrap(client, strict=strict, home=home) if _is_s3(client) else client

    session.create_client = create_client


def _wrapped_class(plain: type) -> type:
    transfers = {name: _classic(getattr(plain, name)) for name in _TRANSFERS if hasattr(plain, name)}
    return type(plain.__name__, (_Wrapped, plain), {"__module__": plain.__module__, **transfers})


class _Wrapped:
    _pdpstore: Wrapper
    _endpoint: Any
    meta: Any

    def _make_api_call(self, operation: str, parameters: dict[str, Any]) -> Any:
        plain = super()._make_api_call  # type: ignore[misc]
        self._pdpstore.leave_parents_connections(partial(_pool_managers, self._endpoint.http_session))
        if is_unwrapped():
            if operation in ("GetObject", "HeadObject"):
                parameters = {**parameters, **lent_customer_key(parameters["Bucket"], parameters["Key"])}
            return plain(operation, parameters)
        if operation not in OPERATIONS or not _is_valid(self, operation, parameters):
            return plain(operation, parameters)
        return self._pdpstore.handle(_BotoCall(self, plain, operation, parameters))


def _pool_managers(http_session: Any) -> list[Any]:
    return [http_session._manager, *http_session._proxy_managers.values()]


def _is_valid(client: Any, operation: str, parameters: Mapping[str, Any]) -> bool:
    """botocore refuses any other request itself, before it sends anything."""
    if client.meta.config.parameter_validation is False:
        return True
    shape = client.meta.service_model.operation_model(operation).input_shape
    if not parameters.keys() >= set(shape.required_members) or not parameters.keys() <= shape.members.keys():
        return False
    validator, used = ParamValidator(), _USED & parameters.keys()
    return not any(validator.validate(parameters[name], shape.members[name]).has_errors() for name in used)


class _BotoCall(Call):
    def __init__(self, client: Any, plain: Callable[..., Answer], operation: str, parameters: Answer) -> None:
        super().__init__("AppendObject" if "WriteOffsetBytes" in parameters else operation, parameters)
        self._client, self._plain, self._name = client, plain, operation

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

    def part_sizes(self) -> Mapping[int, int]:
        upload = {name: self.parameters[name] for name in ("Bucket", "Key", "UploadId")}
        with suppress(boto_errors.ClientError, boto_errors.PaginationError):
            pages = self._client.get_paginator("list_parts").paginate(**upload, **self.customer_key())
            return {part["PartNumber"]: part["Size"] for page in pages for part in page.get("Parts", [])}
        return {}


def _classic(transfer: Callable[..., Any]) -> Callable[..., Any]:
    """The CRT transfer manager makes requests of its own, which no wrapper sees."""

    @wraps(transfer)
    def method(client: Any, *arguments: Any, **options: Any) -> Any:
        from boto3.s3.transfer import TransferConfig

        config = copy.copy(options.pop("Config", None) or next(iter(arguments[_CONFIG_AT:]), None) or TransferConfig())
        config.preferred_transfer_client = "classic"
        return transfer(client, *arguments[:_CONFIG_AT], **options, Config=config)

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
