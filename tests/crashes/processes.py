"""Simulated processes: threads of which only one runs at a time, under a clock and a chance that the test owns."""

import math
import random
import secrets
import threading
import time
import warnings
from contextlib import ExitStack, contextmanager
from enum import Enum
from unittest import mock

from pdpstore.errors import Unavailable

_current = threading.local()


class Fate(Enum):
    OK = "is answered"
    FAILS = "fails, and has no effect"
    REPLY_LOST = "takes effect, but seems to have failed"
    REPEATED = "takes effect, loses its reply, and is sent again"
    SLOW_REPLY = "takes effect, and its sender then sleeps for as long as the test likes"
    LATE = "seems to have failed, and may take effect later"
    INTERRUPTED = "is cut short by Ctrl-C, and may take effect later"
    CRASH = "is never sent: the process dies"
    CRASH_AFTER = "takes effect, and the process dies"
    CRASH_LATE = "may take effect after the process has died"


FAULTS = [fate for fate in Fate if fate is not Fate.OK]


class Killed(BaseException):
    """Unwinds a dead process. Nothing that it does on the way reaches the store."""


class Network:
    """The clock, the requests that are still on their way, and the locks that are held."""

    def __init__(self, seed=0):
        self.now = 2_000_000_000.0
        self.chance = random.Random(seed)
        self.on_their_way = []
        self.locks = {}
        self.trace = []

    def land(self, index):
        last_moment, process, label, effect = self.on_their_way.pop(index)
        if self.now <= last_moment:
            self.trace.append(f"{process.name}: {label} lands late")
            try:
                effect()
            except Exception as error:
                if isinstance(error, AssertionError):
                    raise


class Process:
    def __init__(self, network, name, work, skew=0):
        self.network = network
        self.name = name
        self.skew = skew
        self.result = self.error = None
        self.done = self.dead = self.blocked = False
        self.requests = 0
        self.warnings = []
        self._budget = 0
        self._fate = None
        self._turn = threading.Semaphore(0)
        self._paused = threading.Semaphore(0)
        threading.Thread(target=self._main, args=(work,), daemon=True).start()

    def _main(self, work):
        self._turn.acquire()
        _current.process = self
        try:
            self.result = work()
        except Killed:
            pass
        except BaseException as error:
            self.error = None if self.dead else error
        self.done = True
        self._paused.release()

    def run(self, requests=math.inf, then=None):
        """Let so many requests through, and deal the next its fate. Returns once the process waits or has ended."""
        if not self.done:
            self._budget = requests
            self._fate = then
            self._turn.release()
            assert self._paused.acquire(timeout=120), f"{self.name} hangs"

    def kill(self):
        self.dead = not self.done
        self.run()

    def _pause(self):
        self._paused.release()
        self._turn.acquire()
        if self.dead:
            raise Killed

    def _next_fate(self):
        while not self._budget and self._fate is None:
            self._pause()
        if self._budget:
            self._budget -= 1
            return Fate.OK
        fate = self._fate
        self._fate = None
        return fate

    def request(self, label, effect, in_flight=math.inf, may_be_late=True):
        """A request takes effect within `in_flight` seconds of being made, or never."""
        if self.dead:
            raise Killed
        network = self.network
        last_moment = self.network.now + in_flight
        fate = self._next_fate()
        fate = Fate.FAILS if network.now > last_moment else fate
        self.requests += 1
        network.trace.append(f"{self.name}: {label}" + ("" if fate is Fate.OK else f" [{fate.name}]"))
        if fate in (Fate.LATE, Fate.INTERRUPTED, Fate.CRASH_LATE) and may_be_late:
            network.on_their_way.append((last_moment, self, label, effect))
        if fate in (Fate.REPLY_LOST, Fate.REPEATED, Fate.CRASH_AFTER):
            _outcome(effect)
        if fate in (Fate.CRASH, Fate.CRASH_AFTER, Fate.CRASH_LATE):
            self.dead = True
            raise Killed
        if fate is Fate.INTERRUPTED:
            raise KeyboardInterrupt
        if fate in (Fate.FAILS, Fate.REPLY_LOST, Fate.LATE):
            raise Unavailable(f"{label} timed out")
        result, error = _outcome(effect)
        if fate is Fate.SLOW_REPLY:
            self._pause()
        if error:
            raise error
        return result

    @contextmanager
    def holding(self, name):
        """A lock that the system takes back when its holder dies."""
        locks = self.network.locks
        if locks.get(name) is self:
            yield
            return
        while name in locks:
            self.blocked = True
            self._pause()
        self.blocked = False
        locks[name] = self
        try:
            yield
        finally:
            del locks[name]

    def sleep(self, seconds):
        self.network.now += seconds


def _outcome(effect):
    try:
        return effect(), None
    except AssertionError:
        raise
    except Exception as error:
        return None, error


def current():
    return _current.process


@contextmanager
def simulated():
    """Inside a simulated process, time, chance and warnings are the simulation's. Other threads notice nothing."""
    stand_ins = [
        (time, "time", lambda process: process.network.now + process.skew),
        (time, "monotonic", lambda process: process.network.now),
        (time, "sleep", Process.sleep),
        (random, "uniform", lambda process, low, high: high),
        (secrets, "token_bytes", lambda process, count: process.network.chance.randbytes(count)),
        (secrets, "randbelow", lambda process, bound: process.network.chance.randrange(bound)),
        (secrets, "randbits", lambda process, bits: process.network.chance.getrandbits(bits)),
        (warnings, "warn", lambda process, message, *_, **__: process.warnings.append(str(message))),
    ]
    with ExitStack() as patches:
        for module, name, stand_in in stand_ins:
            patches.enter_context(mock.patch.object(module, name, _either(getattr(module, name), stand_in)))
        yield


def _either(real, stand_in):
    def call(*arguments, **keywords):
        process = getattr(_current, "process", None)
        return stand_in(process, *arguments, **keywords) if process else real(*arguments, **keywords)

    return call
