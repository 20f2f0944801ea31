"""Wrapping a `minio.Minio`. All its requests pass through `_execute`, where they are given boto3's names."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any
from urllib.parse import unquote
from xml.etree import ElementTree

from minio.error import MinioException, S3Error
from minio.xml import findtext
from urllib3 import BaseHTTPResponse, HTTPHeaderDict, HTTPResponse
from urllib3.exceptions import HTTPError

from pdpstore.dropin import CommitMode, Home, Transfer
from pdpstore.errors import StoreWarning, UsageError
from pdpstore.store import METADATA_PREFIX

from ..bucket.client import Fault, is_unwrapped
from ..bucket.minio_sdk import access_of_headers, fault_of, fields_of_headers
from .call import RECORD_HEADER, Answer, Call, Origin, lent_customer_key, records_folder
from .dispatch import Wrapper
from .list_objects import AFTER_ALL, require_under

_CUSTOMER_KEY = "server-side-encryption-customer-"
_HEADERS = {
    "ContentEncoding": "Content-Encoding",
    "CopySource": "x-amz-copy-source",
    "CopySourceIfMatch": "x-amz-copy-source-if-match",
    "CopySourceIfModifiedSince": "x-amz-copy-source-if-modified-since",
    "CopySourceIfNoneMatch": "x-amz-copy-source-if-none-match",
    "CopySourceIfUnmodifiedSince": "x-amz-copy-source-if-unmodified-since",
    "CopySourceRange": "x-amz-copy-source-range",
    "IfMatch": "If-Match",
    "IfModifiedSince": "If-Modified-Since",
    "IfNoneMatch": "If-None-Match",
    "MetadataDirective": "x-amz-metadata-directive",
    "Range": "Range",
}
_QUERY = {
    "PartNumber": "partNumber",
    "ResponseContentEncoding": "response-content-encoding",
    "UploadId": "uploadId",
    "VersionId": "versionId",
}
_SUBRESOURCES = {"acl", "attributes", "legal-hold", "restore", "retention", "tagging", "torrent"}
_ON_UPLOAD = {"PUT": "UploadPart", "POST": "CompleteMultipartUpload", "DELETE": "AbortMultipartUpload"}
_ON_OBJECT = {"PUT": "PutObject", "GET": "GetObject", "HEAD": "HeadObject", "DELETE": "DeleteObject"}

_transfer: ContextVar[Transfer | None] = ContextVar("pdpstore_minio_transfer", default=None)


@contextmanager
def _one_transfer() -> Iterator[None]:
    token = _transfer.set(Transfer(by_version=True))
    try:
        yield
    finally:
        _transfer.reset(token)


def wrap(client: Any, *, strict: bool, home: Home, commit: CommitMode = "wait") -> Any:
    """Changes the client in place, and returns it."""
    if not hasattr(client, "_list_objects"):
        raise UsageError(f"cannot wrap a {type(client).__name__}: give a minio.Minio")
    client._pdpstore = Wrapper(client, strict, home, commit)
    if not issubclass(kind := type(client), _Wrapped):  # read once, since another thread may be wrapping it too
        client.__class__ = type(kind.__name__, (_Wrapped, kind), {})
    return client


class _Wrapped:
    _pdpstore: Wrapper
    _http: Any

    def _execute(
        self,
        method: str,
        bucket_name: str | None = None,
        object_name: str | None = None,
        body: bytes | None = None,
        headers: Mapping[str, Any] | None = None,
        query_params: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Any:
        self._pdpstore.leave_parents_connections(lambda: [self._http])
        execute = super()._execute  # type: ignore[misc]
        query = dict(query_params or {})
        named = dict(headers or {})

        def plain(body: bytes | None, headers: Mapping[str, Any], query: Mapping[str, Any]) -> Any:
            return execute(method, bucket_name, object_name, body, dict(headers), dict(query), **options)

        if is_unwrapped():
            lent = lent_customer_key(bucket_name or "", object_name or "") if method in ("GET", "HEAD") else {}
            return plain(body, {**named, **lent}, query)
        operation = _operation(method, object_name, {name.lower() for name in named}, query) if bucket_name else None
        if operation is None:
            return plain(body, named, query)
        names = {"Bucket": bucket_name, "Key": object_name or "", **access_of_headers(named)}
        call = _MinioCall(operation, names, plain, body, named, query)
        return _as_response(self._pdpstore.handle(call), call)

    def compose_object(self, *arguments: Any, **options: Any) -> Any:
        """The SDK computes its ranges from each source's size, so it must copy the write that it measured."""
        with _one_transfer():
            return super().compose_object(*arguments, **options)  # type: ignore[misc]

    def put_object(self, *arguments: Any, **options: Any) -> Any:
        with _one_transfer():
            return super().put_object(*arguments, **options)  # type: ignore[misc]

    def make_bucket(self, *arguments: Any, **options: Any) -> None:
        super().make_bucket(*arguments, **options)  # type: ignore[misc]
        self._pdpstore.saw_new_bucket()

    def _list_objects(self, bucket_name: str, **options: Any) -> Iterator[Any]:
        self._pdpstore.refuse_spread(bucket_name, options.get("prefix") or "")
        skipped: set[str] = set()
        while True:
            for found in super()._list_objects(bucket_name, **options):  # type: ignore[misc]
                require_under(options.get("prefix") or "", found.object_name)
                folder = records_folder(found.object_name)
                if not folder:
                    yield _without_record(found)
                elif options.get("delimiter") is None and folder not in skipped and not _lists_versions(options):
                    skipped.add(folder)
                    options |= {"start_after": folder + AFTER_ALL, "continuation_token": None}
                    break
            else:
                return


