"""Small tools for work on many threads, all safe across fork."""

import os
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Generic, TypeVar

from pdpstore.store import Store, submitted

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
    pool = ThreadPoolExecutor(width, thread_name_prefix="pdpstore")
    running: deque[Future[R]] = deque()
    try:
        for item in items:
            running.append(submitted(pool, work, item))
            if len(running) >= 2 * width:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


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
