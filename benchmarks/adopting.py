"""Adoption at scale: a million small files beside fewer, small objects in a bucket, and one large file beside MD5."""

import hashlib
import os
import random
import shutil
import statistics
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import pdpstore
from benchmarks.measuring import GIB, MIB, PDPSTORE, command, cpu_seconds, random_file, show
from pdpstore.audit.options import AuditOptions
from pdpstore.util.threads import parallel_map
from tests.harness.endpoints import Visitor, serving_process, tapped
from tests.harness.servers import minio_server
from tests.harness.support import handle_of, host

SMALL = 1000
IN_A_FOLDER = 1000
SAMPLE = 460


def _key(number: int) -> str:
    return f"{number // IN_A_FOLDER:04}/file-{number:07}.dat"


@contextmanager
def _new_vault() -> Iterator[Path]:
    """An empty vault in a scratch folder, with a home of its own in the environment."""
    with (
        tempfile.TemporaryDirectory(prefix="pdpstore-bench-") as scratch,
        mock.patch.dict(os.environ, PDPSTORE_HOME=os.path.join(scratch, "home")),
    ):
        pdpstore.init(Path(scratch, "vault"))
        yield Path(scratch, "vault")


def _plant(place: Path, count: int) -> None:
    for first in range(0, count, IN_A_FOLDER):
        (place / _key(first)).parent.mkdir()
        for number in range(first, min(first + IN_A_FOLDER, count)):
            with open(f"{place}/{_key(number)}", "wb", buffering=0) as file:
                file.write(random.randbytes(SMALL))
    os.sync()


def _record_bytes(place: Path) -> int:
    return sum(info.size for info in host(place).list(".pdpstore/"))


def _require_objects(place: Path | str, count: int) -> None:
    if handle_of(place).log.view().totals()[0] != count:
        raise RuntimeError(f"{place} does not track its {count} objects")


def _require_intact(report: pdpstore.Report, blocks: int) -> None:
    if (report.verdict, report.blocks_checked) != ("intact", blocks):
        raise RuntimeError(f"an audit of {blocks} sound blocks gave {report}")


def _cold_read_requests(place: Path, key: str) -> int:
    """Every call to the store that would be a request to a bucket, from opening the vault to the last byte."""
    kind = type(host(place))
    with ExitStack() as stack:
        spies = [
            stack.enter_context(mock.patch.object(kind, name, autospec=True, side_effect=getattr(kind, name)))
            for name in ("stat", "read", "list", "write", "versions")
        ]
        if pdpstore.open(place).get(key) != (place / key).read_bytes():
            raise RuntimeError("what was read is not what was adopted")
    return sum(spy.call_count for spy in spies)


def _local_audits(place: Path, runs: int) -> dict[str, float]:
    def audit() -> None:
        _require_intact(pdpstore.open(place).audit(blocks=SAMPLE, sweep=False), SAMPLE)

    audit()  # start-up: imports, and parsing the powers
    whole = command(PDPSTORE, "audit", place, "--no-sweep", "--blocks", SAMPLE, runs=runs)
    return {"audit_command_seconds": whole.seconds, "audit_cpu_ms": 1e3 * cpu_seconds(audit, runs)}


def _remote_audits(place: Path, runs: int) -> dict[str, float]:
    """Through `pdpstore serve` in another process, so this one's CPU time is the auditor's alone."""
    visitor = Visitor(place.parent / "auditor")
    options = AuditOptions(blocks=SAMPLE, sweep=False)
    sizes = []
    grant = visitor.granted(place)
    with serving_process(place, environment={"PDPSTORE_HOME": str(place.parent / "prover")}) as (_, url):
        for _ in range(runs):
            received: list[bytes] = []
            with tapped(url, received) as tap:
                _require_intact(visitor.audit(grant, tap, options), SAMPLE)
            sizes.append(sum(map(len, received)))
        spent = cpu_seconds(lambda: _require_intact(visitor.audit(grant, url, options), SAMPLE), runs)
    return {"remote_audit_bytes_received": statistics.median(sizes), "remote_audit_auditor_cpu_ms": 1e3 * spent}


def _passes_over_all(place: Path, count: int) -> dict[str, float]:
    again = command(PDPSTORE, "adopt", place)
    swept = command(PDPSTORE, "audit", place)
    return {
        "second_adopt_cpu_us_per_file": again.cpu_seconds / count * 1e6,
        "audit_with_sweep_cpu_us_per_file": swept.cpu_seconds / count * 1e6,
    }


