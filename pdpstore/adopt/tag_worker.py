"""A worker's part in adoption: read objects once, compare the store's checksum, and tag."""

import re
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Literal, NamedTuple

from pdpstore.adopt.backlog import Task
from pdpstore.adopt.checksums import Checksum, check_size, signed_blocks
from pdpstore.cluster.dask_workers import WorkerVault
from pdpstore.errors import Contested, Error, IntegrityError, NotFound, StatusError, UsageError
from pdpstore.log.view import View
from pdpstore.manifests.digests import matching
from pdpstore.records.codec import key_text
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.listings import SEGMENT_BLOCKS
from pdpstore.records.tag_tables import Table
from pdpstore.store import ObjectInfo, Reading
from pdpstore.util.threads import parallel_map
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import with_hints
from pdpstore.vault.pending_writes import is_signed, record_in
from pdpstore.vault.tag_stream import Tagging, new_entry

SMALLEST_PIECE = 64 << 20
JOB_BYTES = 32 << 20
_READS_AT_ONCE = 8
_CHUNK = 256 << 10
"""Small enough to be still in the core's own cache when it is tagged."""
_CLOCK_TICK = 0.02
_MD5 = re.compile(r"[0-9a-fA-F]{32}")


class Piece(NamedTuple):
    """Whole segments of an object that is too large for one worker."""

    info: ObjectInfo
    start: int
    end: int
    of: int
    """How many pieces the object has."""


class Read(NamedTuple):
    """An object, or a piece of one, for a worker to tag."""

    task: Task
    piece: Piece | None = None

    @property
    def start(self) -> int:
        return self.piece.start if self.piece else 0

    @property
    def size(self) -> int:
        return self.piece.end - self.piece.start if self.piece else self.task.size


class Outcome(NamedTuple):
    """The result of one `Read`."""

    read: Read
    result: Entry | list[Extent] | Error | Literal["raced", "signed", "matched"]
    """An entry, or a piece's extents; or why there is none.

    A "signed" object carries a writer's record. A "matched" one is tracked already, and agrees with its manifest.
    """
    checksummed: bool = False


class _RecordsFailed(Exception):
    """The records could not be written, which is no object's fault and ends the run."""


