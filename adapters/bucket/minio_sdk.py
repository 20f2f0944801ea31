"""The bucket store's requests, sent by a minio client.

The SDK's public calls cannot do this: `put_object` turns If-None-Match into user metadata and overwrites, parts
cannot be sent one by one, and listings page by themselves. So requests go through `Minio._execute`, which signs them
and finds the bucket's region.
"""

import os
from collections.abc import Mapping
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote, unquote_plus
from xml.etree import ElementTree

from minio import Minio
from minio.error import InvalidResponseError, MinioException, S3Error, ServerError
from urllib3 import BaseHTTPResponse
from urllib3.exceptions import HTTPError, MaxRetryError

from pdpstore.store import METADATA_PREFIX

from .access import access_in
from .client import Fault, PerProcess, Response

MAX_DOCUMENT = 32 << 20

_OPERATIONS: dict[str, tuple[str, dict[str, str]]] = {
    "head_bucket": ("HEAD", {}),
    "head_object": ("HEAD", {}),
    "get_object": ("GET", {}),
    "get_object_tagging": ("GET", {"tagging": ""}),
    "put_object": ("PUT", {}),
    "delete_object": ("DELETE", {}),
    "list_objects_v2": ("GET", {"list-type": "2", "encoding-type": "url"}),
    "list_object_versions": ("GET", {"versions": "", "encoding-type": "url"}),
    "create_multipart_upload": ("POST", {"uploads": ""}),
    "list_parts": ("GET", {"max-parts": "1"}),
    "upload_part": ("PUT", {}),
    "upload_part_copy": ("PUT", {}),
    "complete_multipart_upload": ("POST", {}),
    "abort_multipart_upload": ("DELETE", {}),
}
_QUERY = {
    "ContinuationToken": "continuation-token",
    "Delimiter": "delimiter",
    "KeyMarker": "key-marker",
    "MaxKeys": "max-keys",
    "PartNumber": "partNumber",
    "Prefix": "prefix",
    "StartAfter": "start-after",
    "UploadId": "uploadId",
    "VersionId": "versionId",
    "VersionIdMarker": "version-id-marker",
}
_HEADERS = {
    "ACL": "x-amz-acl",
    "ArchiveStatus": "x-amz-archive-status",
    "BucketKeyEnabled": "x-amz-server-side-encryption-bucket-key-enabled",
    "CacheControl": "Cache-Control",
    "ChecksumCRC32": "x-amz-checksum-crc32",
    "ChecksumCRC32C": "x-amz-checksum-crc32c",
    "ChecksumCRC64NVME": "x-amz-checksum-crc64nvme",
    "ChecksumMode": "x-amz-checksum-mode",
    "ChecksumSHA1": "x-amz-checksum-sha1",
    "ChecksumSHA256": "x-amz-checksum-sha256",
    "ChecksumSHA512": "x-amz-checksum-sha512",
    "ChecksumType": "x-amz-checksum-type",
    "ContentDisposition": "Content-Disposition",
    "ContentEncoding": "Content-Encoding",
    "ContentLanguage": "Content-Language",
    "ContentMD5": "Content-MD5",
    "ContentRange": "Content-Range",
    "ContentType": "Content-Type",
    "CopySourceIfMatch": "x-amz-copy-source-if-match",
    "CopySourceRange": "x-amz-copy-source-range",
    "ETag": "ETag",
    "ExpectedBucketOwner": "x-amz-expected-bucket-owner",
    "Expiration": "x-amz-expiration",
    "Expires": "Expires",
    "IfMatch": "If-Match",
    "IfNoneMatch": "If-None-Match",
    "PartsCount": "x-amz-mp-parts-count",
    "Range": "Range",
    "RequestPayer": "x-amz-request-payer",
    "Restore": "x-amz-restore",
    "SSECustomerAlgorithm": "x-amz-server-side-encryption-customer-algorithm",
    "SSEKMSKeyId": "x-amz-server-side-encryption-aws-kms-key-id",
    "ServerSideEncryption": "x-amz-server-side-encryption",
    "StorageClass": "x-amz-storage-class",
    "Tagging": "x-amz-tagging",
    "VersionId": "x-amz-version-id",
    "WebsiteRedirectLocation": "x-amz-website-redirect-location",
}
_REPEATED = {"Contents": "Contents", "CommonPrefixes": "CommonPrefixes", "Version": "Versions"}
_REPEATED |= {"DeleteMarker": "DeleteMarkers"}
_FAILURES = (MinioException, HTTPError, OSError, ValueError, ElementTree.ParseError)