def small_files(count: int, runs: int, passes: bool = False) -> dict[str, float]:
    with _new_vault() as place:
        _plant(place, count)
        before = _record_bytes(place)
        cost = command(PDPSTORE, "adopt", place)
        _require_objects(place, count)
        return {
            "adopt_seconds": cost.seconds,
            "adopt_files_per_second": count / cost.seconds,
            "adopt_cpu_us_per_file": cost.cpu_seconds / count * 1e6,
            "adopt_largest_process_mb": cost.peak_mb,
            "record_bytes_per_file": (_record_bytes(place) - before) / count,
            "cold_read_requests": _cold_read_requests(place, _key(count // 3)),
            **_local_audits(place, runs),
            **_remote_audits(place, runs),
            **(_passes_over_all(place, count) if passes else {}),
        }


def small_objects(count: int) -> dict[str, float]:
    """In a real S3 server's bucket. The coordinator is this process; the workers' time includes their start."""
    with _new_vault() as folder, minio_server(folder.parent / "s3") as server:
        place = f"s3://{server.new_bucket()}"
        with mock.patch.dict(os.environ, server.environment):
            store = host(place)
            list(parallel_map(lambda number: store.write(_key(number), random.randbytes(SMALL)), range(count), 8))
            vault = pdpstore.init(place)
            before = os.times()
            vault.adopt(workers=2)
            user, system, *of_workers, _ = (now - then for now, then in zip(os.times(), before, strict=True))
            _require_objects(place, count)
    return {
        "bucket_objects": count,
        "bucket_adopt_coordinator_cpu_us_per_object": (user + system) / count * 1e6,
        "bucket_adopt_workers_cpu_us_per_object": sum(of_workers) / count * 1e6,
    }


def large_file(size: int, runs: int) -> dict[str, float]:
    """From the page cache. MD5 hashes memory, and so is spared the reading."""
    with _new_vault() as place:
        random_file(place / "large", size)
        os.sync()
        chunk = os.urandom(16 * MIB)
        md5_seconds = cpu_seconds(lambda: hashlib.md5(chunk), runs=31) * size / len(chunk)
        costs = []
        for run in range(runs):
            if run:
                _start_afresh(place)
            costs.append(command(PDPSTORE, "adopt", place))
        cost = sorted(costs)[runs // 2]
        full = command(PDPSTORE, "audit", place, "--full")
        _require_objects(place, 1)
        return {
            "large_gib": size / GIB,
            "large_md5_mb_per_second": size / 1e6 / md5_seconds,
            "large_adopt_mb_per_second": size / 1e6 / cost.seconds,
            "large_adopt_times_md5": md5_seconds / cost.seconds,
            "large_adopt_mb_per_cpu_second": size / 1e6 / cost.cpu_seconds,
            "large_adopt_largest_process_mb": cost.peak_mb,
            "large_records_percent": 100 * _record_bytes(place) / size,
            "large_full_audit_mb_per_cpu_second": size / 1e6 / full.cpu_seconds,
        }


def _start_afresh(place: Path) -> None:
    shutil.rmtree(place / ".pdpstore")
    command(PDPSTORE, "forget", place)
    pdpstore.init(place)


def measure(quick: bool = False) -> dict[str, float]:
    counts, runs = ((500, 1000, 2000), 1) if quick else ((10_000, 100_000, 1_000_000), 5)
    # First, since the disk is busy for a while after a million files are removed.
    figures = large_file(128 * MIB, 1) if quick else large_file(4 * GIB, 3)
    figures |= small_objects(100 if quick else 3000)
    sized = [small_files(count, runs, passes=count == counts[1]) for count in counts]
    for count, found in zip(counts, sized, strict=True):
        figures |= {f"{name}_at_{count}": value for name, value in found.items()}
    fewest, middle, most = sized
    return figures | {
        "adopt_time_per_file_most_over_middle": middle["adopt_files_per_second"] / most["adopt_files_per_second"],
        "audit_command_most_over_fewest": most["audit_command_seconds"] / fewest["audit_command_seconds"],
        "audit_cpu_most_over_fewest": most["audit_cpu_ms"] / fewest["audit_cpu_ms"],
    }


if __name__ == "__main__":
    show(measure)
