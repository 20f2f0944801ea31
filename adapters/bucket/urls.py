"""Where a bucket store lies: its URL, and the address that is the same through every SDK."""

import re
import socket
from contextlib import suppress
from urllib.parse import urlsplit

from pdpstore.errors import UsageError

_BUCKET = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,254}")
_AWS_HOST = re.compile(r"(.+\.)?s3([.-].+)?\.(amazonaws\.com(\.cn)?|api\.aws)")


def split_bucket(place: str, path: str, form: str) -> tuple[str, str]:
    """The bucket and the prefix in `bucket[/prefix]`. As in the AWS CLI, nothing is percent-decoded."""
    bucket, _, prefix = path.partition("/")
    if not _BUCKET.fullmatch(bucket):
        shown = re.sub(r"//[^/]*@", "//...@", place)
        raise UsageError(f"{shown!r} names no valid bucket. Write {form}.")
    return bucket, prefix.rstrip("/")


def endpoint_in(address: str, place: str) -> str | None:
    """The host and path in an address of this `s3://` place. None for another place, and for AWS itself."""
    site = address.removeprefix("s3://").removesuffix(place.removeprefix("s3:/"))
    return site if address == f"s3://{site}{place.removeprefix('s3:/')}" and not site.startswith("[aws") else None


def is_listening(endpoint: str) -> bool:
    """A quick look, because an SDK waits long for an endpoint that a firewall hides."""
    url = urlsplit(endpoint)
    with suppress(OSError, ValueError):
        socket.create_connection((url.hostname, url.port or (443 if url.scheme == "https" else 80)), 1).close()
        return True
    return False


def site_of(endpoint: str) -> str:
    """One name for all the spellings of an endpoint."""
    try:
        url = urlsplit(endpoint)
        host = (url.hostname or "").rstrip(".")
        port = url.port
    except ValueError as error:
        raise UsageError(f"The endpoint is not a valid URL: {error}. Write https://host[:port].") from error
    if url.scheme not in ("http", "https") or not host:
        raise UsageError(f"The endpoint {endpoint!r} is not an HTTP URL. Write https://host[:port].")
    if _AWS_HOST.fullmatch(host) and ".elb." not in host:  # a load balancer may have any name
        return "[aws-cn]" if host.endswith(".cn") else "[aws-us-gov]" if "us-gov-" in host else "[aws]"
    if host in ("localhost", "::1"):
        host = "127.0.0.1"
    if ":" in host:
        host = f"[{host}]"
    usual_port = 443 if url.scheme == "https" else 80
    return host + ("" if port in (None, usual_port) else f":{port}") + url.path.rstrip("/")
