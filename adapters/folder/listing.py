"""Listing a folder in flat memory, with what is no object flagged."""

import heapq
import os
import stat
import sys
from collections.abc import Iterator
from itertools import islice

from pdpstore.store import RECORDS, ObjectInfo

from .files import TEMPORARY, info_of
from .locks import LOCK_FILE
from .paths import NOT_THERE, Folder, as_key, failure, is_link, objection

_HIDDEN = frozenset({RECORDS.rstrip("/"), "/".join(TEMPORARY), LOCK_FILE})
_KINDS = {stat.S_IFSOCK: "socket", stat.S_IFIFO: "named pipe"}


def list_folder(root: str, prefix: str, limit: int | None) -> Iterator[ObjectInfo]:
    above, slash, stem = prefix.rpartition("/")
    if slash and objection(above):
        return
    try:
        with Folder.reach(root, above.split("/") if slash else []) as folder:
            names = _names(folder, stem) if limit is None else _names_in_order(folder, stem, limit)
            yield from islice(_walk(folder, above + slash, names), limit)
    except OSError as error:
        if error.errno not in NOT_THERE:
            raise failure(error, root, prefix) from error


def _names(folder: Folder, stem: str = "") -> Iterator[str]:
    with folder.entries() as entries:
        yield from (name for entry in entries if (name := as_key(entry.name)).startswith(stem))


def _names_in_order(folder: Folder, stem: str, batch: int) -> Iterator[str]:
    last = ""
    while names := heapq.nsmallest(batch, filter(last.__lt__, _names(folder, stem))):
        yield from names
        last = names[-1]
        batch = batch * 2


def _walk(folder: Folder, above: str, names: Iterator[str]) -> Iterator[ObjectInfo]:
    user = None
    if sys.platform != "win32":
        user = os.geteuid()
    for name in names:
        key = above + name
        if key in _HIDDEN:
            continue
        try:
            status = folder.status(name)
        except FileNotFoundError:
            continue
        except PermissionError:
            yield ObjectInfo(key, 0, unreadable="permission denied")
            continue
        if is_link(status):
            yield ObjectInfo(key, 0, modified=status.st_mtime, unreadable="symbolic link")
        elif stat.S_ISDIR(status.st_mode):
            yield from _descend(folder, name, key)
        elif reason := _why_unreadable(folder, name, status, user) or objection(key):
            yield ObjectInfo(key, status.st_size, modified=status.st_mtime, unreadable=reason)
        else:
            yield info_of(key, status)


def _descend(folder: Folder, name: str, key: str) -> Iterator[ObjectInfo]:
    if reason := objection(key):
        yield ObjectInfo(key + "/", 0, unreadable=reason)
        return
    try:
        with folder.child(name) as child:
            yield from _walk(child, key + "/", _names(child))
    except PermissionError:
        yield ObjectInfo(key + "/", 0, unreadable="permission denied")
    except OSError as error:
        if error.errno not in NOT_THERE:
            raise


def _why_unreadable(folder: Folder, name: str, status: os.stat_result, user: int | None) -> str:
    if not stat.S_ISREG(status.st_mode):
        return _KINDS.get(stat.S_IFMT(status.st_mode), "device")
    if user is None or (status.st_uid == user and status.st_mode & stat.S_IRUSR):
        return ""
    return "" if os.access(folder.at(name), os.R_OK, dir_fd=folder.descriptor) else "permission denied"
