"""What a bucket's policy may demand of each request: a payer, an expected owner, encryption, an ACL.

pdpstore's own requests carry the vault's settings, or else what the application's requests carried.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

Settings = Mapping[str, Any]

ON_EVERY_REQUEST = ("RequestPayer", "ExpectedBucketOwner")
ENCRYPTION = ("ServerSideEncryption", "SSEKMSKeyId", "SSEKMSEncryptionContext", "BucketKeyEnabled")
_PRIVATE_ACLS = ("private", "bucket-owner-read", "bucket-owner-full-control")
_CREATING = ("put_object", "create_multipart_upload")
_WITHOUT_PAYER = ("head_bucket", "get_bucket_lifecycle_configuration")

_of_this_call: ContextVar[Mapping[str, Settings]] = ContextVar("pdpstore_access")
_last_accepted: WeakKeyDictionary[object, dict[str, Settings]] = WeakKeyDictionary()


def access_in(parameters: Settings) -> dict[str, Any]:
    """Records are never made public, whatever the objects are."""
    found = {name: parameters[name] for name in (*ON_EVERY_REQUEST, *ENCRYPTION) if parameters.get(name)}
    return found | ({"ACL": parameters["ACL"]} if parameters.get("ACL") in _PRIVATE_ACLS else {})


@contextmanager
def carrying(client: object, by_bucket: Mapping[str, Settings]) -> Iterator[None]:
    """If the call succeeds, its settings also serve later requests that have none, such as a delete's commit."""
    token = _of_this_call.set(by_bucket)
    try:
        yield
    finally:
        _of_this_call.reset(token)
    for bucket, settings in by_bucket.items():
        if settings:
            accepted = _last_accepted.setdefault(client, {})
            accepted[bucket] = _layered(accepted.get(bucket, {}), settings)


def with_access(client: object, operation: str, parameters: Settings, configured: Settings) -> dict[str, Any]:
    bucket = parameters["Bucket"]
    carried = _layered(
        _last_accepted.get(client, {}).get(bucket, {}), _of_this_call.get({}).get(bucket, {}), configured
    )
    if operation not in _CREATING:
        carried = {name: carried[name] for name in ON_EVERY_REQUEST if name in carried}
    if operation in _WITHOUT_PAYER:
        carried.pop("RequestPayer", None)
    return _layered(carried, parameters)


def _layered(*layers: Settings) -> dict[str, Any]:
    """The last wins. Encryption settings only make sense together, so they are replaced together."""
    merged: dict[str, Any] = {}
    for layer in layers:
        if "ServerSideEncryption" in layer:
            merged = {name: value for name, value in merged.items() if name not in ENCRYPTION}
        merged |= layer
    return merged
