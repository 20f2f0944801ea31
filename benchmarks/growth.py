"""The commands of `speed`, and a wrapped upload, at their usual sizes and at ten times those."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import GIB, HASH_FILES, MIB, PDPSTORE, Cost, command, median_cost, random_file, show
from tests.harness.servers import Server, minio_server

RUNS = 3
_UPLOAD = "import sys, boto3, pdpstore\npdpstore.wrap(boto3.client('s3')).upload_file(*sys.argv[1:], 'large')"


def _into_new_vault(vault: Path, *words: object) -> Cost:
    shutil.rmtree(vault / ".pdpstore", ignore_errors=True)
    os.environ["PDPSTORE_HOME"] = tempfile.mkdtemp(dir=vault.parent)
    command(PDPSTORE, "init", vault)
    os.sync()
    return command(PDPSTORE, *words, vault)


def _large_files(scratch: Path, each: int) -> dict[str, Cost]:
    data = scratch / "data"
    files = [random_file(data / f"file-{number}", each) for number in range(4)]
    costs = {"adopt": median_cost(_into_new_vault(data, "adopt") for _ in range(RUNS))}
    costs["sha256"] = command(sys.executable, "-c", HASH_FILES, "sha256", *files, runs=RUNS)
    costs["full_audit"] = command(PDPSTORE, "audit", data, "--full", runs=RUNS)
    costs["sampled_audit"] = command(PDPSTORE, "audit", data, runs=RUNS)
    shutil.rmtree(data)
    return costs


def _small_files(scratch: Path, server: Server, count: int) -> dict[str, Cost]:
    tree = scratch / "tree"
    for number in range(count):
        random_file(tree / f"{number % 40}/{number}", 4096)
    copy = median_cost(_into_new_vault(scratch / f"vault{run}", "cp", "-r", tree) for run in range(RUNS))
    place = f"s3://{server.new_bucket()}"
    command(PDPSTORE, "init", place, environment=server.environment)
    command(PDPSTORE, "cp", "-r", tree, place, environment=server.environment)
    return {"copy": copy, "small_audit": command(PDPSTORE, "audit", place, environment=server.environment, runs=RUNS)}


def _upload(scratch: Path, server: Server, size: int) -> dict[str, Cost]:
    source = random_file(scratch / "large", size)
    bucket = server.new_bucket()
    command(PDPSTORE, "init", f"s3://{bucket}", environment=server.environment)
    os.sync()
    return {"upload": command(sys.executable, "-c", _UPLOAD, source, bucket, environment=server.environment, runs=RUNS)}


def _costs(size: int, count: int) -> dict[str, Cost]:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        costs = _large_files(scratch, size)
        with minio_server(scratch / "server") as server:
            return costs | _small_files(scratch, server, count) | _upload(scratch, server, size)


def measure(quick: bool = False) -> dict[str, float]:
    size = 2 * MIB if quick else GIB
    count = 20 if quick else 2000
    return {
        f"{name}_{label}_{measured}": value
        for label, times in (("usual", 1), ("tenfold", 10))
        for name, cost in _costs(times * size, times * count).items()
        for measured, value in cost._asdict().items()
    }


if __name__ == "__main__":
    show(measure)
