"""What a home remembers of a bucket's policy: the headers that pdpstore's requests to one vault must carry."""

import json
import os
from pathlib import Path

import msgspec

from pdpstore.errors import UsageError
from pdpstore.home.folder import place_name
from pdpstore.home.home import Home
from pdpstore.util.text import read_text

_CHOICES = {
    "sse": ("AES256", "aws:kms", "aws:kms:dsse"),
    "acl": ("private", "bucket-owner-read", "bucket-owner-full-control"),
}


class BucketSettings(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Named as the AWS CLI names them. Empty means not set."""

    sse: str = ""
    sse_kms_key_id: str = ""
    acl: str = ""
    request_payer: bool = False
    expected_bucket_owner: str = ""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in ("", *choices):
                raise UsageError(f"--{name} is one of {', '.join(choices)}")
        if not all(text.isascii() and text.isprintable() for text in (self.sse_kms_key_id, self.expected_bucket_owner)):
            raise UsageError("a key id or an account id is printable ASCII")

    def as_parameters(self) -> dict[str, str]:
        """Under the names that boto3 gives them."""
        parameters = {
            "ServerSideEncryption": self.sse or (self.sse_kms_key_id and "aws:kms"),
            "SSEKMSKeyId": self.sse_kms_key_id,
            "ACL": self.acl,
            "RequestPayer": "requester" * self.request_payer,
            "ExpectedBucketOwner": self.expected_bucket_owner,
        }
        return {name: value for name, value in parameters.items() if value}


def load(home: Path, address: str) -> BucketSettings:
    path = _path(home, address)
    try:
        return msgspec.json.decode(read_text(path), type=BucketSettings) if os.path.exists(path) else BucketSettings()
    except (msgspec.DecodeError, RecursionError) as error:
        raise UsageError(f"{path} is damaged ({error})", advice="delete it, and run `pdpstore settings`") from None


def save(home: Home, address: str, settings: BucketSettings) -> None:
    home.write(_path(home.path, address), json.dumps(msgspec.to_builtins(settings)))


def _path(home: Path, address: str) -> Path:
    return home / "settings" / f"{place_name(address)}.json"
