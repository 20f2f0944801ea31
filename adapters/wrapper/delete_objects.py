"""An application's deletes, announced in the log before they are sent and committed after."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple, cast

from pdpstore.dropin import KEYS_AT_ONCE, REQUESTS_AT_ONCE, Deletion, Handle, VaultFinder, is_spread, parallel_map
from pdpstore.errors import Error, UsageError, ignoring
from pdpstore.store import RECORDS

from ..bucket.listing import every_version
from ..bucket.store import BucketStore
from .call import Answer, Call, refuse_records


class _Target(NamedTuple):
    key: str
    name: str
    """The key in the bucket."""
    version: str | None


def delete_objects(call: Call, directory: VaultFinder, objects: Sequence[Mapping[str, Any]]) -> Answer:
    targets: dict[Handle, list[_Target]] = defaultdict(list)
    for name, version in dict.fromkeys((entry["Key"], entry.get("VersionId") or None) for entry in objects):
        refuse_records(name)
        if found := directory.locate(call.bucket, name):
            targets[found.handle].append(_Target(found.key, name, version))
    deletions: list[tuple[Deletion, dict[str, str]]] = []
    sent = False
    try:
        for handle, some in _batches(targets):
            deletion = Deletion(handle, [one.key for one in some], [one.version for one in some])
            deletions.append((deletion, {one.key: one.name for one in some}))
        for deletion, _ in deletions:
            deletion.check_deadline()
        sent = True
        answer = call.send()
    except Exception as error:
        for deletion, batch in deletions:
            with ignoring(Error):  # the announcement lapses by itself
                deletion.finish(unsure=batch if sent and not call.refused(error) else ())
        raise
    gone = _surely_gone(objects, answer)
    for deletion, batch in deletions:
        deletion.finish({key for key, name in batch.items() if name in gone})
    return answer


def _batches(targets: Mapping[Handle, Sequence[_Target]]) -> Iterator[tuple[Handle, Sequence[_Target]]]:
    for handle, every in targets.items():
        for first in range(0, len(every), KEYS_AT_ONCE):
            yield handle, every[first : first + KEYS_AT_ONCE]


def _surely_gone(objects: Sequence[Mapping[str, Any]], answer: Answer) -> set[str]:
    """The store is asked about the others: versions, failures, and keys that XML may not carry as they are."""
    names = {entry["Key"] for entry in objects}
    failed = {failure.get("Key") for failure in answer.get("Errors", [])}
    if not failed <= names:
        return set()
    names -= failed | {entry["Key"] for entry in objects if entry.get("VersionId")}
    return {name for name in names if name.isprintable() and name == name.strip()}


def delete_bucket(call: Call, directory: VaultFinder) -> Answer:
    vaults = directory.vaults_in(call.bucket)
    try:
        answer = call.send()  # first, so that no record goes unless the caller may delete the bucket
    except Exception as error:
        fault = call.fault(error)
        if not (vaults and fault and fault.code == "BucketNotEmpty" and _remove_records(call, directory, vaults)):
            raise
        answer = call.send()
    _forget(directory, vaults)
    return answer


def _remove_records(call: Call, directory: VaultFinder, vaults: Mapping[str, Handle]) -> bool:
    """Only if the bucket holds nothing else, and the vaults miss nothing."""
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
                "evidence: run `pdpstore audit`, and `pdpstore accept` to let them go"
            )

    def remove(version: tuple[str, str | None]) -> None:
        with bucket.translating(version[0]):
            bucket.request("delete_object", version[0], VersionId=version[1])

    removed: list[tuple[str, str | None]] = []
    # A page at a time, since a listing need not survive the removal of what it has shown.
    while page := list(islice((v for v in every_version(bucket) if v[0].startswith(folders)), KEYS_AT_ONCE)):
        if page == removed:
            break  # the store keeps them, and will say that the bucket is not empty
        list(parallel_map(remove, removed := page, REQUESTS_AT_ONCE))
    return True


def _forget(directory: VaultFinder, vaults: Mapping[str, Handle]) -> None:
    for handle in vaults.values():
        directory.home.forget(handle.site.address, handle.place)
    directory.start_afresh()