class Reader:
    """Groups tasks into jobs, and reads and tags the objects of a job."""

    def __init__(self, handle: Handle, view: View) -> None:
        self._handle = handle
        self._view = view
        self._store = handle.store
        self._local = handle.store.traits.local
        self._block_size = view.roster.block_size
        self.stopped = False

    def jobs(self, tasks: Iterable[Task]) -> Iterator[list[Read]]:
        """Small objects by the handful, and huge ones in pieces."""
        job: list[Read] = []
        size = 0
        most = 256 if self._local else 64
        for task in tasks:
            for read in self._reads_of(task):
                job.append(read)
                size += read.size
                if size >= JOB_BYTES or len(job) == most:
                    yield job
                    job = []
                    size = 0
        if job:
            yield job

    def _reads_of(self, task: Task) -> list[Read]:
        segment = SEGMENT_BLOCKS * self._block_size
        step = -(-SMALLEST_PIECE // segment) * segment
        if task.size <= step or task.step == "retag" or task.expected or _MD5.fullmatch(task.etag):
            return [Read(task)]
        try:
            with self._store.read(key_text(task.key)) as reading:  # only a whole read shows the checksums
                info = reading.info
        except Error:
            return [Read(task)]  # the worker meets the same error, and reports it
        if info.checksums or info.size != task.size or self._objection(task, info):
            return [Read(task)]  # a checksum can only be computed from front to back
        starts = range(0, info.size, step)
        return [Read(task, Piece(info, at, min(at + step, info.size), len(starts))) for at in starts]

    def run(self, job: Sequence[Read]) -> list[Outcome]:
        try:
            return list(parallel_map(self._outcome, job, 1 if self._local else _READS_AT_ONCE))
        except _RecordsFailed as failure:
            raise failure.args[0] from None

    def _outcome(self, read: Read) -> Outcome:
        try:
            return self._piece(read, read.piece) if read.piece else self._whole(read)
        except Contested:
            return Outcome(read, "raced")
        except (StatusError, UsageError) as error:
            return Outcome(read, error)

    def _objection(self, task: Task, info: ObjectInfo) -> Literal["raced", "signed"] | None:
        if task.step != "new":
            return None if info.etag == task.etag else "raced"
        record = record_in(info)
        return "signed" if record and is_signed(self._view, task.key, record) else None

    def _whole(self, read: Read) -> Outcome:
        tagging = Tagging(self._handle, self._view, self._keep)
        task = read.task
        with self._store.read(key_text(task.key)) as reading:
            info = reading.info
            checksum = Checksum(self._store, reading.info)
            if objection := self._objection(task, info):
                return Outcome(read, objection)
            try:
                chunks = matching(task.expected, info, self._checked(task, reading, checksum))
                if task.step == "listed":
                    deque(chunks, maxlen=0)
                    return Outcome(read, "matched")
                self._feed(tagging, info, chunks)
            except IntegrityError:
                tagging.discard()
                if self._has_changed(info):
                    return Outcome(read, "raced")
                raise
        if self._has_changed(info):
            tagging.discard()
            return Outcome(read, "raced")
        return Outcome(read, self.entry(tagging.finish(), info), bool(checksum.name))

    def _checked(self, task: Task, reading: Reading, checksum: Checksum) -> Iterator[bytes]:
        """The very bytes that are tagged are checked, since a host could answer a second read otherwise."""
        if task.step == "retag" and (tracked := self._view.get(task.key)):
            return signed_blocks(self._handle.record_files, tracked.entry, reading, self._block_size)
        if (task.step, task.status) == ("accept", IntegrityError.status):
            return self._chunks(reading)
        check_size(reading.info, task.etag, task.size)
        return checksum.checked(self._chunks(reading))

    def _piece(self, read: Read, piece: Piece) -> Outcome:
        tagging = Tagging(self._handle, self._view, self._keep)
        info = piece.info
        with self._store.read(info.key, piece.start, piece.end) as reading:
            if (reading.info.etag, reading.info.size, reading.info.version) != (info.etag, info.size, info.version):
                return Outcome(read, "raced")
            self._feed(tagging, info, self._chunks(reading))
        return Outcome(read, "raced" if self._has_changed(info) else tagging.finish())

    def entry(self, extents: Sequence[Extent], info: ObjectInfo) -> Entry:
        return with_hints(new_entry(self._handle.record_files, extents, self._view.number), info)

    def _chunks(self, reading: Reading) -> Iterator[bytes]:
        return iter(partial(reading.read, max(_CHUNK // self._block_size, 1) * self._block_size), b"")

    def _feed(self, tagging: Tagging, info: ObjectInfo, chunks: Iterator[bytes]) -> None:
        # A write within the same tick of the file system's clock would not change the file's time.
        if self._local and abs(time.time() - info.modified) < _CLOCK_TICK:
            time.sleep(_CLOCK_TICK)
        for chunk in chunks:
            if self.stopped:
                raise Contested("the run has ended")
            tagging.feed(chunk)

    def _has_changed(self, info: ObjectInfo) -> bool:
        """A bucket's read is of one version, but a file can be written while it is open."""
        try:
            return self._local and self._store.stat(info.key).etag != info.etag
        except NotFound:
            return True

    def _keep(self, segment: bytes, table: Table) -> None:
        try:
            self._handle.record_files.put_table(segment, table)
        except Error as error:
            raise _RecordsFailed(error) from None


_arriving = threading.Lock()


@lru_cache(maxsize=4)
def _reader_at(directions: WorkerVault) -> Reader:
    return Reader(*directions.follow())


def run_elsewhere(directions: WorkerVault, job: Sequence[Read]) -> list[Outcome]:
    """`Reader.run`, in another process."""
    with _arriving:
        reader = _reader_at(directions)
    return reader.run(job)


def forget_readers() -> None:
    _reader_at.cache_clear()
