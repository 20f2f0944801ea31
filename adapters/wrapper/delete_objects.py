"""An application's deletes, announced in the log before they are sent and committed after."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pdpstore.dropin import KEYS_AT_ONCE, Deletion, Handle, VaultFinder
from pdpstore.errors import Error, ignoring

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
                deletion.cancel(batch if not sent or (call.refused(error) and call.status(error) == 412) else ())
                deletion.finish(unsure=batch if sent and not call.refused(error) else ())
        raise
    gone = _surely_gone(objects, answer)
    # The application did not want these deleted as they are. If one is gone all the same, it stays a loss.
    unwanted = {one.get("Key") for one in answer.get("Errors", []) if one.get("Code") == "PreconditionFailed"}
    for deletion, batch in deletions:
        deletion.cancel({key for key, name in batch.items() if name in unwanted})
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
