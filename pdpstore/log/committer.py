"""Appending to the log. Threads share commits, and processes that keep colliding do so through `log.queue`."""

import itertools
import logging
import math
import random
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from pdpstore.errors import (
    AlreadyExists,
    Contested,
    Denied,
    Error,
    LimitError,
    NoCreateIfAbsent,
    RecordsDamaged,
    StoreWarning,
    ignoring,
)
from pdpstore.log import reader
from pdpstore.log.drafts import Draft, draft_commit
from pdpstore.log.proposals import Proposal, settle
from pdpstore.log.queue import Queue
from pdpstore.log.reader import WARM_SECONDS, LogReader
from pdpstore.log.signers import Signer
from pdpstore.log.turns import Turn
from pdpstore.log.view import View
from pdpstore.records import paths, trust
from pdpstore.records.codec import MAGIC
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import MAX_CHANGES
from pdpstore.store import ObjectInfo, Store
from pdpstore.util.threads import ForkSafe

logger = logging.getLogger(__name__)

MAX_RACING_SECONDS = 600
"""Only writers that ignore the queue, as the first release does, can keep a commit out for so long."""
_SHARED_BY_AT_MOST = 256
_RACES_BEFORE_QUEUEING = 2
_BUSY_SECONDS = 3.0
"""After it has met other writers, a process goes straight to the queue for this long."""
# A process that never loses a race looks at the queue after so many commits, if so many seconds have passed too.
_LOOK_AFTER_COMMITS = 4
_LOOK_AFTER_SECONDS = 0.25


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
        self._tickets = Queue(log)
        self._busy_until = self._looked_at = self._probed_at = -math.inf
        self.may_write = self._store.traits.local
        """The store is known to take this process's records."""
        self._commits_since_look = 0

    def make_locks(self) -> None:
        self._turn = threading.Condition()
        self._queue: list[Proposal] = []
        self._leading: tuple[list[Proposal], float] | None = None
        """The batch that a thread is committing, and since when."""
        self._in_flight: set[Proposal] = set()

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
        if isinstance(proposal.outcome, View):
            return proposal.outcome
        raise proposal.outcome or AssertionError("a proposal ended undecided")

    def saw_reply(self, written: ObjectInfo) -> None:
        """Some stores stop honouring create-if-absent once a bucket keeps versions."""
        if written.version and not self._saw_version:
            if time.monotonic() > self._probed_at + WARM_SECONDS:
                self._probe()
            self._saw_version = True
        self._knows_store = True

    def probe_early(self) -> None:
        """Beside a cold process's first look at the log. It settles nothing if the store refuses or is unsafe."""
        with ignoring(Error):
            if not self.may_write and honours_create_if_absent(self._store):
                self._probed_at = time.monotonic()
                self._knows_store = True
                self.may_write = True

    def require_writable(self, view: View) -> None:
        """Raise before an object is stored if its commit would be refused. Writing the head again changes nothing."""
        if not self.may_write and (file := self._log.record_files.commit_file(view.number)):
            with ignoring(AlreadyExists, NoCreateIfAbsent):
                self._store.write(paths.commit(view.number), file, if_absent=True)
        self.may_write = True

    def _probe(self) -> None:
        if not self._unsafe and not honours_create_if_absent(self._store):
            self._unsafe = True
            message = (
                f"{self._store.place} does not honour create-if-absent: write from only one machine and home at a time"
            )
            warnings.warn(message, StoreWarning, stacklevel=2)

    def _wait_for_turn(self, proposal: Proposal) -> list[Proposal]:
        """The proposals that this thread is to commit; none once another thread has settled its own."""
        with self._turn:
            while proposal.outcome is None and not self._may_lead(proposal):
                self._turn.wait(reader.STALL_SECONDS / 4)
            if proposal.outcome is not None:
                return []
            waiting = [
                one for one in self._queue if one.outcome is None and (one not in self._in_flight or one is proposal)
            ]
            batch = [waiting[0]]
            keys = set(waiting[0].keys)
            for other in waiting[1:] if batch[0].signer is None else ():
                fits = len(batch) < _SHARED_BY_AT_MOST and len(keys) + len(other.keys) <= MAX_CHANGES // 4
                if fits and other.signer is None and keys.isdisjoint(other.keys):
                    batch.append(other)
                    keys |= other.keys
            self._leading = batch, time.monotonic()
            self._in_flight.update(batch)
            return batch

    def _may_lead(self, proposal: Proposal) -> bool:
        """A stalled request holds up no other thread for long. Only a put is safe to commit from two threads."""
        if proposal in self._in_flight and proposal.share is None:
            return False
        if self._leading is None:
            return True
        return time.monotonic() - self._leading[1] > reader.STALL_SECONDS

    def _lead(self, batch: list[Proposal], own: Proposal) -> None:
        try:
            self._commit_batch(batch)
        except Exception as error:
            settle(batch, error)
        except BaseException:
            # An interrupt belongs to this thread alone. The others' changes may or may not be committed.
            settle(
                [p for p in batch if p is not own], Contested("a shared commit was interrupted: run `pdpstore sync`")
            )
            raise
        finally:
            with self._turn:
                self._queue = [queued for queued in self._queue if queued.outcome is None]
                self._in_flight.difference_update(batch)
                if self._leading and self._leading[0] is batch:
                    self._leading = None
                self._turn.notify_all()

    def _commit_batch(self, batch: list[Proposal]) -> None:
        view = self._log.view(0 if self._store.traits.local else WARM_SECONDS)
        if not (self._knows_store or view.roster.single_writer):
            # No reply has shown whether versions are kept, and the commit's own would come too late.
            with ignoring(Denied):  # the commit is refused too, or its reply tells
                self._probe()
            self._knows_store = True
        turn = Turn(self._tickets, self._log, batch, view.number)
        has_committed = False
        try:
            has_committed = self._race(batch, view, turn)
        finally:
            turn.leave(has_committed)

    def _race(self, batch: list[Proposal], view: View, turn: Turn) -> bool:
        """Settle the batch. Returns whether this process made a commit to do so."""
        began = time.monotonic()
        queues = not self._is_careful(view) and self._others_are_busy()
        for race in itertools.count(1):
            careful = self._is_careful(view)
            with self._exclusive() if careful else nullcontext():
                view = self._log.view() if careful else view
                try:
                    if queues and not careful:
                        view = turn.wait(view, lambda view: batch[0].signer or self._signer_for(view))
                        self._busy_until = time.monotonic() + _BUSY_SECONDS if turn.met_others else -math.inf
                    draft = self._draft(view, batch, turn if queues and not careful else None)
                    if draft is None or self._append(draft, careful):
                        settle(batch, draft.view if draft else view)
                        return draft is not None
                except RecordsDamaged:
                    if not self._log_has_advanced(view):
                        raise
            if time.monotonic() - began > MAX_RACING_SECONDS:
                break
            queues = queues or race >= _RACES_BEFORE_QUEUEING
            time.sleep(random.uniform(0, min(0.002 * (race - 1), 0.05)))
            view = self._log.view()
        raise Contested("other writers kept committing first", advice="try again, then run `pdpstore sync`")

    def _is_careful(self, view: View) -> bool:
        return self._unsafe or view.roster.single_writer

    def _others_are_busy(self) -> bool:
        now = time.monotonic()
        self._commits_since_look += 1
        if now < self._busy_until:
            return True
        if self._commits_since_look <= _LOOK_AFTER_COMMITS or now < self._looked_at + _LOOK_AFTER_SECONDS:
            return False
        self._commits_since_look = 0
        self._looked_at = now
        return bool(self._tickets.tickets())

    def _draft(self, view: View, batch: list[Proposal], turn: Turn | None) -> Draft | None:
        # A commit's time is from before its writer looked at the store, so it outdates nothing that was stored later.
        decided = time.time()
        changes: list[Change] = []
        for proposal in batch:
            try:
                changes += proposal.decide(view) if proposal.outcome is None else ()
            except Exception as error:
                if isinstance(error, RecordsDamaged) and self._log_has_advanced(view):
                    raise
                proposal.outcome = error
        live = [proposal for proposal in batch if proposal.outcome is None]
        if not live:
            return None
        signer = live[0].signer or self._signer_for(view)
        amend = live[0].amend
        checkpoint = signer.may_checkpoint and any(proposal.checkpoint for proposal in live)
        if not changes and amend is None and not (checkpoint and view.tail):
            return None
        others = turn.others_puts(view) if turn and signer.may_checkpoint else []
        if len(changes) + len(others) <= MAX_CHANGES:
            changes += others
        if len(changes) > MAX_CHANGES:
            raise LimitError(f"a commit holds at most {MAX_CHANGES} changes")
        if not signer.may_checkpoint and _tail_is_full(view, len(changes)):
            raise LimitError(
                "the log needs a checkpoint, which a guest cannot sign: ask a member to run `pdpstore sync`"
            )
        return draft_commit(
            view, changes, signer, checkpoint, amend(view) if amend else None, decided, turn is not None
        )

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
            self._log.committed(draft.view, draft.commit, draft.changes)
        return won


def _tail_is_full(view: View, changes: int) -> bool:
    return len(view.tail) >= trust.MAX_TAIL_COMMITS or view.state.tail_changes + changes > trust.MAX_TAIL_CHANGES