def _lists_versions(options: Mapping[str, Any]) -> bool:
    """The SDK yields a page's delete markers after all its versions, so a leap would lose some."""
    return bool(options.get("include_version") or options.get("version_id_marker"))


def _without_record(found: Any) -> Any:
    for name in [name for name in found.metadata or () if name.lower() == RECORD_HEADER]:
        del found.metadata[name]
    return found


def _operation(method: str, key: str | None, headers: set[str], query: Mapping[str, Any]) -> str | None:
    """None for a request that neither reads nor changes an object's bytes."""
    if not key:
        if "delete" in query:
            return "DeleteObjects"
        return "DeleteBucket" if method == "DELETE" and not query else None
    if not _SUBRESOURCES.isdisjoint(query):
        return None
    if "x-amz-write-offset-bytes" in headers:
        return "AppendObject"
    if "x-amz-meta-snowball-auto-extract" in headers:
        return "ExtractArchive"
    if _HEADERS["CopySource"] in headers:
        return "UploadPartCopy" if "uploadId" in query else "CopyObject"
    if "uploads" in query:
        return "CreateMultipartUpload"
    if "select" in query:
        return "SelectObjectContent"
    return (_ON_UPLOAD if "uploadId" in query else _ON_OBJECT).get(method)


class _MinioCall(Call):
    def __init__(
        self,
        operation: str,
        names: Mapping[str, Any],
        plain: Callable[..., BaseHTTPResponse],
        body: bytes | None,
        headers: Mapping[str, Any],
        query: Mapping[str, Any],
    ) -> None:
        self._plain = plain
        self._body = body
        self._query = query
        self._headers = {
            name: ",".join(text) if isinstance(text, list | tuple) else text for name, text in headers.items()
        }
        lowered = {name.lower(): text for name, text in self._headers.items()}
        parameters = {name: lowered[header.lower()] for name, header in _HEADERS.items() if header.lower() in lowered}
        parameters |= {name: query[field] for name, field in _QUERY.items() if field in query}
        parameters["Metadata"] = {n[len(METADATA_PREFIX) :]: t for n, t in self._headers.items() if _is_metadata(n)}
        if "PartNumber" in parameters:
            parameters["PartNumber"] = int(parameters["PartNumber"])
        super().__init__(operation, {**names, **parameters, **_from_body(operation, body or b"")})
        self.transfer = _transfer.get() if operation != "GetObject" else None  # that is the caller's source stream

    def send(self, **changes: Any) -> Answer:
        headers = dict(self._headers)
        query = dict(self._query)
        for name, value in changes.items():
            if name == "Metadata":
                headers = {header: text for header, text in headers.items() if not _is_metadata(header)}
                headers |= {METADATA_PREFIX + header: text for header, text in (value or {}).items()}
            elif name in _HEADERS:
                headers = {header: text for header, text in headers.items() if header.lower() != _HEADERS[name].lower()}
                headers |= {} if value is None else {_HEADERS[name]: value}
            elif name in _QUERY and value is None:
                query.pop(_QUERY[name], None)
        return self._described(self._plain(changes.get("Body", self._body), headers, query))

    def _described(self, response: BaseHTTPResponse) -> Answer:
        answer: Answer = fields_of_headers(response) | {"Response": response}
        answer["ResponseMetadata"]["HTTPHeaders"] = HTTPHeaderDict(response.headers)
        answer["CopySourceVersionId"] = response.headers.get("x-amz-copy-source-version-id", "")
        if self.operation == "GetObject":
            answer["Body"] = _Stored(response)
        elif self.operation == "CreateMultipartUpload":
            answer["UploadId"] = findtext(ElementTree.fromstring(response.data.decode()), "UploadId")  # as the SDK will
        elif self.operation in ("CopyObject", "UploadPartCopy", "CompleteMultipartUpload", "DeleteObjects"):
            answer |= self._from_document(response)
        return answer

    def _from_document(self, response: BaseHTTPResponse) -> Answer:
        root = ElementTree.fromstring(response.data.lstrip())
        if root.tag.endswith("Error"):  # a slow request can fail after its status line said 200
            raise S3Error.fromxml(response)
        if self.operation == "DeleteObjects":
            fields = ("Key", "VersionId", "Code")
            failures = root.iterfind("{*}Error")
            return {"Errors": [{field: one.findtext("{*}" + field) for field in fields} for one in failures]}
        etag = {"ETag": root.findtext("{*}ETag", "")}
        result = {"CopyObject": "CopyObjectResult", "UploadPartCopy": "CopyPartResult"}.get(self.operation)
        return {result: etag} if result else etag

    def fault(self, error: BaseException) -> Fault | None:
        return fault_of(error) if isinstance(error, MinioException | HTTPError) else None

    def refusal(self, status: int, code: str, message: str) -> Exception:
        resource = f"/{self.bucket}/{self.key}"
        return S3Error(HTTPResponse(status=status), code, message, resource, None, None, self.bucket, self.key)

    def origin(self) -> Origin | None:
        path, _, version = self.parameters.get("CopySource", "").partition("?versionId=")
        bucket, _, key = unquote(path).removeprefix("/").partition("/")
        return Origin(bucket, key, unquote(version) or None) if key else None

    def customer_key(self, of_source: bool = False) -> Mapping[str, Any]:
        prefix = f"x-amz-{'copy-source-' if of_source else ''}{_CUSTOMER_KEY}"
        found = {name.lower(): text for name, text in self._headers.items() if name.lower().startswith(prefix)}
        return {f"x-amz-{_CUSTOMER_KEY}{name.removeprefix(prefix)}": text for name, text in found.items()}


