"""One request of an application, in terms common to the wrapped SDKs: the names that boto3 gives things."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

from pdpstore.dropin import Download, Entry, Handle, Shown, Transfer, WritesByEtag, record_in
from pdpstore.errors import UsageError
from pdpstore.store import METADATA_NAME, METADATA_PREFIX, RECORDS, ObjectInfo

from ..bucket.access import Settings, access_in
from ..bucket.client import Fault

Answer = dict[str, Any]

RECORD_HEADER = METADATA_PREFIX + METADATA_NAME
MADE_UP_ETAG = "pdpstore-"
"""Begins an ETag that no store knows. The id of a write follows."""
_RANGE = re.compile(r"bytes=(\d{1,19})-(\d{0,19})", re.ASCII)


class Origin(NamedTuple):
    """What a copy is made from."""

    bucket: str
    key: str
    version: str | None


class Call(ABC):
    """One request of an application, which the wrapper can inspect, change and send."""

    def __init__(self, operation: str, parameters: Mapping[str, Any]) -> None:
        self.operation = operation
        self.parameters = parameters
        self.bucket: str = parameters.get("Bucket", "")
        self.key: str = parameters.get("Key", "")
        self.transfer: Transfer | None = None
        """The download, copy or open file that this request is a part of, if any."""
        self.is_managed = False
        """Whether a transfer manager makes this request. Its copies in parts are of whole objects."""
        self.strict = False
        """Whether to refuse whatever only the store vouches for."""
        self.signed_encoding: str | None = None
        """The only Content-Encoding that the SDK may undo, whatever the reply says. None for an untracked object."""
        self.accepts_gzip = False
        """Whether to ask for a gzip-encoded object as it is stored."""

    @abstractmethod
    def send(self, **changes: Any) -> Answer:
        """Send the request with some parameters changed; None leaves one out. Raises the SDK's own errors."""

    @abstractmethod
    def fault(self, error: BaseException) -> Fault | None:
        """None for an error that is not the SDK's."""

    @abstractmethod
    def refusal(self, status: int, code: str, message: str) -> Exception:
        """The SDK's error for an answer that pdpstore gives in the store's place."""

    @abstractmethod
    def origin(self) -> Origin | None:
        """None where the SDK or the store will refuse the source as malformed."""

    @abstractmethod
    def customer_key(self, of_source: bool = False) -> Mapping[str, Any]:
        """What this SDK must add to a read of an object that is encrypted with the caller's own key."""

    def access(self) -> dict[str, Settings]:
        """What pdpstore's own requests should carry too, by bucket."""
        own = access_in(self.parameters)
        origin = self.origin()
        of_source = {"RequestPayer": own.get("RequestPayer")}
        of_source["ExpectedBucketOwner"] = self.parameters.get("ExpectedSourceBucketOwner")
        return {origin.bucket: access_in(of_source), self.bucket: own} if origin else {self.bucket: own}

    def as_own(self, error: BaseException) -> BaseException:
        """An SDK's error from another request, as this one would have raised it."""
        return error

    def is_cut(self, error: BaseException) -> bool:
        """Whether a transfer manager would answer this error from a body by starting the body again."""
        return False

    def as_body(self, download: Download, length: int, received: Any) -> Any:
        """Verified bytes, as the kind of body that the SDK returns."""
        return download.as_file()

    def as_time(self, http_date: str) -> Any:
        """A header's time, as the SDK returns it."""
        return parsedate_to_datetime(http_date)

    def part_sizes(self) -> Mapping[int, int]:
        """Of the upload that is about to be completed, as far as they can be had."""
        return {}

    def refused(self, error: BaseException) -> bool:
        """Whether an error from `send` shows that the store changed nothing, and never will."""
        fault = self.fault(error)
        return fault is not None and fault.is_refusal

    def status(self, error: BaseException) -> int:
        fault = self.fault(error)
        return fault.status if fault else 0


_customer_keys: ContextVar[Mapping[tuple[str, str], Mapping[str, Any]]] = ContextVar("pdpstore_customer_keys")


