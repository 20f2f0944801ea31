"""Writes that are stored but not committed yet: by choice, with `commit="background"`, or because a commit failed."""

import logging
import threading
import time
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path

from pdpstore.errors import Contested, Error, StoreWarning, ignoring
from pdpstore.log.proposals import Proposal
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.commit_files import Change, Put
from pdpstore.util.threads import ForkSafe, parallel_map
from pdpstore.vault import uncommitted_notes
from pdpstore.vault.commit_write import WriteCommit
from pdpstore.vault.handle import Handle
from pdpstore.vault.uncommitted_notes import Noted, Notes

logger = logging.getLogger(__name__)

MAX_WRITES = 2048
"""A put that finds so many writes waiting commits them first."""
INTERVAL_SECONDS = 0.5
_TICK_SECONDS = 0.05
_TRIES_AT_EXIT = 2

_unfinished: set["Backlog"] = set()


def flush_all() -> None:
    """Return once every write of this process is in its vault's log. One vault's failure does not stop the others."""
    errors = []
    for backlog in list(_unfinished):
        try:
            backlog.flush()
        except Exception as error:
            errors.append(error)
    if errors:
        raise errors[0]


def flush_for(reader: Handle) -> None:
    """Commit what this process has written to the reader's vault from the reader's home, through any handle."""
    for backlog in list(_unfinished):
        if backlog.owner == _owner_of(reader):
            backlog.flush()


def acknowledged(reader: Handle, key: bytes) -> list[tuple["Backlog", bytes]]:
    """The writes of a key, by this process and home, that have returned but are not in the log yet, with attempts."""
    return [(one, attempt) for one in list(_unfinished) if (attempt := one.acknowledged(reader, key))]


def has_acknowledged(reader: Handle) -> bool:
    """Whether `acknowledged` would find a write of any key."""
    return any(one.owner == _owner_of(reader) and one.has_acknowledged() for one in list(_unfinished))


def _owner_of(handle: Handle) -> tuple[bytes, Path | None]:
    return handle.vault, handle.home.path if handle.home else None


class Backlog(ForkSafe):
    """One handle's uncommitted writes, at most one for each key."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self.owner = _owner_of(handle)
        super().__init__()

    def make_locks(self) -> None:
        # A forked child starts empty: its parent commits what was waiting.
        self._lock = threading.Lock()
        self._committing = threading.RLock()
        self._writes: dict[bytes, tuple[WriteCommit, bool]] = {}
        """Each with whether it has a pending file."""
        self._note_files: list[Path] = []
        self._thread: threading.Thread | None = None
        self._has_failed = False
        self._waiters = 0
        vars(self).pop("_notes", None)
        _unfinished.discard(self)

    @cached_property
    def _notes(self) -> Notes:
        return Notes(self._handle.home.notes_folder(self._handle.vault) if self._handle.home else None)

    def add(self, write: WriteCommit, has_pending_file: bool) -> None:
        with self._lock:
            self._writes[write.key] = write, has_pending_file
            self._notes.add(Noted(write.signed_put, write.is_acknowledged))
            self._has_failed |= not write.is_acknowledged
            _unfinished.add(self)

    def acknowledged(self, reader: Handle, key: bytes) -> bytes | None:
        write, _ = self._writes.get(key, (None, False))
        is_waiting = write and write.is_acknowledged and _owner_of(reader) == self.owner
        return write.signed_put.entry.attempt if write and is_waiting else None

    def has_acknowledged(self) -> bool:
        with self._lock:
            return any(write.is_acknowledged for write, _ in self._writes.values())

    def commit_soon(self) -> None:
        """The thread is no daemon, so the process waits for it at exit, also as a child of `multiprocessing`."""
        if not threading.main_thread().is_alive():  # the process is exiting, and may not start threads
            self.flush()
            return
        with self._lock:
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="pdpstore-commits", daemon=False)
                self._thread.start()

    def flush_others(self, keys: Collection[bytes]) -> None:
        """Commit what this process and home wrote to these keys through other handles, to keep changes in order."""
        others = {one for key in keys for one, _ in acknowledged(self._handle, key)} - {self}
        for other in others:
            other.flush(keys)
        if others:
            self._handle.log.view()

    def make_room(self, key: bytes) -> None:
        """Before another write is stored. If the log cannot be written, this raises, so the backlog cannot grow."""
        self.flush_others([key])
        if self._has_failed or key in self._writes or len(self._writes) >= MAX_WRITES:
            self.flush()

    def flush(self, keys: Collection[bytes] | None = None) -> None:
        """Commit now. With `keys`, only if one of them is waiting."""
        if self._writes and (keys is None or any(key in self._writes for key in keys)):
            self._waiters += 1
            try:
                self._commit()
            finally:
                self._waiters = max(self._waiters - 1, 0)

    def _run(self) -> None:
        tries_at_exit = _TRIES_AT_EXIT
        while tries_at_exit:
            due = time.monotonic() + INTERVAL_SECONDS
            while time.monotonic() < due and threading.main_thread().is_alive():
                time.sleep(_TICK_SECONDS)
            try:
                self._commit()
            except Exception as error:
                tries_at_exit -= not threading.main_thread().is_alive()
                message = f"{len(self._writes):,} writes to {self._handle.place} are not in the log yet: {error}"
                logger.error("%s", message)
                with ignoring(Warning):  # where warnings are errors, this thread must live on
                    warnings.warn(message, StoreWarning, stacklevel=1)
            with self._lock:
                if not self._writes:
                    self._thread = None
                    return

    def _commit(self) -> None:
        with self._committing:
            with self._lock:
                batch = dict(self._writes)
                self._note_files += self._notes.detach()
            if not batch:
                return
            try:
                self._append([write for write, _ in batch.values()])
            except BaseException:
                self._has_failed = True
                raise
            with self._lock:
                self._has_failed = False
                self._writes = {key: one for key, one in self._writes.items() if batch.get(key) is not one}
                if not self._writes:
                    _unfinished.discard(self)
            uncommitted_notes.remove(self._note_files)
            self._note_files = []
            self._remove_pending_files([write for write, has_file in batch.values() if has_file])
        self._handle.replicas.catch_up()

    def _append(self, writes: Sequence[WriteCommit]) -> None:
        def decide(view: View) -> list[Change]:
            decided = parallel_map(lambda write: _decide(write, view), writes, self._handle.record_files.width)
            return [change for changes in decided for change in changes]

        def share(view: View) -> list[Put]:
            shared = [write.share(view) for write in writes]
            return [put for puts in shared for put in puts] if all(shared) else []

        def is_patient() -> bool:
            return not self._waiters and threading.main_thread().is_alive()

        keys = frozenset(write.key for write in writes)
        self._handle.committer.commit(Proposal(decide, keys, share=share, is_patient=is_patient))

    def _remove_pending_files(self, writes: Sequence[WriteCommit]) -> None:
        def remove(write: WriteCommit) -> None:
            with ignoring(Error):  # `sync` removes it later
                self._handle.record_files.store.delete(paths.pending(write.key, write.signed_put.entry.attempt))

        list(parallel_map(remove, writes, self._handle.record_files.width))


def _decide(write: WriteCommit, view: View) -> Sequence[Change]:
    try:
        return write.decide(view)
    except Contested:
        if write.is_acknowledged:
            raise
        return ()  # its caller saw an error, and the store has not kept it
