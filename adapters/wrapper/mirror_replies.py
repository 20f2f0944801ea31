"""Answers made up from the records, for reads that a mirror serves in place of the bucket that was named."""

from email.utils import formatdate

from pdpstore.dropin import Download, Readable
from pdpstore.errors import Unavailable

from ..bucket.client import Fault
from .call import MADE_UP_ETAG, Answer, Call
from .reply_headers import etag_of_entry


def is_outage(fault: Fault | None) -> bool:
    """Whether another site might answer where this one did not."""
    return fault is not None and (fault.status in (0, 403) or fault.status >= 500 or fault.code == "NoSuchBucket")


def refuse_particular(call: Call, target: Readable) -> None:
    if call.parameters.get("VersionId") or "PartNumber" in call.parameters:
        raise Unavailable(
            f"s3://{call.bucket} cannot be used, and its mirrors have versions and parts of their own: "
            "ask for the current object, or run `pdpstore repair`",
            target.key,
        )


def etag_of_write(download: Download) -> str:
    """Sites' ETags differ. This one names the write, so a download in pieces still notices an overwrite."""
    return etag_of_entry(download.entry) if download.entry else f'"{download.info.etag}"'


def made_up_condition(call: Call) -> str | None:
    """The caller's If-Match, if it holds an ETag that no store knows."""
    etag = str(call.parameters.get("IfMatch", "")).strip('"')
    return f'"{etag}"' if etag.startswith(MADE_UP_ETAG) else None


def answer_from(call: Call, download: Download) -> Answer:
    info = download.info
    etag = etag_of_write(download)
    modified = formatdate(info.modified, usegmt=True)
    headers = {"etag": etag, "content-length": str(info.size), "last-modified": modified}
    return {
        "ETag": etag,
        "ContentLength": info.size,
        "LastModified": call.as_time(modified),
        "Metadata": dict(info.metadata),
        "ResponseMetadata": {"HTTPStatusCode": 200, "HTTPHeaders": headers, "RetryAttempts": 0},
    }
