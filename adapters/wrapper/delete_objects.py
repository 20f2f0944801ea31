"""An application's deletes, announced in the log before they are sent and committed after."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pdpstore.dropin import KEYS_AT_ONCE, Deletion, Handle, VaultFinder
from pdpstore.errors import Error, ignoring

from .call import Answer, Call, refuse_records

_UNDECIDED = ("InternalError", "ServiceUnavailable", "SlowDown")
_ABSENT = ("NoSuchKey", "NoSuchVersion")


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
                deletion.cancel(batch if not sent or _was_declined(call, error) else ())
                deletion.finish(unsure=batch if sent and not call.refused(error) else ())
        raise
    gone = _surely_gone(objects, answer)
    declined = _declined(objects, answer)  # if one of these is gone all the same, it stays a loss
    for deletion, batch in deletions:
        deletion.cancel({key for key, name in batch.items() if name in declined})
        deletion.finish({key for key, name in batch.items() if name in gone})
    return answer


def _was_declined(call: Call, error: Exception) -> bool:
    """Some stores answer 404 to the delete of an absent object. Without a condition, that is what was asked for."""
    is_conditional = any(name.startswith("IfMatch") for name in call.parameters)
    return call.refused(error) and (is_conditional or call.status(error) != 404)


def _declined(objects: Sequence[Mapping[str, Any]], answer: Answer) -> set[str]:
    """The keys of which the reply says that nothing was deleted, or that a condition did not hold."""
    failures = answer.get("Errors", [])
    conditional = {entry["Key"] for entry in objects if entry.keys() - {"Key", "VersionId"}}
    was_repeated = answer.get("ResponseMetadata", {}).get("RetryAttempts", 0) > 0
    refused = {
        (one.get("Key"), one.get("VersionId") or None)
        for one in failures
        if one.get("Code") not in _UNDECIDED and (one.get("Code") not in _ABSENT or one.get("Key") in conditional)
    }
    asked = {(entry["Key"], entry.get("VersionId") or None) for entry in objects}
    untouched = set() if was_repeated else {name for name, _ in asked} - {name for name, _ in asked - refused}
    return untouched | {one.get("Key") for one in failures if one.get("Code") == "PreconditionFailed"}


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