def fault_of(error: Exception) -> Fault:
    if isinstance(error, S3Error):
        retries = error.response.retries
        # The SDK makes up a code for an answer to HEAD, and for 409 that one is no string.
        code = error.code if isinstance(error.code, str) else ""
        return Fault(error.message or "", error.response.status, code, repeated=bool(retries and retries.history))
    if isinstance(error, ServerError):
        return Fault(str(error), error.status_code)
    if isinstance(error, InvalidResponseError):
        return Fault(error._body or "", error._code)
    return Fault(f"{type(error).__name__}: {error}", final=isinstance(error, MaxRetryError))


class MinioSdk:
    """A minio client behind the `Sdk` interface."""

    max_attempts = None

    def __init__(self, client: PerProcess) -> None:
        self._client = client
        url = self.client._base_url
        self.endpoint = f"{'https' if url.is_https else 'http'}://{url.host}"

    @property
    def client(self) -> Minio:
        client: Minio = self._client()
        return client

    def objection(self, name: str) -> str:
        dotted = not {".", ".."}.isdisjoint(name.split("/"))
        return "the minio SDK cannot send '.' or '..' between slashes" if dotted else ""

    def send(self, operation: str, parameters: Mapping[str, Any]) -> Response:
        if operation not in _OPERATIONS:
            raise Fault("not sent through this SDK", 501)
        try:
            self._find_region(parameters["Bucket"])
            if hasattr(parameters.get("Body"), "seek"):
                return self._send_part_from_file(parameters)
            return self._send(operation, parameters)
        except _FAILURES as error:
            raise fault_of(error) from error

    def _find_region(self, bucket: str) -> None:
        """The SDK asks for it with a right that the least-privilege policies do not give."""
        try:
            self.client._get_region(bucket)
        except S3Error as error:
            if error.code != "AccessDenied":
                raise
            self.client._region_map[bucket] = error.response.headers.get("x-amz-bucket-region") or "us-east-1"

    def _send(self, operation: str, parameters: Mapping[str, Any]) -> Response:
        method, query = _OPERATIONS[operation]
        answer = self.client._execute(
            method,
            parameters["Bucket"],
            parameters.get("Key"),
            body=_body_of(parameters),
            headers=_headers_of(parameters),
            query_params=query | _query_of(parameters),
            preload_content=False,
        )
        try:
            response = fields_of_headers(answer)
            if operation == "get_object":
                return response | {"Body": _Body(answer)}
            document = answer.read(MAX_DOCUMENT + 1)
        except BaseException:
            _Body(answer).close()
            raise
        _Body(answer).close()
        if len(document) > MAX_DOCUMENT:
            raise Fault(f"the answer is longer than {MAX_DOCUMENT} bytes", final=True)
        if method in ("GET", "POST") or operation == "upload_part_copy":
            response |= _from_document(document)
        return response

    def _send_part_from_file(self, parameters: Mapping[str, Any]) -> Response:
        """`_execute` takes only bytes, so a part too large for memory goes to a presigned URL."""
        file = parameters["Body"]
        query = _query_of(parameters)
        url = self.client.get_presigned_url("PUT", parameters["Bucket"], parameters["Key"], extra_query_params=query)
        headers = _headers_of(parameters) | {"Content-Length": str(os.fstat(file.fileno()).st_size)}
        answer = self.client._http.urlopen("PUT", url, body=file, headers=headers, redirect=False, retries=False)
        if answer.status == 200:
            return fields_of_headers(answer)
        try:
            raise S3Error.fromxml(answer)
        except ElementTree.ParseError:
            raise Fault(answer.reason or "", answer.status) from None