def _is_metadata(header: str) -> bool:
    return header.lower().startswith(METADATA_PREFIX)


def _from_body(operation: str, body: bytes) -> Mapping[str, Any]:
    if operation == "CompleteMultipartUpload":
        parts = ElementTree.fromstring(body).iterfind("{*}Part")
        listed = [
            {"PartNumber": int(p.findtext("{*}PartNumber", "0")), "ETag": p.findtext("{*}ETag", "")} for p in parts
        ]
        return {"MultipartUpload": {"Parts": listed}}
    if operation == "DeleteObjects":
        entries = ElementTree.fromstring(body).iterfind("{*}Object")
        objects = [{"Key": e.findtext("{*}Key", ""), "VersionId": e.findtext("{*}VersionId")} for e in entries]
        return {"Delete": {"Objects": objects}}
    return {"Body": body}


class _Stored:
    """A body as it is stored, whose failures stay urllib3's own. It would undo a Content-Encoding too early."""

    def __init__(self, response: BaseHTTPResponse) -> None:
        self.read = partial(response.read, decode_content=False)
        self._response = response

    def close(self) -> None:
        self._response.close()
        self._response.release_conn()


class _Undecoded(HTTPResponse):
    """Gives the stored bytes, whatever Content-Encoding the store claims for them."""

    def _init_decoder(self) -> None:
        pass

    def _decode(self, data: bytes, decode_content: bool | None, *arguments: Any, **options: Any) -> bytes:
        if decode_content and data and self.headers.get("content-encoding", "").lower() in self.CONTENT_DECODERS:
            cause = "the object is returned as it is stored, because its record does not confirm its Content-Encoding"
            warnings.warn(cause, StoreWarning, stacklevel=2)
        return data


def _with_own_names(response: BaseHTTPResponse, call: Call) -> BaseHTTPResponse:
    """The SDK would take the bucket and the key of its result from the store's document."""
    root = ElementTree.fromstring(response.data.lstrip())
    names = {"Bucket": call.bucket, "Key": call.key}
    named = ((element, name) for tag, name in names.items() for element in root.iterfind(f"{{*}}{tag}"))
    wrong = [(element, name) for element, name in named if element.text != name]
    for element, name in wrong:
        element.text = name if name.isprintable() else ""  # XML cannot hold every key
    return HTTPResponse(ElementTree.tostring(root), response.headers, response.status) if wrong else response


def _as_response(answer: Answer, call: Call) -> BaseHTTPResponse:
    about = answer["ResponseMetadata"]
    headers = HTTPHeaderDict(about["HTTPHeaders"])
    if "Response" in answer and "Body" not in answer:
        response: BaseHTTPResponse = answer["Response"]
        response.headers = headers
        return _with_own_names(response, call) if call.operation == "CompleteMultipartUpload" else response
    if call.signed_encoding:
        headers["content-encoding"] = call.parameters.get("ResponseContentEncoding", call.signed_encoding)
    kind = _Undecoded if call.signed_encoding == "" else HTTPResponse
    return kind(answer.get("Body", b""), headers, about["HTTPStatusCode"], preload_content=False)
