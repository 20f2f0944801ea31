"""Deleting a bucket that holds only the records of empty vaults. If that fails, the vaults stay whole."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import cast

from pdpstore.dropin import KEYS_AT_ONCE, REQUESTS_AT_ONCE, Handle, VaultFinder, is_spread, parallel_map
from pdpstore.errors import Error, UsageError, ignoring
from pdpstore.store import RECORDS, ObjectInfo, Store

from ..bucket.listing import every_version
from ..bucket.store import BucketStore
from .call import Answer, Call


def delete_bucket(call: Call, directory: VaultFinder) -> Answer:
    vaults = directory.vaults_in(call.bucket)
    try:
        answer = call.send()  # first, so that no record goes unless the caller may delete the bucket
    except Exception as error:
        fault = call.fault(error)
        if not (vaults and fault and fault.code == "BucketNotEmpty" and _holds_only_records(call, directory, vaults)):
            raise
        with ExitStack() as guards:
            for handle in vaults.values():
                guards.enter_context(_restoring_on_failure(handle.site))
            with ignoring(Error):  # Object Lock or a policy keeps some, and the store says that the bucket is not empty
                _remove_records(call, directory, vaults)
            answer = call.send()
    _unbind(directory, vaults)
    return answer


@contextmanager
def _restoring_on_failure(store: Store) -> Iterator[None]:
    def fetch(info: ObjectInfo) -> tuple[str, bytes]:
        with store.read(info.key) as reading:
            return info.key, reading.read(reading.info.size)

    with tempfile.TemporaryFile() as saved:
        sizes = {key: saved.write(data) for key, data in parallel_map(fetch, store.list(RECORDS), REQUESTS_AT_ONCE)}
        try:
            yield
        except BaseException:
            kept = {info.key: info.size for info in store.list(RECORDS)}
            saved.seek(0)
            for key, size in sizes.items():
                data = saved.read(size)
                if kept.get(key) != size:
                    store.write(key, data)
            raise


def _holds_only_records(call: Call, directory: VaultFinder, vaults: Mapping[str, Handle]) -> bool:
    """And the vaults miss nothing."""
    bucket = cast(BucketStore, directory.store(call.bucket)).bucket
    folders = tuple(prefix + RECORDS for prefix in vaults)
    if not all(key.startswith(folders) for key, _ in every_version(bucket)):
        return False
    for handle in vaults.values():
        view = handle.log.view()
        handle.writer(view)
        if next(view.items(), None):
            if is_spread(view.roster):
                return False  # its objects lie among the records
            raise UsageError(
                f"the vault at {handle.place} tracks objects that the bucket has lost, and its records are the "
                "evidence: run `pdpstore audit`, and `pdpstore accept` to record the loss"
            )
    return True


def _remove_records(call: Call, directory: VaultFinder, vaults: Mapping[str, Handle]) -> None:
    bucket = cast(BucketStore, directory.store(call.bucket)).bucket
    folders = tuple(prefix + RECORDS for prefix in vaults)

    def remove(version: tuple[str, str | None]) -> None:
        with bucket.translating(version[0]):
            bucket.request("delete_object", version[0], VersionId=version[1])

    removed: list[tuple[str, str | None]] = []
    # A page at a time, since a listing need not survive the removal of what it has shown.
    while page := list(islice((v for v in every_version(bucket) if v[0].startswith(folders)), KEYS_AT_ONCE)):
        if page == removed:
            break  # the store keeps them, and will say that the bucket is not empty
        list(parallel_map(remove, removed := page, REQUESTS_AT_ONCE))


def _unbind(directory: VaultFinder, vaults: Mapping[str, Handle]) -> None:
    for handle in vaults.values():
        directory.home.unbind(handle.site.address)
    directory.start_afresh()
