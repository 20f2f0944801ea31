"""Reading a folder's files, and writing them atomically."""

import errno
import hashlib
import io
import os
import secrets
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

from pdpstore.errors import AlreadyExists, Contested, Error, NoCreateIfAbsent, NotFound, Unreadable, UsageError
from pdpstore.store import RECORDS, Bytes, ObjectInfo

from .paths import NOT_THERE, Folder, cannot_hold, failure, split_key, sync

TEMPORARY = [RECORDS.rstrip("/"), "tmp"]
ABANDONED_AFTER = 24 * 3600
FILE_IN_THE_WAY = "a file or a link stands where it needs a folder"
FOLDER_IN_THE_WAY = "a folder of that name is in the way"

# A bad sector, and the two errors by which ext4 and XFS report a failed checksum or a broken structure.
_MEDIA_ERRORS = {errno.EIO, errno.EBADMSG, getattr(errno, "EUCLEAN", errno.EIO)}
_COPY_CHUNK = 1 << 20
_PLACING_ATTEMPTS = 100


def info_of(key: str, status: os.stat_result) -> ObjectInfo:
    identity = b"%d %d %d" % (status.st_size, status.st_mtime_ns, status.st_ino)
    etag = hashlib.blake2s(identity, digest_size=8).hexdigest()
    return ObjectInfo(key, status.st_size, etag, status.st_mtime, stamp=str(status.st_mtime_ns))


def not_found(root: str, key: str) -> NotFound:
    return NotFound(f"There is no file {key!r} in {root} (links are not followed). Check the key.")


def read_failure(error: OSError, root: str, key: str) -> Error:
    if error.errno in _MEDIA_ERRORS:
        cause = f"The disk cannot read {key!r} in {root}: {error.strerror}."
        return Unreadable(cause, key, advice="Check the disk, then run `pdpstore repair`.")
    return not_found(root, key) if error.errno in NOT_THERE else failure(error, root, key)


def remove_abandoned(root: str) -> None:
    """Free the space that killed writers left taken."""
    with suppress(OSError), Folder.reach(root, TEMPORARY) as folder, folder.entries() as entries:
        for entry in entries:
            with suppress(OSError):
                if entry.stat(follow_symlinks=False).st_mtime < time.time() - ABANDONED_AFTER:
                    folder.unlink(entry.name)


class FileReading:
    """An open read of a file."""

    def __init__(self, root: str, key: str, start: int, end: int | None) -> None:
        parents, name = split_key(key)
        self._root = root
        try:
            with Folder.reach(root, parents) as folder:
                descriptor = folder.open(name, os.O_RDONLY)
            try:
                status = os.fstat(descriptor)
                if not stat.S_ISREG(status.st_mode):
                    raise not_found(root, key)
                if start:
                    os.lseek(descriptor, min(start, status.st_size), os.SEEK_SET)
                self.file = io.FileIO(descriptor)
            except BaseException:
                os.close(descriptor)
                raise
        except OSError as error:
            raise read_failure(error, root, key) from error
        self.info = info_of(key, status)
        self._left = (status.st_size if end is None else min(end, status.st_size)) - start

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def read(self, size: int, /) -> bytes:
        wanted = min(size, self._left)
        pieces = []
        while wanted > 0:
            try:
                piece = self.file.read(wanted)
            except OSError as error:
                raise read_failure(error, self._root, self.info.key) from error
            if not piece:
                raise _changed(self.info.key)
            pieces.append(piece)
            wanted -= len(piece)
            self._left -= len(piece)
        return b"".join(pieces)


