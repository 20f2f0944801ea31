"""Appending to the log. Threads share commits, and whoever loses a race decides again on the newer head."""

import logging
import random
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

from pdpstore.errors import (
    AlreadyExists,
    Contested,
    Denied,
    LimitError,
    NoCreateIfAbsent,
    RecordsDamaged,
    StoreWarning,
    ignoring,
)
from pdpstore.log.drafts import Draft, draft_commit
from pdpstore.log.reader import WARM_SECONDS, LogReader
from pdpstore.log.signers import Signer
from pdpstore.log.view import View
from pdpstore.records import paths, trust
from pdpstore.records.codec import MAGIC
from pdpstore.records.commits import MAX_CHANGES, Change
from pdpstore.records.roster import Roster
from pdpstore.store import ObjectInfo, Store
from pdpstore.util.threads import ForkSafe

logger = logging.getLogger(__name__)

MAX_RACES = 200
_SHARED_BY_AT_MOST = 256


@dataclass(eq=False)
class Proposal:
    """A request to append changes to the log."""

    decide: Callable[[View], Sequence[Change]]
    """The changes to commit on top of a view. It is asked again after every lost race."""
    keys: frozenset[bytes] = frozenset()
    checkpoint: bool = False
    amend: Callable[[View], Roster] | None = None
    """The next roster, less its serial and `since`. Needs the owner as `signer`."""
    signer: Signer | None = None
    """In place of this home's writer. Such a proposal has a commit to itself."""
    _outcome: View | BaseException | None = field(default=None, init=False)


def honours_create_if_absent(store: Store) -> bool:
    """Tried on the probe file, which `init` made."""
    for _ in range(2):  # the first try makes the file anew if it was lost
        try:
            store.write(paths.PROBE, MAGIC, if_absent=True)
        except AlreadyExists:
            return True
        except NoCreateIfAbsent:
            return False
    return False


