"""What a wrapped client does with each request, whichever SDK it belongs to."""

import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from pdpstore.dropin import CommitMode, Connection, Home, Located, Source, VaultFinder, is_too_long
from pdpstore.errors import Error, IntegrityError, NoVault, StoreWarning, Unavailable, UntrackedWarning, UsageError

from ..bucket.access import carrying
from ..bucket.client import Fault
from . import mocks, multipart_upload
from .call import (
    Answer,
    Call,
    lending_customer_keys,
    records_folder,
    refuse_records,
    without_record,
)
from .copy_object import copy_object, upload_part_copy
from .delete_bucket import delete_bucket
from .delete_objects import delete_objects
from .get_object import get_object
from .head_object import head_object
from .list_objects import Listing
from .put_object import put_object

logger = logging.getLogger("pdpstore.adapters.wrapper")

_WRITES: dict[str, Callable[[Call, Located], Answer]] = {
    "PutObject": put_object,
    "CreateMultipartUpload": multipart_upload.create,
    "UploadPart": multipart_upload.upload_part,
    "CompleteMultipartUpload": multipart_upload.complete,
    "AbortMultipartUpload": multipart_upload.abort,
}
_COPIES = {"CopyObject": copy_object, "UploadPartCopy": upload_part_copy}
_UNTAGGABLE = {
    "RenameObject": "copy the object, then delete it",
    "AppendObject": "use the vault's own `append`",
    "ExtractArchive": "put the objects one by one",
}
_LISTINGS = {"ListObjects", "ListObjectsV2", "ListObjectVersions"}
_READS = {"GetObject", "HeadObject", "SelectObjectContent"}
OPERATIONS = {*_WRITES, *_COPIES, *_UNTAGGABLE, *_LISTINGS, *_READS}
OPERATIONS |= {"DeleteObject", "DeleteObjects", "CreateBucket", "DeleteBucket"}