class FileUpload:
    """A temporary file that takes the key's name once it is whole and on disk."""

    def __init__(self, root: str, key: str, like: ObjectInfo | None = None, *, if_absent: bool = False) -> None:
        self._parents, self._name = split_key(key)
        self._root = root
        self._key = key
        self._if_absent = if_absent
        self._replaces = like.etag if like and like.key == key else ""
        self._temporary = secrets.token_hex(16)
        self._flushed: ObjectInfo | None = None
        self._ended = False
        try:
            with Folder.reach(root, TEMPORARY, create=True) as folder:
                self._file = io.FileIO(folder.open(self._temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL), "w")
        except OSError as error:
            raise self._failure(error) from error

    def write(self, data: Bytes, /) -> None:
        with self._step():
            rest = memoryview(data).cast("B")
            while rest:
                rest = rest[self._file.write(rest) :]

    def copy(self, source: ObjectInfo, start: int, end: int) -> None:
        with self._step(), FileReading(self._root, source.key, start, end) as reading:
            if source.etag and source.etag != reading.info.etag:
                raise _changed(source.key)
            if not 0 <= start <= end <= reading.info.size:
                raise UsageError(f"Bytes {start} to {end} lie outside {source.key!r}. Check the range.")
            left = self._copy_in_kernel(reading.file.fileno(), end - start)
            while left:
                piece = reading.read(min(left, _COPY_CHUNK))
                self.write(piece)
                left -= len(piece)

    def _copy_in_kernel(self, source: int, left: int) -> int:
        """Returns what is still to copy. The plain copy that follows meets any real fault again."""
        if copy_file_range := getattr(os, "copy_file_range", None):
            with suppress(OSError):
                while left and (copied := copy_file_range(source, self._file.fileno(), min(left, 1 << 30))):
                    left -= copied
        return left

    def flush(self) -> None:
        self._flush()

    def _flush(self) -> ObjectInfo:
        with self._step():
            if self._flushed is None:
                descriptor = self._file.fileno()
                self._keep_permissions(descriptor)
                if os.utime in os.supports_fd:
                    # The kernel's file clock is coarse and inodes are reused, so an ETag could come back.
                    with suppress(PermissionError):
                        os.utime(descriptor, ns=(time.time_ns(),) * 2)
                sync(descriptor)
                self._flushed = info_of(self._key, os.fstat(descriptor))
                self._file.close()
            return self._flushed

    def _keep_permissions(self, descriptor: int) -> None:
        with suppress(OSError), Folder.reach(self._root, self._parents) as folder:
            old = folder.status(self._name)
            if sys.platform != "win32" and stat.S_ISREG(old.st_mode):
                os.fchmod(descriptor, old.st_mode & 0o777)
                os.fchown(descriptor, old.st_uid, old.st_gid)

    def complete(self) -> ObjectInfo:
        info = self._flush()
        with self._step(), Folder.reach(self._root, TEMPORARY) as temporary:
            for attempts_left in reversed(range(_PLACING_ATTEMPTS)):
                try:
                    with Folder.reach(self._root, self._parents, create=True) as folder:
                        self._place(temporary, folder)
                        folder.sync()
                    break
                except FileNotFoundError:  # a delete pruned the empty parent under us
                    if not attempts_left:
                        raise
        self._ended = True
        return info

    def _place(self, temporary: Folder, folder: Folder) -> None:
        old = folder.find(self._name)
        if self._replaces and (old is None or info_of(self._key, old).etag != self._replaces):
            raise _changed(self._key)
        if old and stat.S_ISDIR(old.st_mode):
            try:
                folder.rmdir(self._name)
            except OSError as error:
                raise cannot_hold(self._key, FOLDER_IN_THE_WAY) from error
        source = temporary.at(self._temporary)
        target = folder.at(self._name)
        if not self._if_absent:
            os.replace(source, target, src_dir_fd=temporary.descriptor, dst_dir_fd=folder.descriptor)
            return
        try:
            os.link(source, target, src_dir_fd=temporary.descriptor, dst_dir_fd=folder.descriptor)
        except FileExistsError:
            raise AlreadyExists(f"{self._key!r} already exists in {self._root}.") from None
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
                raise
            raise NoCreateIfAbsent(
                f"The file system of {self._root} has no hard links, so it cannot create a file only if it is absent. "
                "Keep the records on another file system."
            ) from error
        with suppress(OSError):
            temporary.unlink(self._temporary)

    def abort(self) -> None:
        if self._ended:
            return
        self._ended = True
        with suppress(OSError):
            self._file.close()
        with suppress(OSError), Folder.reach(self._root, TEMPORARY) as temporary:
            temporary.unlink(self._temporary)

    @contextmanager
    def _step(self) -> Iterator[None]:
        """Any failure ends the upload, so that a file with a hole in it can never be completed."""
        if self._ended:
            raise UsageError(f"The upload of {self._key!r} has ended. Begin another.")
        try:
            yield
        except BaseException as error:
            self.abort()
            if isinstance(error, OSError):
                raise self._failure(error) from error
            raise

    def _failure(self, error: OSError) -> Error:
        if error.errno in (errno.ENOTDIR, errno.ELOOP):
            return cannot_hold(self._key, FILE_IN_THE_WAY)
        if error.errno == errno.EISDIR:
            return cannot_hold(self._key, FOLDER_IN_THE_WAY)
        return failure(error, self._root, self._key)


def _changed(key: str) -> Contested:
    return Contested(f"{key!r} changed while it was in use. Try again.", key)