class Committer(ForkSafe):
    """Appends proposals to one vault's log. The threads of a process share commits."""

    def __init__(
        self,
        log: LogReader,
        signer_for: Callable[[View], Signer],
        exclusive: Callable[[], AbstractContextManager[None]],
    ) -> None:
        super().__init__()
        self._log = log
        self._signer_for = signer_for
        self._exclusive = exclusive
        self._store = log.record_files.store
        self._saw_version = self._unsafe = False
        self._knows_store = self._store.traits.local

    def make_locks(self) -> None:
        self._turn = threading.Condition()
        self._queue: list[Proposal] = []
        self._busy = False

    def commit(self, proposal: Proposal) -> View:
        """The view once the proposal's changes are in the log; with no changes, the view that it decided on."""
        with self._turn:
            self._queue.append(proposal)
        try:
            while batch := self._wait_for_turn(proposal):
                self._lead(batch, proposal)
        finally:
            with self._turn:
                self._queue = [queued for queued in self._queue if queued is not proposal]
        if isinstance(proposal._outcome, View):
            return proposal._outcome
        raise proposal._outcome or AssertionError("a proposal ended undecided")

    def saw_reply(self, written: ObjectInfo) -> None:
        """Some stores stop honouring create-if-absent once a bucket keeps versions."""
        if written.version and not self._saw_version:
            self._probe()
            self._saw_version = True
        self._knows_store = True

    def _probe(self) -> None:
        if not self._unsafe and not honours_create_if_absent(self._store):
            self._unsafe = True
            message = f"{self._store.place} does not honour create-if-absent: use one writing home at a time"
            warnings.warn(message, StoreWarning, stacklevel=2)

    def _wait_for_turn(self, proposal: Proposal) -> list[Proposal]:
        """The proposals that this thread is to commit; none once another thread has settled its own."""
        with self._turn:
            self._turn.wait_for(lambda: proposal._outcome is not None or not self._busy)
            if proposal._outcome is not None:
                return []
            self._busy = True
            batch = [self._queue[0]]
            keys = set(self._queue[0].keys)
            for other in self._queue[1:] if batch[0].signer is None else ():
                fits = len(batch) < _SHARED_BY_AT_MOST and len(keys) + len(other.keys) <= MAX_CHANGES // 4
                if fits and other.signer is None and keys.isdisjoint(other.keys):
                    batch.append(other)
                    keys |= other.keys
            return batch

    def _lead(self, batch: list[Proposal], own: Proposal) -> None:
        try:
            self._commit_batch(batch)
        except Exception as error:
            _settle(batch, error)
        except BaseException:
            # An interrupt belongs to this thread alone. The others' changes may or may not have landed.
            _settle(
                [p for p in batch if p is not own], Contested("a shared commit was interrupted: run `pdpstore sync`")
            )
            raise
        finally:
            with self._turn:
                self._queue = [queued for queued in self._queue if queued._outcome is None]
                self._busy = False
                self._turn.notify_all()

    def _commit_batch(self, batch: list[Proposal]) -> None:
        view = self._log.view(0 if self._store.traits.local else WARM_SECONDS)
        if not (self._knows_store or view.roster.single_writer):
            # No reply has shown whether versions are kept, and the commit's own would come too late.
            with ignoring(Denied):  # the commit is refused too, or its reply tells
                self._probe()
            self._knows_store = True
        for race in range(MAX_RACES):
            careful = self._unsafe or view.roster.single_writer
            with self._exclusive() if careful else nullcontext():
                view = self._log.view() if careful else view
                try:
                    draft = self._draft(view, batch)
                    if draft is None or self._append(draft, careful):
                        _settle(batch, draft.view if draft else view)
                        return
                except RecordsDamaged:
                    if not self._log_has_advanced(view):
                        raise
            time.sleep(random.uniform(0, min(0.002 * race, 0.05)))
            view = self._log.view()
        raise Contested(f"other writers won {MAX_RACES} races for the log: try again, then run `pdpstore sync`")

    def _draft(self, view: View, batch: list[Proposal]) -> Draft | None:
        # A commit bears a time from before its writer looked at the store: whatever landed later is not outdated by it.
        decided = time.time()
        changes: list[Change] = []
        for proposal in batch:
            try:
                changes += proposal.decide(view) if proposal._outcome is None else ()
            except Exception as error:
                if isinstance(error, RecordsDamaged) and self._log_has_advanced(view):
                    raise
                proposal._outcome = error
        live = [proposal for proposal in batch if proposal._outcome is None]
        if not live:
            return None
        signer = live[0].signer or self._signer_for(view)
        amend = live[0].amend
        checkpoint = signer.may_checkpoint and any(proposal.checkpoint for proposal in live)
        if not changes and amend is None and not (checkpoint and view.tail):
            return None
        if len(changes) > MAX_CHANGES:
            raise LimitError(f"a commit holds at most {MAX_CHANGES} changes")
        if not signer.may_checkpoint and _tail_is_full(view, len(changes)):
            raise LimitError("guests have filled the log's tail: ask the owner or a member to run `pdpstore sync`")
        return draft_commit(view, changes, signer, checkpoint, amend(view) if amend else None, decided)

    def _log_has_advanced(self, view: View) -> bool:
        """Whether newer commits exist. If so, gc may have removed a record, so retry before reporting damage."""
        return self._log.view().number > view.number

    def _append(self, draft: Draft, careful: bool) -> bool:
        record_files = self._log.record_files
        number = draft.view.number
        file = draft.file
        draft.store_dependencies(record_files)
        try:
            self.saw_reply(self._store.write(paths.commit(number), file, if_absent=not careful))
            won = not careful or record_files.commit_file(number) == file
        except AlreadyExists:
            won = record_files.commit_file(number) == file  # a retry may have met its own first attempt
        logger.debug(
            "%s commit %d, with %d changes", "made" if won else "lost the race for", number, len(draft.changes)
        )
        if won:
            self._log.committed(draft.view, draft.changes)
        return won


def _settle(batch: Sequence[Proposal], outcome: View | BaseException) -> None:
    for proposal in batch:
        if proposal._outcome is None:
            proposal._outcome = outcome


def _tail_is_full(view: View, changes: int) -> bool:
    return len(view.tail) >= trust.MAX_TAIL_COMMITS or view.state.tail_changes + changes > trust.MAX_TAIL_CHANGES
