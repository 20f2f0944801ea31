"""What the benchmarks share: timing a command or a call, making data, and printing figures."""

import json
import os
import statistics
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

MIB = 1 << 20
GIB = 1 << 30
PDPSTORE = str(Path(sysconfig.get_path("scripts"), "pdpstore"))
HASH_FILES = "import hashlib, sys\nfor name in sys.argv[2:]: hashlib.file_digest(open(name, 'rb'), sys.argv[1])"

# A child's peak memory starts from its parent's, so a small process does the waiting.
_WAITER = """
import os, sys, time
began = time.perf_counter()
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
_, status, used = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet), 0)
print(os.waitstatus_to_exitcode(status), time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float


def command(*words: object, environment: Mapping[str, str] | None = None, runs: int = 1) -> Cost:
    """The median cost of a whole command, which must succeed."""
    costs = []
    for _ in range(runs):
        line = [sys.executable, "-S", "-c", _WAITER, *map(str, words)]
        ran = subprocess.run(line, env=os.environ | dict(environment or {}), capture_output=True, text=True, check=True)
        code, seconds, cpu, peak = map(float, ran.stdout.split())
        if code:
            raise RuntimeError(f"{words} exited with {code:.0f}: {ran.stderr}")
        costs.append(Cost(seconds, cpu, peak * 1024 / 1e6))
    return median_cost(costs)


def median_cost(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def cpu_seconds(work: Callable[[], object], runs: int = 1) -> float:
    """The median."""
    spent = []
    for _ in range(runs):
        began = time.process_time()
        work()
        spent.append(time.process_time() - began)
    return statistics.median(spent)


def fastest(runs: int, *works: Callable[[], object], clock: Callable[[], float] = time.process_time) -> list[float]:
    """The least seconds of each work. They take turns, so that a busy spell slows all alike."""
    best = [float("inf")] * len(works)
    for _ in range(runs):
        for i, work in enumerate(works):
            start = clock()
            work()
            best[i] = min(best[i], clock() - start)
    return best


def random_file(path: Path, size: int) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for start in range(0, size, 16 * MIB):
            file.write(os.urandom(min(16 * MIB, size - start)))
    return path


def show(measure: Callable[[bool], Mapping[str, object]]) -> None:
    print(json.dumps(measure("--quick" in sys.argv[1:]), indent=2))
