"""Whole commands beside one hash pass and restic: audits, adoption, and small files."""

import hashlib
import os
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import GIB, HASH_FILES, MIB, PDPSTORE, command, cpu_seconds, random_file, show
from pdpstore.scheme import kernel
from pdpstore.vault.tag_stream import tagged
from tests.harness.servers import minio_server
from tests.harness.support import handle_of

RUNS = 3


def _large(scratch: Path, each: int) -> dict[str, float]:
    data = scratch / "data"
    files = [random_file(data / f"file-{number}", each) for number in range(4)]
    os.sync()
    figures = {
        f"{name}_seconds": command(sys.executable, "-c", HASH_FILES, name, *files, runs=RUNS).seconds
        for name in ("sha256", "md5")
    }
    command("restic", "--no-cache", "init")
    command("restic", "--no-cache", "backup", data)
    figures["restic_check_seconds"] = command("restic", "--no-cache", "check", "--read-data", runs=RUNS).seconds
    shutil.rmtree(scratch / "restic")
    command(sys.executable, "-c", HASH_FILES, "sha256", *files)  # back into the page cache
    adoptions = []
    for run in range(RUNS):
        shutil.rmtree(data / ".pdpstore", ignore_errors=True)
        os.environ["PDPSTORE_HOME"] = str(scratch / f"home{run}")
        command(PDPSTORE, "init", data)
        adoptions.append(command(PDPSTORE, "adopt", data))
    costs = {
        "full_audit": command(PDPSTORE, "audit", data, "--full", runs=RUNS),
        "proved_audit": command(PDPSTORE, "audit", data, "--full", "--prove", runs=RUNS),
        "sampled_audit": command(PDPSTORE, "audit", data, runs=RUNS),
        "adopt": statistics.median_low(adoptions),
    }
    figures |= {f"{name}_seconds": cost.seconds for name, cost in costs.items()}
    figures["peak_memory_mb"] = max(cost.peak_mb for cost in costs.values())
    handle = handle_of(data)
    with files[0].open("rb") as file:
        content = file.read(128 * MIB)
    for name, work in {
        "tagging": lambda: tagged(handle, handle.log.view(), content),
        "md5": lambda: hashlib.md5(content),
    }.items():
        figures[f"{name}_mb_per_cpu_second"] = len(content) / 1e6 / cpu_seconds(work, runs=5)
    shutil.rmtree(data)
    return figures


def small_files(scratch: Path, count: int, program: str = PDPSTORE) -> dict[str, float]:
    """`program` may be another version's command, for a comparison."""
    tree = scratch / "tree"
    for number in range(count):
        random_file(tree / f"{number % 40}/{number}", 4096)
    copies = []
    for run in range(RUNS):
        command(program, "init", scratch / f"vault{run}")
        os.sync()
        copies.append(command(program, "cp", "-r", tree, scratch / f"vault{run}").seconds)
    with minio_server(scratch / "server") as server:
        place = f"s3://{server.new_bucket()}"
        command(program, "init", place, environment=server.environment)
        command(program, "cp", "-r", tree, place, environment=server.environment)
        audit = command(program, "audit", place, environment=server.environment, runs=RUNS)
    return {
        "small_files": count,
        "copy_small_files_seconds": statistics.median(copies),
        "small_objects_audit_cpu_seconds": audit.cpu_seconds,
    }


def measure(quick: bool = False) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(RESTIC_PASSWORD="benchmark", RESTIC_REPOSITORY=f"{folder}/restic")
        figures = _large(Path(folder), 16 * MIB if quick else GIB) | small_files(Path(folder), 100 if quick else 2000)
    return {"kernel": kernel.in_use(), **figures}


if __name__ == "__main__":
    show(measure)
