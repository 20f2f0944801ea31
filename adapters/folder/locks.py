"""Locks on a folder's keys, among threads and processes.

Each key is one byte of a single empty file, at an offset drawn from its hash. So two keys never wait for each
other, and the system drops the locks of a process that dies.
"""

import errno
import hashlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from pdpstore.store import RECORDS

from .paths import Folder, failure

LOCK_FILE = RECORDS + "lock"
_POLL_SECONDS = 0.005


@dataclass
class _Turn:
    threads: threading.RLock = field(default_factory=threading.RLock)
    depth: int = 0


@dataclass
class _LockFile:
    """One for each root in a process: POSIX drops all of a process's locks when any descriptor of the file closes."""

    descriptor: int
    users: int = 0
    turns: WeakValueDictionary[int, _Turn] = field(default_factory=WeakValueDictionary)


_files: dict[tuple[int, int], _LockFile] = {}
_guard = threading.Lock()


def _start_afresh() -> None:
    global _files, _guard
    _files = {}
    _guard = threading.Lock()


if sys.platform == "win32":
    import msvcrt

    def _set_byte(descriptor: int, offset: int, *, locked: bool) -> None:
        with _guard:
            os.lseek(descriptor, offset, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    os.register_at_fork(after_in_child=_start_afresh)

    def _set_byte(descriptor: int, offset: int, *, locked: bool) -> None:
        fcntl.lockf(descriptor, fcntl.LOCK_EX if locked else fcntl.LOCK_UN, 1, offset)


def _lock_byte(descriptor: int, offset: int) -> None:
    while True:
        try:
            return _set_byte(descriptor, offset, locked=True)
        except OSError as error:
            # Windows does not wait; POSIX sees deadlocks that are none, as it does not tell threads apart.
            if error.errno != (errno.EACCES if sys.platform == "win32" else errno.EDEADLK):
                raise
            time.sleep(_POLL_SECONDS)


@contextmanager
def _lock_file(root: str) -> Iterator[_LockFile]:
    parent, name = LOCK_FILE.split("/")
    with Folder.reach(root, [parent], create=True) as folder, _guard:
        status = folder.status(".")
        files = _files
        identity = (status.st_dev, status.st_ino)
        if identity not in files:
            files[identity] = _LockFile(folder.open(name, os.O_RDWR | os.O_CREAT))
        file = files[identity]
        file.users += 1
    try:
        yield file
    finally:
        with _guard:
            file.users -= 1
            if not file.users:
                os.close(files.pop(identity).descriptor)


@contextmanager
def lock_key(root: str, key: str) -> Iterator[None]:
    offset = int.from_bytes(hashlib.blake2s(key.encode(errors="surrogatepass"), digest_size=7).digest())
    with ExitStack() as held:
        try:
            file = held.enter_context(_lock_file(root))
            with _guard:
                turn = file.turns.setdefault(offset, _Turn())
            held.enter_context(turn.threads)
            if not turn.depth:
                _lock_byte(file.descriptor, offset)
                held.callback(_set_byte, file.descriptor, offset, locked=False)
        except OSError as error:
            raise failure(error, root, LOCK_FILE) from error
        turn.depth += 1
        try:
            yield
        finally:
            turn.depth -= 1
