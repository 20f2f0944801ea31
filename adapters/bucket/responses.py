"""What a response says about an object."""

import base64
import re
from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime

from pdpstore.store import ObjectInfo

from .client import Response

_CONTENT_RANGE = re.compile(r"(?:bytes[ =])?(\d{1,20})-(\d{1,20})/(\d{1,20})")
CHECKSUM_BYTES = {"crc32": 4, "crc32c": 4, "crc64nvme": 8, "sha1": 20, "sha256": 32, "sha512": 64}


def info_of(key: str, response: Response) -> ObjectInfo:
    """From what boto3 returns for a HEAD, a GET or a listing's entry. A write's response gives a size of 0."""
    sent = range_of(response)
    size = sent[2] if sent else response.get("ContentLength", response.get("Size", 0))
    version = response.get("VersionId") or ""
    whole = "Body" in response and (not response.get("ContentRange") or sent == (0, size, size))
    return ObjectInfo(
        key=key,
        size=size,
        etag=etag_of(response),
        modified=_seconds(response.get("LastModified")),
        version="" if version == "null" else version,
        metadata={name.lower(): value for name, value in response.get("Metadata", {}).items()},
        checksums=checksums_of(response) if whole else {},
        expires=_expiry(response.get("Expiration", "")),
        archived="Body" not in response and _is_archived(response),
        storage_class="" if response.get("StorageClass") == "STANDARD" else response.get("StorageClass") or "",
    )


def etag_of(response: Response) -> str:
    return str(response.get("ETag", "")).strip('"')


def range_of(response: Response) -> tuple[int, int, int] | None:
    """The start and the end of the bytes sent, and the whole object's size."""
    match = _CONTENT_RANGE.fullmatch(response.get("ContentRange", ""))
    return (int(match[1]), int(match[2]) + 1, int(match[3])) if match else None


def _seconds(moment: object) -> float:
    """The AWS CLI has botocore leave times as they came: ISO 8601 in a listing, an HTTP date in a header."""
    if isinstance(moment, str):
        for parse in (datetime.fromisoformat, parsedate_to_datetime):
            with suppress(ValueError, OverflowError):
                return parse(moment).timestamp()
    return moment.timestamp() if isinstance(moment, datetime) else 0.0


def checksums_of(response: Response) -> dict[str, str]:
    etag = etag_of(response)
    found = {}
    opaque_etag = (
        response.get("ServerSideEncryption", "AES256") != "AES256"
        or "SSECustomerAlgorithm" in response
        or response.get("StorageClass") == "EXPRESS_ONEZONE"
    )
    if re.fullmatch(r"[0-9a-fA-F]{32}", etag) and not opaque_etag:
        found["md5"] = etag.lower()
    # Unless the store says otherwise, a multipart object's checksum is one of its parts' checksums.
    is_whole = response.get("ChecksumType", "COMPOSITE" if "-" in etag else "FULL_OBJECT") == "FULL_OBJECT"
    headers = response.get("ResponseMetadata", {}).get("HTTPHeaders", {})  # an older botocore parses fewer
    for algorithm, length in CHECKSUM_BYTES.items():
        given = response.get(f"Checksum{algorithm.upper()}") or headers.get(f"x-amz-checksum-{algorithm}", "")
        text, _, parts = given.partition("-")
        with suppress(ValueError):
            if len(value := base64.b64decode(text, validate=True)) != length:
                continue
            if parts or response.get("ChecksumType") == "COMPOSITE":
                found[f"{algorithm}-parts"] = value.hex()
            elif is_whole:
                found[algorithm] = value.hex()
    return found


def _expiry(expiration: str) -> float:
    if expiration and (match := re.search(r'expiry-date="([^"]+)"', expiration)):
        with suppress(ValueError, OverflowError):
            return parsedate_to_datetime(match[1]).timestamp()
    return 0.0


def _is_archived(response: Response) -> bool:
    cold = response.get("StorageClass") in ("GLACIER", "DEEP_ARCHIVE") or "ArchiveStatus" in response
    return cold and 'ongoing-request="false"' not in response.get("Restore", "")