class Wrapper:
    """The state of one wrapped client. It routes each request to its handler."""

    def __init__(self, client: object, strict: bool, home: Home, commit: CommitMode) -> None:
        """`client` makes pdpstore's own requests."""
        self._client = client
        self._directory = VaultFinder(home, Connection(client, commit=commit, home=home.path))
        self._mock_at_start = mocks.active
        self._strict = strict
        self._said: set[tuple[str, str]] = set()
        self._process = os.getpid()

    def leave_parents_connections(self, pool_managers: Callable[[], Iterable[Any]]) -> None:
        """After a fork, two processes would otherwise read each other's answers."""
        if self._process != os.getpid():
            for manager in pool_managers():
                manager.pools.lock = threading.RLock()
                manager.clear()
            self._process = os.getpid()

    def mock_client(self) -> Any:
        """The client that stands in for this one, if a test has mocked S3 since this one was wrapped."""
        return mocks.active() if mocks.active and mocks.active is not self._mock_at_start else None

    def saw_new_bucket(self) -> None:
        """What was remembered of an earlier bucket of its name is no longer true."""
        self._directory.start_afresh()

    def refuse_spread(self, bucket: str, prefix: str) -> None:
        self._directory.refuse_spread(bucket, prefix)

    def handle(self, call: Call) -> Answer:
        logger.debug("the application calls %s on s3://%s/%s", call.operation, call.bucket, call.key)
        if self.mock_client():
            raise UsageError("this client was made before S3 was mocked, and would reach the real endpoint")
        call.strict = self._strict
        try:
            with lending_customer_keys(call), carrying(self._client, call.access()):
                return self._dispatch(call)
        except Error as error:
            cause = error.__cause__
            fault = call.fault(cause) if cause else None
            if cause is None or fault is None or isinstance(error, IntegrityError):
                raise
            if not self._may_pass_as_own(call, fault):
                raise Unavailable(f"the store gave no usable answer about the records ({error.cause})") from None
            # A request for records failed as the caller's own would have: no bucket, no rights, no network.
            own = call.as_own(cause)
            with suppress(AttributeError):  # minio's errors are frozen
                own.add_note(f"pdpstore: {error}")
        raise own

    def _may_pass_as_own(self, call: Call, fault: Fault) -> bool:
        """Callers take other errors for facts about their object: that it is absent, has ended, or is unchanged."""
        if fault.code == "NoSuchBucket" or (fault.status, fault.code) == (404, "404"):
            return call.operation not in _READS or not self._directory.knows_vault_of(call.bucket, call.key)
        return fault.is_about_the_service

    def _dispatch(self, call: Call) -> Answer:
        match call.operation:
            case operation if operation in _LISTINGS:
                self.refuse_spread(call.bucket, call.parameters.get("Prefix", ""))
                return Listing(call, self._directory).page()
            case "CreateBucket":
                answer = call.send()
                self.saw_new_bucket()
                return answer
            case "DeleteBucket":
                return delete_bucket(call, self._directory)
            case "DeleteObjects":
                return delete_objects(call, self._directory, call.parameters["Delete"]["Objects"])
            case "DeleteObject":
                return delete_objects(call, self._directory, [call.parameters])
            case "HeadObject":
                return without_record(self._head(call))
            case operation if operation in _READS:
                return self._read(call)
        return self._write(call)

    def _head(self, call: Call) -> Answer:
        try:
            target = None if records_folder(call.key) else self._directory.locate_to_read(call.bucket, call.key)
        except UsageError as error:
            is_absent = error.__cause__ is not None and call.status(error.__cause__) == 404
            if is_absent and not self._directory.knows_vault_of(call.bucket, call.key):
                call.send()  # the whole bucket is absent, of which a HEAD has an error of its own
            raise
        if target:
            return head_object(call, target)
        if self._directory.expects_vault_of(call.bucket, call.key):
            self._outside_vaults(call)  # or the store could hide the vault, and then deny the object
        answer = call.send()
        if self._strict:  # only now, since file systems ask whether each folder above a vault is an object
            self._outside_vaults(call)
        return answer

    def _read(self, call: Call) -> Answer:
        target = None if records_folder(call.key) else self._directory.locate_to_read(call.bucket, call.key)
        if target is None:
            self._outside_vaults(call)
            return without_record(call.send())
        if call.operation == "GetObject":
            return get_object(call, target)
        if self._strict:
            raise UsageError(f"what the store selects from {call.key!r} cannot be verified: get the object instead")
        self._say_once(call, "what the store selects from an object cannot be verified", UntrackedWarning)
        return call.send()

    def _write(self, call: Call) -> Answer:
        refuse_records(call.key)
        if is_too_long(call.key):
            raise call.refusal(400, "KeyTooLongError", "Your key is too long")  # as S3 does; no vault could track it
        target = self._directory.locate(call.bucket, call.key)
        if target is None:
            self._outside_vaults(call)
            return call.send()
        if call.operation in _UNTAGGABLE:
            raise UsageError(f"{call.operation} would leave {call.key!r} without tags: {_UNTAGGABLE[call.operation]}")
        if call.customer_key():
            self._say_once(call, "audits cannot read objects encrypted with a customer's key (SSE-C)", StoreWarning)
        if call.operation in _WRITES:
            return _WRITES[call.operation](call, target)
        return _COPIES[call.operation](call, target, self._source_of(call))

    def _source_of(self, call: Call) -> Source:
        origin = call.origin()
        if origin is None:
            raise UsageError(f"the source of the copy to {call.key!r} is not of the form bucket/key: name both")
        found = self._directory.locate(origin.bucket, origin.key)
        if found is None and self._strict:
            raise NoVault(f"no vault holds {origin.key!r} in s3://{origin.bucket}, so a copy of it cannot be verified")
        if found is None and self._directory.expects_vault_of(origin.bucket, origin.key):
            cause = f"s3://{origin.bucket} should hold a vault but shows none, so copies from it are not verified"
            self._say_once(call, cause, StoreWarning)
        if found is None:
            return Source(self._directory.store(origin.bucket), origin.key, origin.version, None)
        return Source(found.handle.store, found.key, origin.version, found.handle, self._strict)

    def _outside_vaults(self, call: Call) -> None:
        if call.key.endswith("/") and call.key in self._directory.vaults_in(call.bucket):
            return  # the marker of a vault's own folder
        if self._strict:
            raise NoVault(f"no vault holds {call.key!r} in s3://{call.bucket}: make one with `pdpstore init`")
        cause = "objects outside a vault are neither tagged nor verified: run `pdpstore init`"
        self._say_once(call, cause, UntrackedWarning)

    def _say_once(self, call: Call, message: str, kind: type[Warning]) -> None:
        if (call.bucket, message) not in self._said:
            self._said.add((call.bucket, message))
            warnings.warn(f"s3://{call.bucket}: {message} (said once)", kind, stacklevel=2)
