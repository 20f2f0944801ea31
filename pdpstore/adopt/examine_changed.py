"""The careful look at an object that is not plainly new and not plainly unchanged."""

from typing import Literal, NamedTuple

from pdpstore.adopt.backlog import Task
from pdpstore.errors import Contested, Error, IntegrityError, NotFound, RecordsDamaged, StatusError
from pdpstore.log.view import View
from pdpstore.records.codec import key_text
from pdpstore.records.entries import Entry
from pdpstore.store import ObjectInfo
from pdpstore.vault.handle import Handle
from pdpstore.vault.marks import has_mark
from pdpstore.vault.match_object import (
    Found,
    Raced,
    bad_ranges,
    damage,
    identify,
    retry_if_raced,
    stat,
    unless_raced,
)
from pdpstore.vault.pending_writes import record_in
from pdpstore.vault.recover import roll_forward


class Examined(NamedTuple):
    """The result of examining one object."""

    task: Task
    info: ObjectInfo | None
    result: Entry | StatusError | Literal["untracked", "pending"]
    """The entry that the object still is; or what is wrong with it; or that no commit speaks of it."""


def examine(handle: Handle, view: View, task: Task, may_commit: bool) -> Examined:
    """A writer's pending write is rolled forward under the writer's own tags, and so never taken for a change."""

    def look() -> Examined:
        info = stat(handle, task.key)
        if info and (plain := _plainly(view, task, info)):
            return Examined(task, info, plain)
        try:
            found = identify(handle, view, task.key, info, trust_hints=False)
            if found.record is None:
                return Examined(task, info, _verified(handle, task, found, info))
        except Raced:
            raise
        except Contested as error:
            return commit_pending(info, otherwise=error)
        except StatusError as error:
            return Examined(task, info, error)
        return commit_pending(info)

    def commit_pending(info: ObjectInfo | None, otherwise: Contested | None = None) -> Examined:
        try:
            is_committed = may_commit and roll_forward(handle, task.key)
        except IntegrityError as error:
            return Examined(task, info, error)
        return Examined(task, info, otherwise if otherwise and not is_committed else "pending")

    try:
        return retry_if_raced(look)
    except StatusError as error:
        return Examined(task, None, error)


def lies_on_a_mirror(handle: Handle, key: bytes) -> bool:
    """Or may: a mirror that does not answer counts."""
    for store in handle.replicas.stores():
        try:
            store.stat(key_text(key))
        except NotFound:
            continue
        except Error:
            pass
        return True
    return False


def _plainly(view: View, task: Task, info: ObjectInfo) -> Entry | Literal["untracked"] | None:
    """What one request settles, for the steps that a whole vault goes through."""
    if task.step == "stray" and record_in(info) is None:
        return "untracked"
    tracked = view.get(task.key) if task.step == "expiry" else None
    same = tracked and tracked.entry.size == info.size and has_mark(tracked.entry, info)
    return tracked.entry if tracked and same else None


def _verified(handle: Handle, task: Task, found: Found, info: ObjectInfo | None) -> Entry | Literal["untracked"]:
    entry = found.entry
    if entry is None or info is None:
        return "untracked"
    if task.step == "retag":
        raise RecordsDamaged(f"the tags of {info.key!r} are lost or wrong")
    if task.step == "suspect" or not has_mark(entry, info):
        with unless_raced(handle, found.view, task.key, info):
            if bad := next(bad_ranges(handle, found.view, entry, info), None):
                raise damage(handle, found.view, entry, info, [bad])
    return entry
