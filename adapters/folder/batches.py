"""Writing many small files with two flushes of the disk in all, in place of two for each."""

import ctypes
import os
import secrets
import stat
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from pdpstore.store import ObjectInfo

from .files import TEMPORARY, info_of
from .paths import Folder, split_key

IS_SUPPORTED = sys.platform == "linux"


def write_files(root: str, items: Sequence[tuple[str, bytes]]) -> list[ObjectInfo]:
    """No file takes its name before the bytes of all are on disk. Raises `OSError`."""
    batch = secrets.token_hex(12)
    infos = []
    with ExitStack() as closing:
        temporary = closing.enter_context(Folder.reach(root, TEMPORARY, create=True))
        folders: dict[tuple[str, ...], Folder] = {}
        moves = []
        try:
            for number, (key, data) in enumerate(items):
                parents, name = split_key(key)
                if tuple(parents) not in folders:
                    folders[tuple(parents)] = closing.enter_context(Folder.reach(root, parents, create=True))
                folder = folders[tuple(parents)]
                moves.append((f"{batch}{number:08x}", folder, name))
                infos.append(info_of(key, _write(temporary, moves[-1][0], data, folder.find(name))))
            _sync_file_system(temporary)
            while moves:
                source, folder, name = moves[-1]
                os.replace(source, folder.at(name), src_dir_fd=temporary.descriptor, dst_dir_fd=folder.descriptor)
                moves.pop()
            _sync_file_system(temporary)
        finally:
            for source, _, _ in moves:
                temporary.unlink(source)
    return infos


def _write(folder: Folder, name: str, data: bytes, old: os.stat_result | None) -> os.stat_result:
    descriptor = folder.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    try:
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(descriptor, rest) :]
        if old and stat.S_ISREG(old.st_mode):
            os.fchmod(descriptor, old.st_mode & 0o777)
            with suppress(OSError):
                os.fchown(descriptor, old.st_uid, old.st_gid)
        os.utime(descriptor, ns=(time.time_ns(),) * 2)  # finer than the kernel's file clock
        return os.fstat(descriptor)
    finally:
        os.close(descriptor)


def _sync_file_system(folder: Folder) -> None:
    if ctypes.CDLL(None, use_errno=True).syncfs(folder.descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
