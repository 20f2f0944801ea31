"""A call to a botocore client, synchronous or not, as the wrapper sees it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import botocore.exceptions as boto_errors
from botocore.response import StreamingBody
from botocore.validate import ParamValidator

from pdpstore.dropin import Download
from pdpstore.errors import UsageError, ignoring

from ..bucket import event_handlers
from ..bucket.boto3_sdk import accepting_gzip, fault_of
from ..bucket.client import Fault
from .call import Answer, Call, Origin, lent_customer_key

_CUSTOMER_KEY = ("SSECustomerAlgorithm", "SSECustomerKey", "SSECustomerKeyMD5")
_OF_AN_UPLOAD = ("Bucket", "Key", "UploadId", "RequestPayer", "ExpectedBucketOwner")
_NEVER_SENT = (boto_errors.ParamValidationError, boto_errors.NoCredentialsError)
_CUT = (
    TimeoutError,
    ConnectionError,
    boto_errors.ReadTimeoutError,
    boto_errors.IncompleteReadError,
    getattr(boto_errors, "ResponseStreamingError", ConnectionError),  # the AWS CLI's own botocore lacks it
)
# The parameters that pdpstore acts on. botocore reshapes some others before it validates them.
_USED = {"Bucket", "Key", "Body", "Metadata", "ContentLength", "UploadId", "PartNumber", "MultipartUpload", "Delete"}
_USED |= {"VersionId", "Range", "CopySourceRange", "MaxKeys", "Prefix"}

_invalid: ContextVar[str] = ContextVar("pdpstore_invalid_operation", default="")


class ParameterHandlers:
    """Runs the application's handlers on a call's parameters, as botocore would."""

    def __init__(self, client: Any, operation: str, parameters: Answer) -> None:
        self._client = client
        self._operation = operation
        self._is_provided = False
        self.parameters = dict(parameters)
        self.context: dict[str, Any] = {}

    def run(self) -> Iterator[tuple[str, Any]]:
        """Each handler's event and result. The caller awaits the result if it must, and hands it to `take`."""
        for event, handler in event_handlers.parameter_handlers(self._client, self._operation):
            model = self._client.meta.service_model.operation_model(self._operation)
            yield event, handler(params=self.parameters, model=model, context=self.context, event_name=event)

    def take(self, event: str, result: Any) -> None:
        if result is not None and event.startswith("provide-client-params") and not self._is_provided:
            self.parameters = result
            self._is_provided = True


def with_lent_key(operation: str, parameters: Answer) -> Answer:
    is_read = operation in ("GetObject", "HeadObject")
    return {**parameters, **lent_customer_key(parameters["Bucket"], parameters["Key"])} if is_read else parameters


@contextmanager
def refusing_to_send(operation: str) -> Iterator[None]:
    token = _invalid.set(operation)
    try:
        yield
    finally:
        _invalid.reset(token)


def require_valid(operation: str) -> None:
    if _invalid.get() == operation:
        raise UsageError(
            f"the SDK completed the parameters of {operation}, so it would pass pdpstore unseen",
            advice="give the bucket, the key and the body in the call itself",
        )


def is_valid(client: Any, operation: str, parameters: Mapping[str, Any]) -> bool:
    """Whether the parameters that pdpstore acts on are there and well formed. Event handlers may take others."""
    if client.meta.config.parameter_validation is False and "Bucket" in parameters:
        return True
    shape = client.meta.service_model.operation_model(operation).input_shape
    if not parameters.keys() >= set(shape.required_members):
        return False
    validator = ParamValidator()
    used = _USED & parameters.keys() & shape.members.keys()
    return not any(validator.validate(parameters[name], shape.members[name]).has_errors() for name in used)


class BotoCall(Call):
    """One call of a boto3 client, after the application's handlers have had its parameters."""

    def __init__(self, client: Any, plain: Callable[..., Answer], operation: str, handled: ParameterHandlers) -> None:
        parameters = handled.parameters
        self._context = handled.context
        super().__init__("AppendObject" if "WriteOffsetBytes" in parameters else operation, parameters)
        self.transfer = client._pdpstore_transfer
        self.is_managed = self.transfer is not None
        self._client = self.lister = client
        self._plain = plain
        self._name = operation

    def send(self, **changes: Any) -> Answer:
        merged = {**self.parameters, **changes}  # always a copy: botocore encodes some parameters in place
        with (
            event_handlers.already_applied(self._context, is_tagged="Body" in changes),
            accepting_gzip(self._client, self.accepts_gzip),
        ):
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

    def is_cut(self, error: BaseException) -> bool:
        return self.is_managed and isinstance(error, _CUT)

    def origin(self) -> Origin | None:
        source = self.parameters.get("CopySource")
        if isinstance(source, str):
            path, marked, version = source.rpartition("?versionId=")
            bucket, _, key = (path if marked else source).removeprefix("/").partition("/")
            source = {"Bucket": bucket, "Key": key, "VersionId": version if marked else None}
        if isinstance(source, dict) and source.get("Bucket") and source.get("Key"):
            return Origin(source["Bucket"], source["Key"], source.get("VersionId") or None)
        return None

    def customer_key(self, of_source: bool = False) -> Mapping[str, Any]:
        prefix = "CopySource" if of_source else ""
        return {name: self.parameters[prefix + name] for name in _CUSTOMER_KEY if prefix + name in self.parameters}

    def as_body(self, download: Download, length: int, received: Any) -> Any:
        body = StreamingBody(download.as_file(), length)
        if received is not None:
            body.set_socket_timeout = received.set_socket_timeout
        return body

    def as_time(self, http_date: str) -> Any:
        parser = self._client._endpoint._response_parser_factory.create_parser("rest-xml")
        return parser._timestamp_parser(http_date)  # the AWS CLI puts in one of its own

    def part_sizes(self) -> Mapping[int, int]:
        upload = {name: self.parameters[name] for name in _OF_AN_UPLOAD if name in self.parameters}
        with ignoring(boto_errors.ClientError, boto_errors.PaginationError):
            pages = self.lister.get_paginator("list_parts").paginate(**upload, **self.customer_key())
            return {part["PartNumber"]: part["Size"] for page in pages for part in page.get("Parts", [])}
        return {}
