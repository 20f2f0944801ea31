"""Adoption at scale: a million small files beside fewer, and one large file beside MD5. Linux only."""

import hashlib
import os
import random
import resource
import select
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

import pdpstore
from pdpstore.audit import running
from pdpstore.audit.prover import Prover
from pdpstore.vault import opening, reading
from pdpstore.vault.handle import Handle
from pdpstore.vault.keyring.home import Home
from pdpstore.vault.places import Connection

SMALL = 1000
SAMPLE = 460
MIB = 1 << 20


class Ran(NamedTuple):
    seconds: float
    cpu_seconds: float
    main_mb: float
    worker_mb: float


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _peak_mb(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return max((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM")), default=0.0)


def _key(number: int) -> str:
    return f"{number // 1000:04}/file-{number:07}.dat"


class _Counting:
    """A store that counts what would be requests to a bucket."""

    def __init__(self, store: object) -> None:
        self._store, self.calls = store, Counter[str]()

    def __getattr__(self, name: str) -> object:
        self.calls[name] += name in ("stat", "read", "list", "write")
        return getattr(self._store, name)


class _Timed(Prover):
    cpu = 0.0

    def exchange(self, route, request):
        began = time.process_time()
        reply = super().exchange(route, request)
        self.cpu += time.process_time() - began
        return reply


class Folder:
    def __init__(self, scratch: str) -> None:
        self.place, self.home = Path(scratch, "vault"), Path(scratch, "home")
        pdpstore.init(self.place, home=self.home)

    def handle(self) -> Handle:
        return opening.open_root(self.place, Home(self.home), Connection())

    def record_bytes(self) -> int:
        return sum(info.size for info in self.handle().shelf.store.list(".pdpstore/"))

    def command(self, *arguments: str) -> Ran:
        """The whole command, from the start of Python to its exit."""
        command = [sys.executable, "-m", "pdpstore", *arguments, str(self.place)]
        environment, peaks = os.environ | {"PDPSTORE_HOME": str(self.home)}, dict[int, float]()
        began, cpu = time.perf_counter(), _children_cpu()
        process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        ended = os.fdopen(os.pidfd_open(process.pid))
        with ended, process:
            while not select.select([ended], [], [], 0.2)[0]:
                with suppress(psutil.Error, OSError):
                    for pid in (process.pid, *(child.pid for child in psutil.Process(process.pid).children())):
                        peaks[pid] = max(peaks.get(pid, 0.0), _peak_mb(pid))
            seconds, complaint = time.perf_counter() - began, process.communicate()[1]
        if process.returncode:
            raise RuntimeError(f"{arguments} failed: {complaint.decode()}")
        return Ran(seconds, _children_cpu() - cpu, peaks.pop(process.pid, 0.0), max(peaks.values(), default=0.0))

    def cold_read_requests(self, key: str) -> int:
        known = self.handle()
        store = _Counting(known.store)
        with reading.download(Handle(store, store, known.key, known.home), key) as download:
            assert b"".join(download) == (self.place / key).read_bytes()
        return store.calls.total()

    def sampled_audit(self) -> tuple[float, float, int]:
        """The prover's and the verifier's CPU seconds, and the bytes of the replies."""
        handle, began = self.handle(), time.process_time()
        prover = _Timed(handle)
        audit = running.Audit("", prover, handle.key.owner, handle.home, running.Options(blocks=SAMPLE, sweep=False))
        assert audit.run().verdict == "intact"
        return prover.cpu, time.process_time() - began - prover.cpu, audit.auditor.tally.reply_bytes


def small_files(count: int, runs: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Folder(scratch)
        for number in range(count):
            path = folder.place / _key(number)
            if number % 1000 == 0:
                path.parent.mkdir()
            path.write_bytes(random.randbytes(SMALL))
        os.sync()
        before, first = folder.record_bytes(), folder.command("adopt")
        assert folder.handle().ledger.view().totals()[0] == count
        proving, verifying, replies = zip(*(folder.sampled_audit() for _ in range(runs + 1)), strict=True)
        return {
            "adopt_seconds": first.seconds,
            "adopt_files_per_second": count / first.seconds,
            "adopt_cpu_microseconds_per_file": first.cpu_seconds / count * 1e6,
            "adopt_main_process_peak_mb": first.main_mb,
            "adopt_worker_peak_mb": first.worker_mb,
            "second_adopt_seconds": folder.command("adopt").seconds,
            "record_bytes_per_file": (folder.record_bytes() - before) / count,
            "cold_read_requests": folder.cold_read_requests(_key(count // 3)),
            "audit_command_seconds": min(folder.command("audit", "--no-sweep").seconds for _ in range(runs)),
            "audit_prover_cpu_ms": min(proving) * 1e3,
            "audit_verifier_cpu_ms": min(verifying) * 1e3,
            "audit_reply_bytes": statistics.median(replies),
        }


def large_file(size: int) -> dict[str, float]:
    """From the page cache. MD5 hashes memory, and so is spared the reading."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, chunk = Folder(scratch), random.randbytes(8 * MIB)
        with (folder.place / "large").open("wb") as file:
            file.writelines(chunk for _ in range(size // len(chunk)))
        os.sync()
        md5, began = hashlib.md5(), time.process_time()
        for _ in range(size // len(chunk)):
            md5.update(chunk)
        md5_seconds = time.process_time() - began
        ran, records = folder.command("adopt"), folder.record_bytes()
        full = folder.command("audit", "--full")
        return {
            "large_adopt_mb_per_second": size / 1e6 / ran.seconds,
            "large_adopt_mb_per_cpu_second": size / 1e6 / ran.cpu_seconds,
            "large_md5_mb_per_second": size / 1e6 / md5_seconds,
            "large_adopt_times_md5": md5_seconds / ran.seconds,
            "large_adopt_peak_mb": max(ran.main_mb, ran.worker_mb),
            "large_records_percent": 100 * records / size,
            "large_full_audit_mb_per_cpu_second": size / 1e6 / full.cpu_seconds,
        }


def measure(quick: bool = False) -> dict[str, float]:
    counts = (500, 1000, 2000) if quick else (10_000, 100_000, 1_000_000)
    runs = [small_files(count, 1 if quick else 5) for count in counts]
    figures = {
        f"{name}_at_{count}": value for count, run in zip(counts, runs, strict=True) for name, value in run.items()
    }
    fewest, middle, most = runs
    cpu = [run["audit_prover_cpu_ms"] + run["audit_verifier_cpu_ms"] for run in (fewest, most)]
    return (
        figures
        | large_file((128 if quick else 4096) * MIB)
        | {
            "adopt_time_per_file_most_over_middle": middle["adopt_files_per_second"] / most["adopt_files_per_second"],
            "audit_command_most_over_fewest": most["audit_command_seconds"] / fewest["audit_command_seconds"],
            "audit_cpu_most_over_fewest": cpu[1] / cpu[0],
            "audit_verifier_share_of_cpu_at_most": most["audit_verifier_cpu_ms"] / cpu[1],
        }
    )


if __name__ == "__main__":
    for name, value in measure(quick="--quick" in sys.argv[1:]).items():
        print(f"{name:50} {value:12.2f}")