@contextmanager
def lending_customer_keys(call: Call) -> Iterator[None]:
    """While a call lasts, pdpstore's own reads of its objects carry the encryption keys that came with it."""
    keys = {(call.bucket, call.key): call.customer_key()}
    if origin := call.origin():
        keys[origin.bucket, origin.key] = call.customer_key(of_source=True)
    token = _customer_keys.set(keys)
    try:
        yield
    finally:
        _customer_keys.reset(token)


_writes_by_etag = WritesByEtag()


def etags_in(condition: object) -> list[str]:
    """The ETags of an If-Match header. Empty for `*`."""
    return [etag for part in str(condition).split(",") if (etag := part.strip(' "')) not in ("", "*")]


def require_same_write(
    call: Call, handle: Handle, key: str, entry: Entry | None, info: ObjectInfo, of_source: bool = False
) -> None:
    """Refuse a part of a download or a copy that would come from another write than the parts before it."""
    origin = call.origin() if of_source else None
    version = origin.version if origin else call.parameters.get("VersionId") or None
    shown = Shown(handle, key, version, entry, info.size)
    conditions = etags_in(call.parameters.get("CopySourceIfMatch" if of_source else "IfMatch", ""))
    _writes_by_etag.note(shown, info.etag, info.version)
    if entry is None and not (conditions or version):
        _writes_by_etag.start_again(shown, info.etag)
    if made_up := [etag for etag in conditions if etag.startswith(MADE_UP_ETAG)]:
        is_same = entry is not None and MADE_UP_ETAG + entry.attempt.hex() in made_up
        is_same = is_same and (call.transfer is None or call.transfer.holds(shown))
    elif call.transfer:
        is_same = call.transfer.holds(shown)
    else:  # the caller's condition counts, whatever ETag the reply has
        is_same = not conditions or _writes_by_etag.holds(
            shown, info.etag if info.etag in conditions else conditions[0]
        )
    if not is_same:
        raise call.refusal(412, "PreconditionFailed", "The object has been written again.")


def names_only(etag: str, handle: Handle, key: str, entry: Entry) -> bool:
    """Whether this process has seen the ETag stand for no other bytes than this write's."""
    return _writes_by_etag.holds(Shown(handle, key, None, entry, entry.size), etag)


def lent_customer_key(bucket: str, key: str) -> Mapping[str, Any]:
    return _customer_keys.get({}).get((bucket, key), {})


def records_folder(name: str) -> str:
    """The `.pdpstore/` folder that a key or a prefix lies in; empty if there is none."""
    at = f"/{name}".find(f"/{RECORDS}")
    return "" if at < 0 else name[: at + len(RECORDS)]


def refuse_records(key: str) -> None:
    if records_folder(key):
        raise UsageError(f"{key!r} is under {RECORDS}, which is reserved for a vault's records: choose another key")


def users_metadata(call: Call) -> dict[str, str]:
    """A record that was copied along with another object's metadata is dropped."""
    metadata: dict[str, str] = dict(call.parameters.get("Metadata", {}))
    for name in [name for name in metadata if name.lower() == METADATA_NAME]:
        if record_in(ObjectInfo(call.key, 0, metadata={METADATA_NAME: metadata.pop(name)})) is None:
            raise UsageError(f"the metadata name {name!r} is reserved for a vault's records: choose another")
    return metadata


def without_record(answer: Answer) -> Answer:
    if "Metadata" in answer:
        answer["Metadata"] = {name: text for name, text in answer["Metadata"].items() if name.lower() != METADATA_NAME}
    answer.get("ResponseMetadata", {}).get("HTTPHeaders", {}).pop(RECORD_HEADER, None)
    return answer


def answer_for(info: ObjectInfo) -> Answer:
    """In place of an answer that never came."""
    etag = f'"{info.etag}"'
    version = {"VersionId": info.version} if info.version else {}
    headers = {"etag": etag} | ({"x-amz-version-id": info.version} if info.version else {})
    return {"ETag": etag, **version, "ResponseMetadata": {"HTTPStatusCode": 200, "HTTPHeaders": headers}}


def simple_range(header: object) -> tuple[int, int | None] | None:
    """The start and the excluded end of `bytes=a-b` or `bytes=a-`."""
    match = _RANGE.fullmatch(header) if isinstance(header, str) else None
    if match is None or (match[2] and int(match[2]) < int(match[1])):
        return None
    return int(match[1]), int(match[2]) + 1 if match[2] else None
