"""Small tools for work on many threads, all safe across fork."""

import contextvars
import os
import sys
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Generic, TypeVar

from pdpstore.store import Store

REQUESTS_AT_ONCE = 16

T = TypeVar("T")
R = TypeVar("R")


class ForkSafe:
    """Makes its locks anew in a forked child, where the threads that held them are gone."""

    def __init__(self) -> None:
        self.make_locks()
        _fork_safe.add(self)

    def make_locks(self) -> None:
        raise NotImplementedError


_fork_safe: weakref.WeakSet[ForkSafe] = weakref.WeakSet()


def _after_fork() -> None:
    for holder in list(_fork_safe):
        holder.make_locks()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def width_for(store: Store) -> int:
    return 1 if store.traits.local else REQUESTS_AT_ONCE


def parallel_map(work: Callable[[T], R], items: Iterable[T], width: int) -> Iterator[R]:
    """Like `map`, in order, with at most twice `width` results held at a time."""
    if width <= 1 or (isinstance(items, list | tuple | range) and len(items) <= 1):
        yield from map(work, items)
        return
    jobs: SimpleQueue[_Job[R] | None] = SimpleQueue()
    running: deque[_Job[R]] = deque()
    threads = 0
    try:
        for item in items:
            running.append(job := _Job(partial(contextvars.copy_context().run, work, item)))
            threads += threads < width and _start_serving(jobs)
            if threads:
                jobs.put(job)
            else:
                job.run()
            if len(running) >= 2 * width:
                yield running[0].result()
                running.popleft()
        while running:
            yield running[0].result()
            running.popleft()
    finally:
        begun = [job for job in running if not job.claim()]
        for _ in range(threads + 1):
            jobs.put(None)
        for job in () if sys.is_finalizing() else begun:
            job.wait()


class _Job(Generic[R]):
    """One call on another thread. `concurrent.futures` can deadlock if Ctrl-C interrupts it; bare locks cannot."""

    def __init__(self, work: Callable[[], R]) -> None:
        self._work = work
        self._claimed = threading.Lock()
        self._unfinished = threading.Lock()
        self._unfinished.acquire()
        self._results: list[R] = []
        self._error: BaseException | None = None

    def claim(self) -> bool:
        return self._claimed.acquire(blocking=False)

    def run(self) -> None:
        if self.claim():
            try:
                self._results.append(self._work())
            except BaseException as error:
                self._error = error
            finally:
                self._unfinished.release()

    def wait(self) -> None:
        with self._unfinished:
            pass

    def result(self) -> R:
        self.wait()
        if self._error:
            raise self._error
        return self._results[0]


def _start_serving(jobs: "SimpleQueue[_Job[R] | None]") -> bool:
    def serve() -> None:
        while job := jobs.get():
            job.run()

    try:
        threading.Thread(target=serve, name="pdpstore", daemon=True).start()
    except RuntimeError:  # the interpreter is exiting
        return False
    return True


def together(works: Sequence[Callable[[], object]], width: int) -> None:
    """Run independent steps at the same time."""
    for _ in parallel_map(lambda work: work(), list(works), width):
        pass


class LruCache(ForkSafe, Generic[T, R]):
    """The values used last, up to a count."""

    def __init__(self, capacity: int) -> None:
        super().__init__()
        self._capacity = capacity
        self._values: OrderedDict[T, R] = OrderedDict()

    def make_locks(self) -> None:
        self._lock = threading.Lock()

    def peek(self, key: T) -> R | None:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def get(self, key: T, make: Callable[[], R]) -> R:
        value = self.peek(key)
        return self.put(key, make()) if value is None else value

    def setdefault(self, key: T, value: R) -> R:
        """The value for the key, which is `value` for only one of the threads that find none."""
        with self._lock:
            kept = self._values.setdefault(key, value)
        return self.put(key, kept) if kept is value else self.peek(key) or kept

    def put(self, key: T, value: R) -> R:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._capacity:
                self._values.popitem(last=False)
        return value


class KeyLocks(ForkSafe):
    """A re-entrant lock for each key in use."""

    def make_locks(self) -> None:
        self._guard = threading.Lock()
        self._locks: weakref.WeakValueDictionary[Hashable, threading.RLock] = weakref.WeakValueDictionary()

    @contextmanager
    def holding(self, key: Hashable) -> Iterator[None]:
        with self._guard:
            lock = self._locks.setdefault(key, threading.RLock())
        with lock:
            yield


class Once:
    """Remembers which one-time steps have been taken."""

    def __init__(self) -> None:
        self._claims: dict[Hashable, object] = {}

    def first_time(self, step: Hashable) -> bool:
        """True for exactly one call with each `step`."""
        claim = object()
        return self._claims.setdefault(step, claim) is claim

    def run(self, step: Hashable, action: Callable[[], object]) -> None:
        """For an action that may be repeated. Until one thread has ended it, each runs it, so none has to wait."""
        if step not in self._claims and self.first_time(mine := (step, threading.get_ident())):
            try:
                action()
                self.first_time(step)
            finally:
                del self._claims[mine]
