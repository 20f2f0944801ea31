"""An application's deletes, announced in the log before they are sent and committed after."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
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
    for name, version in dict.fromkeys(map(_key_and_version, objects)):
        refuse_records(name)
        if found := directory.locate(call.bucket, name):
            targets[found.handle].append(_Target(found.key, name, version))
    deletions: list[tuple[Deletion, Sequence[_Target]]] = []
    sent = False
    try:
        for handle, batch in _batches(targets):
            deletions.append((Deletion(handle, [one.key for one in batch], [one.version for one in batch]), batch))
        for deletion, _ in deletions:
            deletion.check_deadline()
        sent = True
        answer = call.send()
    except Exception as error:
        for deletion, batch in deletions:
            keys = {one.key for one in batch}
            with ignoring(Error):  # the announcement lapses by itself
                deletion.cancel(keys if not sent or _was_declined(call, error) else ())
                deletion.finish(unsure=keys if sent and not call.refused(error) else ())
        raise
    gone = _surely_gone(objects, answer)
    declined = _declined(objects, answer)  # if one of these is gone all the same, it stays a loss
    failed = {failure.get("Key") for failure in answer.get("Errors", [])}

    def finish(deletion: Deletion, batch: Sequence[_Target]) -> None:
        deletion.cancel_versions((one.key, one.version) for one in batch if (one.name, one.version) in declined)
        done = {(one.key, one.version) for one in batch if one.name not in failed}
        deletion.finish({one.key for one in batch if one.name in gone}, done=done)

    with ExitStack() as steps:  # one batch's failure does not stop the others
        for deletion, batch in deletions:
            steps.callback(finish, deletion, batch)
    return answer


def _was_declined(call: Call, error: Exception) -> bool:
    """Some stores answer 404 to the delete of an absent object. Without a condition, that is what was asked for."""
    is_conditional = any(name.startswith("IfMatch") for name in call.parameters)
    return call.refused(error) and (is_conditional or call.status(error) != 404)


def _declined(objects: Sequence[Mapping[str, Any]], answer: Answer) -> set[tuple[str, str | None]]:
    """The keys and versions that the reply says were not deleted.

    After a retry, only a failed condition counts, because an earlier try may have deleted the object.
    """
    conditional = {entry["Key"] for entry in objects if entry.keys() - {"Key", "VersionId"}}
    was_repeated = answer.get("ResponseMetadata", {}).get("RetryAttempts", 0) > 0

    def is_refusal(code: str | None, name: str | None) -> bool:
        is_definite = code not in _UNDECIDED and (code not in _ABSENT or name in conditional)
        return code == "PreconditionFailed" or (is_definite and not was_repeated)

    failures = (one for one in answer.get("Errors", []) if is_refusal(one.get("Code"), one.get("Key")))
    refused = {(one.get("Key"), one.get("VersionId") or None) for one in failures}
    asked = set(map(_key_and_version, objects))
    in_any_version = {name for name, _ in refused - asked}
    return {(name, version) for name, version in asked if (name, version) in refused or name in in_any_version}


def _key_and_version(entry: Mapping[str, Any]) -> tuple[str, str | None]:
    return entry["Key"], entry.get("VersionId") or None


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
