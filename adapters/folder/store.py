"""A local folder as a store: each object is a plain file at its key."""

import logging
import os
import stat
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from itertools import groupby
from urllib.parse import unquote

from pdpstore.errors import Contested, UsageError
from pdpstore.store import Bytes, ObjectInfo, Reading, Store, Traits, Upload

from . import batches
from .files import (
    FILE_IN_THE_WAY,
    FOLDER_IN_THE_WAY,
    FileReading,
    FileUpload,
    info_of,
    not_found,
    read_failure,
    remove_abandoned,
)
from .listing import list_folder
from .locks import lock_key
from .paths import NOT_THERE, WINDOWS, Folder, as_key, cannot_hold, failure, split_key

logger = logging.getLogger("pdpstore.adapters.folder")
_WORTH_A_BATCH = 8


def open_store(
    place: str | os.PathLike[str], *, client: object = None, endpoint_url: str | None = None, profile: str | None = None
) -> Store:
    """Open `./folder` or `file:///folder`. The options are for buckets, and have no effect here."""
    path = os.fspath(place)
    if path[:7].lower() == "file://":
        host, slash, rest = path[7:].partition("/")
        if host.lower() not in ("", "localhost") or not slash:
            raise UsageError(f"{path!r} names no local folder. Write file:///folder, with three slashes.")
        path = unquote(rest if WINDOWS else slash + rest, errors="surrogateescape")
    if not path or "\0" in path:
        raise UsageError(f"{path!r} is not a folder's path. Write ./folder or file:///folder.")
    try:
        return FolderStore(os.path.realpath(path))
    except (OSError, ValueError) as error:
        raise UsageError(f"Cannot resolve the path {path!r}: {error}. Give the folder's full path.") from error


class FolderStore:
    """A local folder as a `Store`."""

    traits = Traits(metadata_room=0, local=True)

    def __init__(self, root: str) -> None:
        self.place = root
        self.address = "file://" + os.path.normcase(root)
        self._tidied = False

    def check_key(self, key: str) -> None:
        parents, name = split_key(key)
        try:
            with Folder.reach(self.place, parents) as folder:
                status = folder.status(name)
                if stat.S_ISDIR(status.st_mode):
                    with folder.child(name) as child, child.entries() as entries:
                        if next(entries, None):
                            raise cannot_hold(key, FOLDER_IN_THE_WAY)
                elif _is_alias(folder, name, status):
                    raise cannot_hold(key, "the file system takes it for another key that differs in case or accents")
        except FileNotFoundError:
            return
        except OSError as error:
            if error.errno in NOT_THERE:
                raise cannot_hold(key, FILE_IN_THE_WAY) from error
            raise failure(error, self.place, key) from error

    def stat(self, key: str, version: str = "") -> ObjectInfo:
        logger.debug("stat %s/%s", self.place, key)
        parents, name = split_key(key)
        try:
            with Folder.reach(self.place, parents) as folder:
                status = folder.status(name)
        except OSError as error:
            raise read_failure(error, self.place, key) from error
        if version or not stat.S_ISREG(status.st_mode):
            raise not_found(self.place, key)
        return info_of(key, status)

    def read(self, key: str, start: int = 0, end: int | None = None, version: str = "") -> Reading:
        logger.debug("read %s/%s from %d to %s", self.place, key, start, end or "the end")
        if start < 0:
            raise UsageError(f"A read of {key!r} cannot start at byte {start}. Count from 0.")
        if version:
            raise not_found(self.place, key)
        return FileReading(self.place, key, start, end)

    def write(
        self, key: str, data: Bytes, metadata: Mapping[str, str] | None = None, *, if_absent: bool = False
    ) -> ObjectInfo:
        if metadata:
            raise UsageError(f"A folder keeps no metadata. Write {key!r} without it.")
        upload = self._begin(key, None, if_absent)
        upload.write(data)
        return upload.complete()

    def write_many(self, items: Sequence[tuple[str, bytes]]) -> Sequence[ObjectInfo]:
        if not batches.IS_SUPPORTED or len(items) < _WORTH_A_BATCH:
            return [self.write(key, data) for key, data in items]
        logger.debug("write %d files in %s", len(items), self.place)
        try:
            return batches.write_files(self.place, items)
        except OSError as error:
            raise failure(error, self.place, items[0][0]) from error

    def delete_leftovers(self, keys: Sequence[str]) -> None:
        for parents, names in groupby(map(split_key, keys), lambda path: path[0]):
            with suppress(OSError), Folder.reach(self.place, parents) as folder:
                for _, name in names:
                    folder.unlink(name)

    def upload(self, key: str, size_hint: int = 0, like: ObjectInfo | None = None) -> Upload:
        return self._begin(key, like, if_absent=False)

    def _begin(self, key: str, like: ObjectInfo | None, if_absent: bool) -> FileUpload:
        logger.debug("write %s/%s", self.place, key)
        self.check_key(key)
        if not self._tidied:
            self._tidied = True
            remove_abandoned(self.place)
        return FileUpload(self.place, key, like, if_absent=if_absent)

    def delete(self, key: str) -> None:
        logger.debug("delete %s/%s", self.place, key)
        parents, name = split_key(key)
        try:
            with Folder.reach(self.place, parents) as folder:
                if not stat.S_ISREG(folder.status(name).st_mode):
                    return
                folder.unlink(name)
                folder.sync()
        except OSError as error:
            if error.errno in NOT_THERE:
                return
            raise failure(error, self.place, key) from error
        self._prune(parents)

    def rename(self, source: ObjectInfo, key: str) -> ObjectInfo:
        logger.debug("rename %s/%s to %s", self.place, source.key, key)
        self.check_key(key)
        (old_parents, old_name), (parents, name) = split_key(source.key), split_key(key)
        try:
            with Folder.reach(self.place, old_parents) as old, Folder.reach(self.place, parents, create=True) as new:
                status = old.status(old_name)
                if info_of(source.key, status).etag != source.etag:
                    raise Contested(f"{source.key!r} changed while it was being moved.", advice="Try again.")
                os.replace(old.at(old_name), new.at(name), src_dir_fd=old.descriptor, dst_dir_fd=new.descriptor)
                new.sync()
                old.sync()
        except OSError as error:
            raise failure(error, self.place, key) from error
        self._prune(old_parents)
        return info_of(key, status)

    def _prune(self, parents: Sequence[str]) -> None:
        """rmdir refuses a folder that has just been given a file, and a writer remakes one that has just gone."""
        with suppress(OSError):
            for depth in reversed(range(len(parents))):
                with Folder.reach(self.place, parents[:depth]) as folder:
                    folder.rmdir(parents[depth])

    def list(self, prefix: str = "", limit: int | None = None) -> Iterator[ObjectInfo]:
        logger.debug("list %s/%s", self.place, prefix)
        return list_folder(self.place, prefix, limit)

    def versions(self, key: str) -> Iterator[ObjectInfo]:
        return iter(())

    def lock(self, key: str) -> AbstractContextManager[object]:
        return lock_key(self.place, key)


def _is_alias(folder: Folder, name: str, status: os.stat_result) -> bool:
    """Whether `name` only leads to its file because the file system folds case or accents."""
    spellings = {name.swapcase(), unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name)} - {name}
    for spelling in spellings:
        with suppress(OSError):
            if os.path.samestat(folder.status(spelling), status):
                with folder.entries() as entries:
                    return all(as_key(entry.name) != name for entry in entries)
    return False
