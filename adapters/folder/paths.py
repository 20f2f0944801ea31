"""Which keys a folder can hold, and how to reach them without ever leaving the root."""

import errno
import os
import re
import stat
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from pdpstore.errors import Denied, DiskFull, Error, Unavailable, UsageError

MAX_KEY_BYTES = 1024
MAX_NAME_BYTES = 255
MAX_DEPTH = 128

_IS_UTF8 = sys.getfilesystemencoding() == "utf-8"
WINDOWS = sys.platform == "win32"
BY_DESCRIPTOR = os.open in os.supports_dir_fd
NOT_THERE = frozenset({errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EISDIR, errno.ENXIO, errno.EOPNOTSUPP})
"""What opening gives for a path that leads to no regular file: the last two are sockets on Linux and macOS."""

_CAREFULLY = sum(getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK", "O_NOCTTY", "O_BINARY"))
_AS_FOLDER = os.O_RDONLY | _CAREFULLY | getattr(os, "O_DIRECTORY", 0)
_NOT_ON_WINDOWS = re.compile(r'[\\:*?"<>|\x01-\x1f]|[. ]\Z|\A(con|prn|aux|nul|com\d|lpt\d) *(\.|\Z)', re.IGNORECASE)
_JUNCTION = 0xA0000003


def on_disk(name: str) -> str:
    """Keys are UTF-8 on disk, whatever the locale."""
    return name if _IS_UTF8 or name.isascii() else os.fsdecode(name.encode("utf-8", "surrogateescape"))


def as_key(name: str) -> str:
    return name if _IS_UTF8 or name.isascii() else os.fsencode(name).decode("utf-8", "surrogateescape")


def objection(key: str) -> str:
    """Why no folder on this system can hold the key; empty if one can."""
    try:
        encoded = key.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return "it is not valid text"
    if not key.isascii() and encoded.decode("utf-8", "surrogateescape") != key:
        return "its escaped bytes spell another key"
    if len(encoded) > MAX_KEY_BYTES:
        return f"it is longer than {MAX_KEY_BYTES} bytes"
    if b"\0" in encoded:
        return "it contains a NUL"
    names = encoded.split(b"/")
    if len(names) > MAX_DEPTH:
        return f"it is more than {MAX_DEPTH} levels deep"
    if b"" in names or b"." in names or b".." in names:
        return "one of its names is empty, '.' or '..'"
    if len(encoded) > MAX_NAME_BYTES and max(map(len, names)) > MAX_NAME_BYTES:
        return f"one of its names is longer than {MAX_NAME_BYTES} bytes"
    if WINDOWS and any(_NOT_ON_WINDOWS.search(name) for name in key.split("/")):
        return "Windows does not allow one of its names"
    return ""


def cannot_hold(key: str, reason: str) -> UsageError:
    return UsageError(f"This folder cannot hold the key {key[:200]!r}: {reason}. Choose another key.")


def split_key(key: str) -> tuple[list[str], str]:
    """The folders above a key, and its file's name."""
    if reason := objection(key):
        raise cannot_hold(key, reason)
    *parents, name = key.split("/")
    return parents, name


def failure(error: OSError, root: str, key: str) -> Error:
    where = f"{key!r} in {root}"
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return DiskFull(f"The disk is full, so {where} was not written. Free some space and try again.", key)
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        return Denied(f"No access to {where}: {error.strerror}. Check the permissions and the mount.", key)
    if error.errno in (errno.ENAMETOOLONG, errno.EILSEQ):
        return cannot_hold(key, "the file system refuses its name")
    if error.errno == errno.EXDEV:
        return cannot_hold(key, "it lies on another file system than the root")
    return Unavailable(f"Could not use {where}: {error.strerror}. Check the disk and try again.", key)


def is_link(status: os.stat_result) -> bool:
    return stat.S_ISLNK(status.st_mode) or getattr(status, "st_reparse_tag", 0) == _JUNCTION


def sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # there, fsync leaves the data in the drive's cache
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


class Folder:
    """An open folder, whose entries are used without following links.

    Where the system allows, it is held by a descriptor, so that swapping in a link half-way achieves nothing.
    Elsewhere each name is looked at just before it is used.
    """

    __slots__ = ("descriptor", "path")

    def __init__(self, path: str, descriptor: int | None) -> None:
        self.path = path
        self.descriptor = descriptor

    @classmethod
    def reach(cls, root: str, names: Sequence[str], *, create: bool = False) -> "Folder":
        if create and not os.path.lexists(root):
            above, name = os.path.split(root)
            if name:
                with cls.reach(above, [], create=True) as parent:
                    parent._make(name)
        folder = cls(root, os.open(root, _AS_FOLDER) if BY_DESCRIPTOR else None)
        for name in names:
            with folder as parent:
                folder = parent.child(name, create=create)
        return folder

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)

    def at(self, name: str) -> str:
        """The path that goes with `dir_fd=self.descriptor`."""
        return on_disk(name) if self.descriptor is not None else os.path.join(self.path, on_disk(name))

    def child(self, name: str, *, create: bool = False) -> "Folder":
        try:
            if self.descriptor is not None:
                return Folder("", os.open(on_disk(name), _AS_FOLDER, dir_fd=self.descriptor))
            status = self.status(name)
        except FileNotFoundError:
            if not create:
                raise
            self._make(name)
            return self.child(name)
        if is_link(status) or not stat.S_ISDIR(status.st_mode):
            raise OSError(errno.ENOTDIR, "Not a folder")
        return Folder(self.at(name), None)

    def _make(self, name: str) -> None:
        with suppress(FileExistsError):
            os.mkdir(self.at(name), dir_fd=self.descriptor)
        self.sync()

    def status(self, name: str) -> os.stat_result:
        return os.stat(self.at(name), dir_fd=self.descriptor, follow_symlinks=False)

    def find(self, name: str) -> os.stat_result | None:
        try:
            return self.status(name)
        except FileNotFoundError:
            return None

    def open(self, name: str, flags: int) -> int:
        if self.descriptor is None and (status := self.find(name)) and not stat.S_ISREG(status.st_mode):
            raise OSError(errno.ELOOP, "Not a regular file")
        return os.open(self.at(name), flags | _CAREFULLY, 0o666, dir_fd=self.descriptor)

    def entries(self) -> "os._ScandirIterator[str]":
        return os.scandir(self.path if self.descriptor is None else self.descriptor)

    def unlink(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self.at(name), dir_fd=self.descriptor)

    def rmdir(self, name: str) -> None:
        os.rmdir(self.at(name), dir_fd=self.descriptor)

    def sync(self) -> None:
        if self.descriptor is None:
            return
        try:
            sync(self.descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot sync a folder
                raise
