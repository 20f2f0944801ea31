"""Where CPU-bound jobs run: in this process, in one process a core, or on a Dask cluster."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import IO, Any, TypeVar

from pdpstore.errors import Unavailable, ignoring

MAX_PROCESSES = 256
_CHECK_SECONDS = 5

T = TypeVar("T")
R = TypeVar("R")

# `multiprocessing` would run the caller's script again in each worker, unless that has a `__main__` guard.
_WORKER = (
    "import pickle, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from pdpstore.util.process_pool import serve; serve(int(sys.argv[1]))"
)
_ONE_BLAS_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")


@dataclass(frozen=True)
class Workers:
    """A pool of threads, processes or Dask workers."""

    submit: Callable[[Callable[[Any], Any], Any], "Future[Any]"]
    """Takes a function and its one argument. Where they leave this process, both must pickle."""
    slots: Callable[[], int]
    """How many jobs can run at once."""
    check: Callable[[], None] = lambda: None
    """Called now and then while no result comes. It raises if none ever will."""

    def results(self, work: Callable[[T], R], jobs: Iterable[T]) -> Iterator[R]:
        """Like `map`, but each result as soon as it is ready. Jobs are drawn only a little ahead."""
        running: list[Future[R]] = []
        waiting = iter(jobs)
        try:
            while True:
                while len(running) < 2 * self.slots() + 2 and (job := next(waiting, None)) is not None:
                    running.append(self.submit(work, job))
                if not running:
                    return
                while not (done := wait(running, _CHECK_SECONDS, FIRST_COMPLETED).done):
                    self.check()
                for future in [future for future in running if future in done]:
                    running.remove(future)
                    yield future.result()
        finally:
            for future in running:
                future.cancel()


def cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return min(len(usable(0)) if usable else os.cpu_count() or 1, MAX_PROCESSES)


def can_start_processes() -> bool:
    return bool(sys.executable) and not getattr(sys, "frozen", False)


@contextmanager
def in_this_process(threads: int) -> Iterator[Workers]:
    pool = ThreadPoolExecutor(threads, thread_name_prefix="pdpstore")
    try:
        yield Workers(pool.submit, lambda: threads)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_processes(processes: int, threads: int) -> Iterator[Workers]:
    """The processes end with the block, or with this process however it dies."""
    started: list[_Process] = []

    def submit(work: Callable[[T], R], job: T) -> "Future[R]":
        return min(started, key=lambda process: len(process.running)).submit(work, job)

    try:
        for _ in range(processes):
            started.append(_Process(threads))
        yield Workers(submit, lambda: processes * threads)
    finally:
        for process in started:
            process.end()


class _Process:
    def __init__(self, threads: int) -> None:
        command = [sys.executable, "-P", "-c", _WORKER, str(threads)]
        environment = os.environ | _ONE_BLAS_THREAD
        try:
            self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        except OSError as error:
            raise Unavailable(f"cannot start a worker process: {error.strerror}; try fewer workers") from None
        assert self._child.stdin and self._child.stdout
        self._jobs = self._child.stdin
        self._results = self._child.stdout
        self.running: dict[int, Future[Any]] = {}
        self._numbers = count()
        self._dead = False
        with suppress(OSError):  # the first job reports it
            _send(self._jobs, sys.path)
        self._listener = threading.Thread(target=self._listen, name="pdpstore", daemon=True)
        self._listener.start()

    def submit(self, work: Callable[[T], R], job: T) -> "Future[R]":
        number = next(self._numbers)
        future = Future[R]()
        future.set_running_or_notify_cancel()
        self.running[number] = future
        try:
            _send(self._jobs, (number, work, job))
        except OSError:
            self._dead = True
        if self._dead:
            raise _died()
        return future

    def _listen(self) -> None:
        with ignoring(Exception):  # whatever ends the stream, no caller may be left waiting
            while True:
                number, result, error = pickle.load(self._results)
                future = self.running.pop(number)
                future.set_exception(error) if error else future.set_result(result)
        self._dead = True
        for future in list(self.running.values()):
            future.set_exception(_died())

    def end(self) -> None:
        self._child.kill()
        self._child.wait()
        self._listener.join()
        for pipe in (self._jobs, self._results):
            with suppress(OSError):
                pipe.close()


def _died() -> Unavailable:
    return Unavailable("a worker process died, perhaps for lack of memory: run the command again to resume")


def _send(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def serve(threads: int) -> None:
    """A worker process's whole life."""
    results = os.fdopen(os.dup(1), "wb")
    sending = threading.Lock()
    os.dup2(2, 1)  # a stray print must not end up among the results

    def run(number: int, work: Callable[[T], object], job: T) -> None:
        try:
            reply: tuple[int, object, Exception | None] = number, work(job), None
        except Exception as error:
            reply = number, None, error
        try:
            with sending:
                _send(results, reply)
        except Exception:
            os._exit(1)

    pool = ThreadPoolExecutor(threads)
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            pool.submit(run, *pickle.load(sys.stdin.buffer))
    os._exit(0)