class _Body:
    def __init__(self, answer: BaseHTTPResponse) -> None:
        self._answer = answer

    def read(self, size: int, /) -> bytes:
        try:
            return self._answer.read(size, decode_content=False)
        except _FAILURES as error:
            raise Fault(f"the body was cut short: {error}") from error

    def close(self) -> None:
        self._answer.close()
        self._answer.release_conn()


def _query_of(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {_QUERY[name]: str(value) for name, value in parameters.items() if name in _QUERY}


def _headers_of(parameters: Mapping[str, Any]) -> dict[str, Any]:
    headers = {_HEADERS[name]: value for name, value in parameters.items() if name in _HEADERS and name not in _QUERY}
    headers |= {METADATA_PREFIX + name: value for name, value in parameters.get("Metadata", {}).items()}
    if source := parameters.get("CopySource"):
        version = f"?versionId={quote(source['VersionId'], safe='')}" if "VersionId" in source else ""
        headers["x-amz-copy-source"] = quote(f"/{source['Bucket']}/{source['Key']}") + version
    if "MultipartUpload" in parameters:
        headers["Content-Type"] = "application/xml"
    return headers


def _body_of(parameters: Mapping[str, Any]) -> bytes | None:
    if "MultipartUpload" not in parameters:
        return parameters.get("Body")
    document = ElementTree.Element("CompleteMultipartUpload", xmlns="http://s3.amazonaws.com/doc/2006-03-01/")
    for part in parameters["MultipartUpload"]["Parts"]:
        element = ElementTree.SubElement(document, "Part")
        for name, value in part.items():
            ElementTree.SubElement(element, name).text = str(value)
    return bytes(ElementTree.tostring(document))


def access_of_headers(headers: Mapping[str, Any]) -> dict[str, Any]:
    given = {name.lower(): value for name, value in headers.items()}
    return access_in({name: given[header] for name, header in _HEADERS.items() if header in given})


def fields_of_headers(answer: BaseHTTPResponse) -> dict[str, Any]:
    headers = answer.headers
    response: dict[str, Any] = {name: headers[header] for name, header in _HEADERS.items() if header in headers}
    response["ResponseMetadata"] = {"HTTPStatusCode": answer.status}
    response["Metadata"] = {
        name[len(METADATA_PREFIX) :]: value
        for name, value in headers.items()
        if name.lower().startswith(METADATA_PREFIX)
    }
    if "Content-Length" in headers:
        response["ContentLength"] = int(headers["Content-Length"])
    if "Last-Modified" in headers:
        response["LastModified"] = parsedate_to_datetime(headers["Last-Modified"])
    return response


def _from_document(document: bytes) -> dict[str, Any]:
    root = ElementTree.fromstring(document.lstrip())  # a slow completion begins with spaces, to keep the line open
    if _name_of(root) == "Error":  # and can still fail after its status line said 200
        raise Fault(root.findtext("{*}Message") or "", 500, root.findtext("{*}Code") or "")
    encoded = root.findtext("{*}EncodingType") == "url"
    fields = _fields_of(root, encoded)
    for element in root:
        if name := _REPEATED.get(_name_of(element)):
            fields.setdefault(name, []).append(_fields_of(element, encoded))
    fields["TagSet"] = [_fields_of(tag, encoded) for tag in root.iterfind("{*}TagSet/{*}Tag")]
    return {"CopyPartResult": fields} if _name_of(root) in ("CopyPartResult", "CopyObjectResult") else fields


def _name_of(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _fields_of(parent: ElementTree.Element, encoded: bool) -> dict[str, Any]:
    leaves = ((_name_of(element), element.text or "") for element in parent if not len(element))
    return {name: _value_of(name, text, encoded) for name, text in leaves if name not in _REPEATED}


def _value_of(name: str, text: str, encoded: bool) -> object:
    match name:
        case "Key" | "Prefix" | "NextKeyMarker" if encoded:
            return unquote_plus(text)
        case "Size":
            return int(text)
        case "IsTruncated":
            return text.lower() == "true"
        case "LastModified":
            return datetime.fromisoformat(text)
    return text
