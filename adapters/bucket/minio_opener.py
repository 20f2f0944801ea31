"""`minio://host:port/bucket[/prefix]`, and `minio+http://` without TLS, through the minio SDK."""

import os
import ssl
from typing import TYPE_CHECKING, Any

from pdpstore.errors import Error, UsageError
from pdpstore.store import Store

from .client import (
    CONNECTIONS,
    Bucket,
    PerProcess,
    is_unwrapped,
    timeouts,
    unwrapped,
)
from .store import BucketStore
from .urls import split_bucket

if TYPE_CHECKING:
    from minio import Minio

__all__ = ["is_unwrapped", "open_store", "translate", "unwrapped"]

_FORM = "minio://host:port/bucket[/prefix], or minio+http://... without TLS"


def open_store(place: str, *, client: Any = None, endpoint_url: str | None = None, profile: str | None = None) -> Store:
    """With a `client`, its endpoint is the one used, and `s3://bucket/prefix` will do as the place."""
    try:
        from minio import Minio

        from .minio_sdk import MinioSdk
    except ImportError as error:
        raise UsageError("The minio SDK is not installed. Run: pip install minio") from error

    scheme, _, path = place.partition("://")
    scheme = scheme.lower()
    host = ""
    if scheme in ("minio", "minio+http"):
        host, _, path = path.partition("/")
        if not host or "@" in host:
            raise UsageError(f"Write {_FORM}, with the credentials in MINIO_ACCESS_KEY and MINIO_SECRET_KEY.")
    elif scheme != "s3" or client is None:
        raise UsageError(f"{place!r} is not a MinIO URL. Write {_FORM}.")
    name, prefix = split_bucket(place, path, _FORM)
    if client is None:
        sdk = MinioSdk(PerProcess(lambda: _new_client(host, secure=scheme == "minio")))
    elif isinstance(client, Minio):
        sdk = MinioSdk(PerProcess(lambda: client))
    else:
        raise UsageError(f"A {type(client).__name__} is not a minio.Minio. Pass one, or use an s3:// URL.")
    canonical = f"{scheme}://" + "/".join(filter(None, [host.lower(), name, prefix]))
    return BucketStore(Bucket(sdk, canonical, name, prefix))


def translate(error: Exception, place: str, key: str = "") -> Error:
    """pdpstore's error for one that the minio SDK raised."""
    from .minio_sdk import fault_of

    return fault_of(error).as_error(place, key)


def _new_client(host: str, *, secure: bool) -> "Minio":
    import certifi
    import urllib3
    from minio import Minio

    access_key = os.environ.get("MINIO_ACCESS_KEY")
    secret_key = os.environ.get("MINIO_SECRET_KEY")
    if not access_key or not secret_key:
        raise UsageError("No MinIO credentials were found. Set MINIO_ACCESS_KEY and MINIO_SECRET_KEY.")
    connect_seconds, read_seconds = timeouts()
    connections = urllib3.PoolManager(
        maxsize=CONNECTIONS,
        timeout=urllib3.Timeout(connect=connect_seconds, read=read_seconds),
        retries=False,  # the store retries, and knows when it has
        cert_reqs=ssl.CERT_REQUIRED,
        ca_certs=os.environ.get("SSL_CERT_FILE") or certifi.where(),
    )
    region = os.environ.get("MINIO_REGION") or None
    try:
        return Minio(host, access_key, secret_key, secure=secure, region=region, http_client=connections)
    except ValueError as error:
        raise UsageError(f"The minio SDK refuses the endpoint {host!r}: {error}. Write {_FORM}.") from error
