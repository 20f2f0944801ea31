"""Adoption: tagging the objects that are already there, in place. The log is all the state that a rerun needs."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from msgspec import structs

from pdpstore.adopt.backlog import Step, Task, backlog
from pdpstore.adopt.commit_batches import BATCH_OBJECTS, BATCH_SECONDS, batches
from pdpstore.adopt.estimate import estimate
from pdpstore.adopt.examine_changed import Examined, examine, lies_on_a_mirror
from pdpstore.adopt.following import Following
from pdpstore.adopt.known_corruption import OpenDamage
from pdpstore.adopt.moves import moves
from pdpstore.adopt.options import AdoptOptions, Mandate, Progress
from pdpstore.adopt.result import Adopted
from pdpstore.adopt.survey import Survey
from pdpstore.adopt.tag_worker import Outcome, Piece, Read, Reader, forget_readers, run_elsewhere
from pdpstore.cluster import dask_workers
from pdpstore.errors import (
    Error,
    Expired,
    IntegrityError,
    Missing,
    NotFound,
    RecordsDamaged,
    StatusError,
    Unavailable,
    UsageError,
    ignoring,
)
from pdpstore.manifests.expected import expected_from
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Put
from pdpstore.records.commits import Remove
from pdpstore.records.delete_claims import is_rename, renames_to
from pdpstore.records.entries import Entry, Extent, etag_mark
from pdpstore.store import ObjectInfo
from pdpstore.util import process_pool
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import with_hints, with_new_hints
from pdpstore.vault.marks import was_written
from pdpstore.vault.match_object import stat
from pdpstore.vault.recover import commit_noted

_ROUNDS = 4
_FAILURES_IN_A_ROW = 64
_SECONDS_WORTH_PROCESSES = 1.0
_BYTES_A_SECOND = 500 << 20


def run_adoption(
    handle: Handle, options: AdoptOptions, mandate: Mandate, tally: Adopted, progress: Progress | None
) -> Adopted:
    refuse_spread(handle)
    with ExitStack() as closing:
        return _Adoption(handle, options, mandate, tally, progress, closing).run()


def refuse_spread(handle: Handle) -> None:
    sites = handle.log.view().roster.sites
    if sites and sites.data:
        raise UsageError(
            "a spread vault keeps no plain objects, so none can be adopted in place: "
            "store files with `pdpstore cp`, fix them with `pdpstore repair`, and remove a lost one with `pdpstore rm`"
        )


class _Adoption:
    def __init__(
        self,
        handle: Handle,
        options: AdoptOptions,
        mandate: Mandate,
        tally: Adopted,
        progress: Progress | None,
        closing: ExitStack,
    ) -> None:
        self._handle = handle
        self._options = options
        self._mandate = mandate
        self._closing = closing
        if not options.dry_run:
            commit_noted(handle)  # or it would adopt whatever the store has put in a noted write's place
        self._view = view = handle.log.view()
        if not options.dry_run:
            handle.writer(view)
        backlogs = (closing.enter_context(backlog(view.roster.block_size)) for _ in range(5))
        self._reads, self._doubts, self._strays, self._young, held = backlogs
        found_moves = closing.enter_context(moves(handle, view))
        self._following = Following(handle, view, options, mandate, tally, held, found_moves)
        self._open_damage = OpenDamage(handle)
        self._renames = list(filter(is_rename, view.state.carried.claims.values()))
        self._batches = closing.enter_context(batches(handle, view))
        self._reader = Reader(handle, view)
        self._tally = tally
        self._run_jobs: Callable[[Iterable[list[Read]]], Iterator[list[Outcome]]] | None = None
        self._pieces: dict[bytes, list[Outcome]] = {}
        self._progress = progress
        self._done = 0
        self._failures = 0
        self._last_round = False

    def run(self) -> Adopted:
        survey = Survey(self._handle, self._view, self._options, self._mandate, self._tally)
        # Following takes any object as the store now has it, a newer manifest too.
        with expected_from(self._options.manifests, self._handle, verifies=not self._options.follows) as expected:
            survey.run(self._reads, self._doubts, self._young, expected)
        if self._options.dry_run:
            if self._mandate.accepting:
                self._look_closely(survey)
            return self._dry_run(survey)
        self._advance(0)
        try:
            with self._keeping_what_is_done():
                self._look_closely(survey)
                for remaining in reversed(range(0 if self._tally.halted else _ROUNDS)):
                    self._last_round = not remaining
                    self._examine_doubts()
                    self._read()
            self._batches.finish()
        finally:
            self._following.remember_damage()
        self._tally.findings.sort(key=lambda remark: remark.key)
        self._handle.log.view()
        return self._tally

    def _look_closely(self, survey: Survey) -> None:
        self._examine_doubts()
        untracked = self._strays if self._mandate.accepting else self._reads
        self._following.settle((untracked, self._young), survey.tracked, self._batches, self._reads, self._judge_fault)
        self._tally.young -= sum(self._following.is_moved_to(task.key) for task in self._young.draw())
        self._tally.untracked += sum(not self._following.is_moved_to(task.key) for task in self._strays.draw())

    def _dry_run(self, survey: Survey) -> Adopted:
        commits = max(
            -(-self._reads.count // BATCH_OBJECTS), int(self._seconds() / BATCH_SECONDS / process_pool.cores())
        )
        priced = not self._handle.store.traits.local
        self._tally.estimate = estimate(self._reads, self._doubts, survey, commits, priced)
        return self._tally

    @contextmanager
    def _keeping_what_is_done(self) -> Iterator[None]:
        try:
            yield
        except (KeyboardInterrupt, Error):
            with ignoring(Error):
                self._batches.flush()
            raise
        finally:
            self._reader.stopped = True

    def _advance(self, size: int) -> None:
        self._done += size
        self._batches.flush_if_due()
        if self._progress:
            self._progress(self._done, max(self._done, self._reads.bytes + self._doubts.bytes))

    def _examine_doubts(self) -> None:
        look = partial(examine, self._handle, self._view, may_commit=not self._options.dry_run)
        for examined in parallel_map(look, self._doubts.draw(), width_for(self._handle.store)):
            self._judge(examined)
            self._advance(examined.task.size)

    def _judge(self, examined: Examined) -> None:
        (task, info, result) = examined
        tally = self._tally
        mandate = self._mandate
        if isinstance(result, StatusError):
            if not self._following.holds_back(task, info, result):
                self._judge_fault(task, info, result)
        elif isinstance(result, Entry):
            assert info is not None
            takes_any_date = self._options.refresh_expiry and task.key not in self._open_damage
            entry = with_hints(result, info) if takes_any_date else with_new_hints(result, info, result)
            if self._options.dry_run or result in (entry, structs.replace(entry, mark=etag_mark(info.etag))):
                tally.unchanged += 1
            else:
                self._batches.add(Put(task.key, entry, "repair"), partial(self._refreshed, task))
        elif result == "pending":
            tally.rolled_forward += 1
        elif info is None:
            tally.skip(task.key, "it was deleted meanwhile")
        elif mandate.key:
            self._accept(task, info, "untracked")
        elif mandate.accepting:
            self._strays.add(task._replace(size=info.size))
        else:
            self._reads.add(task._replace(size=info.size, step="vetted", etag=info.etag))

    def _judge_fault(self, task: Task, info: ObjectInfo | None, error: StatusError) -> None:
        if self._would_spoil_a_mirror(task, error):
            advice = (
                "a mirror has a copy, so run `pdpstore repair`, or discard that copy with `pdpstore accept VAULT/key`"
            )
            self._following.note_fault(task, error)
            self._fail(task, type(error)(f"{key_text(task.key)!r} is {error.status} here, but {advice}"))
        elif isinstance(error, Missing | Expired) and self._mandate.accepting:
            if self._options.dry_run:
                self._tally.accept(task.key, error.status)
            else:
                removal = Remove(task.key, "expire" if isinstance(error, Expired) else "accept")
                self._batches.add(removal, partial(self._accepted, Task(task.key, 0, "accept", "", error.status), 0))
        elif info and isinstance(error, IntegrityError) and self._options.accept_changes:
            self._accept(task, info, error.status)
        else:
            self._following.note_fault(task, error)
            self._fail(task, error)

    def _would_spoil_a_mirror(self, task: Task, error: StatusError) -> bool:
        """What is accepted is passed on to every site, over what may be the last sound copy."""
        lost = error.status in (IntegrityError.status, Missing.status)
        unasked = self._options.accept_changes and not self._mandate.named
        return lost and unasked and lies_on_a_mirror(self._handle, task.key)

    def _accept(self, task: Task, info: ObjectInfo, status: str) -> None:
        if self._options.dry_run:
            self._tally.accept(task.key, status)
        else:
            step: Step = "retag" if status == RecordsDamaged.status else "accept"
            self._reads.add(Task(task.key, info.size, step, info.etag, status, task.expected))

    def _fail(self, task: Task, error: StatusError) -> None:
        self._tally.find(task.key, error)
        self._failures = self._failures + 1 if error.status == "unreachable" else 0
        if self._failures == _FAILURES_IN_A_ROW:
            raise Unavailable(f"{_FAILURES_IN_A_ROW} objects in a row failed, so the run stopped. The last: {error}")

    def _seconds(self) -> float:
        """Roughly, of one core."""
        reads = self._reads
        each = 0.0002 if self._handle.store.traits.local else 0.002
        return reads.count * each + reads.blocks * 0.0002 + reads.bytes / _BYTES_A_SECOND

    def _read(self) -> None:
        if not self._reads:
            return
        self._run_jobs = self._run_jobs or self._hire()
        tasks = (task for task in self._reads.draw() if not self._following.is_moved_to(task.key))
        for outcomes in self._run_jobs(self._reader.jobs(tasks)):
            for outcome in outcomes:
                piece = outcome.read.piece
                if whole := self._joined(outcome, piece) if piece else outcome:
                    self._take(whole)
            self._advance(sum(outcome.read.size for outcome in outcomes))

    def _hire(self) -> Callable[[Iterable[list[Read]]], Iterator[list[Outcome]]]:
        handle = self._handle
        options = self._options
        key = structs.replace(handle.key, secret=handle.key.unlocked())  # a worker cannot ask for a passphrase
        elsewhere = partial(run_elsewhere, dask_workers.WorkerVault.to(handle, key, self._view.state.pin))
        if handle.connection.bandwidth and (options.scheduler or (options.workers or 1) > 1):
            raise UsageError("a bandwidth limit holds for one process: leave out --workers and --scheduler")
        if options.scheduler is not None:
            hired = self._closing.enter_context(dask_workers.on_dask(handle, options.scheduler, forget_readers))
            return partial(hired.results, elsewhere)
        threads = 1 if handle.store.traits.local and handle.record_files.store.traits.local else 4
        processes = options.workers or min(process_pool.cores(), int(self._seconds() / _SECONDS_WORTH_PROCESSES) + 1)
        processes = 1 if handle.connection.bandwidth else processes
        if processes > 1 and process_pool.can_start_processes() and dask_workers.reachable_by_others(handle):
            return partial(
                self._closing.enter_context(process_pool.in_processes(processes, threads)).results, elsewhere
            )
        return partial(self._closing.enter_context(process_pool.in_this_process(threads)).results, self._reader.run)

    def _joined(self, outcome: Outcome, piece: Piece) -> Outcome | None:
        """The outcome for a whole object, once that of its last piece is in."""
        task = outcome.read.task
        outcomes = self._pieces.setdefault(task.key, [])
        outcomes.append(outcome)
        if len(outcomes) < piece.of:
            return None
        extents: list[Extent] = []
        for each in sorted(self._pieces.pop(task.key), key=lambda each: each.read.start):
            if not isinstance(each.result, list):
                return each
            extents += each.result
        return Outcome(Read(task), self._reader.entry(extents, piece.info))

    def _take(self, outcome: Outcome) -> None:
        task = outcome.read.task
        result = outcome.result
        self._tally.listed += bool(task.expected) and (result == "matched" or isinstance(result, Entry))
        if result == "matched":
            self._failures = 0
        elif isinstance(result, Entry):
            self._failures = 0
            self._commit(task, result, outcome.checksummed)
        elif isinstance(result, IntegrityError) and self._may_take_damaged(task) and not self._last_round:
            self._reads.add(task._replace(step="accept", status=result.status))
        elif isinstance(result, StatusError):
            if task.step == "listed" and not self._options.accept_changes and self._is_unwritten(task):
                self._following.note_fault(task, result)
            self._fail(task, result)
        elif isinstance(result, NotFound) and self._options.scheduler and self._is_as_listed(task):
            raise UsageError(f"a worker does not see {key_text(task.key)!r}: give each the same mounts and endpoint")
        elif isinstance(result, Error):
            self._tally.skip(task.key, "it was deleted meanwhile" if isinstance(result, NotFound) else str(result))
        elif self._last_round or task.step == "listed" or (task.step == "accept" and self._options.follows):
            self._tally.skip(task.key, "it kept changing while it was read")
        elif result == "raced" and task.step == "new":
            self._reads.add(task)
        else:
            self._doubts.add(task._replace(step="suspect"))

    def _commit(self, task: Task, entry: Entry, checksummed: bool) -> None:
        name = key_text(task.key)
        is_accepted = task.step in ("accept", "retag")
        if is_accepted and not self._options.accept_changes and self._open_damage.is_corrupt(task.key):
            self._fail(task, IntegrityError(f"an audit has found {name!r} corrupt meanwhile", advice="restore it"))
        elif is_accepted:
            self._batches.add(Put(task.key, entry, "accept"), partial(self._accepted, task, entry.size))
        elif any(renames_to(claim, name) for claim in self._renames):  # only the old key's record can vouch for it
            self._tally.skip(task.key, "a move to this key is unfinished: run `pdpstore sync` in 15 minutes")
        else:
            self._batches.add(Put(task.key, entry, "adopt"), partial(self._adopted, task, entry.size, checksummed))

    def _may_take_damaged(self, task: Task) -> bool:
        """Whoever accepts the loss of tags has not been told of any damage to the bytes."""
        if task.expected:
            return False
        return self._mandate.named if task.step == "retag" else self._options.accept_changes

    def _is_unwritten(self, task: Task) -> bool:
        """Otherwise an object that differs from a manifest may only have been edited since the manifest was made."""
        tracked = self._view.get(task.key)
        info = stat(self._handle, task.key)
        return bool(tracked and info and not was_written(self._handle, self._view, tracked.entry, info))

    def _is_as_listed(self, task: Task) -> bool:
        info = stat(self._handle, task.key)
        return info is not None and info.etag == task.etag

    def _adopted(self, task: Task, size: int, checksummed: bool, committed: bool) -> None:
        if self._counts(task, committed):
            self._tally.adopted += 1
            self._tally.bytes += size
            self._tally.checksummed += checksummed

    def _accepted(self, task: Task, size: int, committed: bool) -> None:
        if self._counts(task, committed):
            self._following.note_accepted(task.key)
            self._tally.accept(task.key, task.status)
            self._tally.edited += self._options.follows
            self._tally.bytes += size

    def _refreshed(self, task: Task, committed: bool) -> None:
        self._tally.refreshed += self._counts(task, committed)

    def _counts(self, task: Task, committed: bool) -> bool:
        if not committed:
            self._tally.skip(task.key, "another writer changed it meanwhile")
        return committed
