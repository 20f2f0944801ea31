"""A wrapped boto3 client against a plain one on a real S3 server, and the cost of the pytest fixtures."""

import filecmp
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pdpstore
from benchmarks.measuring import GIB, MIB, command, random_file, show
from pdpstore.records.paths import PAGES
from tests.harness.servers import Server, minio_server

THREADS = 16
SMALL = 4096

_ROUND_TRIP = """
import sys, boto3, pdpstore
bucket, source, target = sys.argv[1:]
s3 = pdpstore.wrap(boto3.client("s3"))
s3.upload_file(source, bucket, "large")
s3.download_file(bucket, "large", target)
"""

_USERS_TESTS = """
import time, pytest

@pytest.mark.parametrize("number", range({count}))
def test_fixtures(pdpstore_s3, pdpstore_bucket, number):
    print("started at", time.perf_counter())
"""


def _seconds(work, *arguments) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def _same(source: Path, target: Path) -> None:
    if not filecmp.cmp(source, target, shallow=False):
        raise RuntimeError("what was read is not what was stored")
    target.unlink()


def _transfers(server: Server, home: Path, large: Path, runs: int) -> dict[str, float]:
    """The two clients take turns, so that a drift in the machine's speed touches both."""
    clients = {"plain": server.client(), "wrapped": pdpstore.wrap(server.client(), home=home)}
    buckets = {name: server.new_bucket() for name in clients}
    vault = pdpstore.init(f"s3://{buckets['wrapped']}", client=clients["plain"], home=home)
    out = large.with_name("out")
    spent = {}
    for _ in range(runs):
        for name, client in clients.items():
            reader = pdpstore.wrap(server.client(), home=home) if name == "wrapped" else server.client()
            spent.setdefault(("upload", name), []).append(_seconds(client.upload_file, large, buckets[name], "large"))
            spent.setdefault(("download", name), []).append(_seconds(reader.download_file, buckets[name], "large", out))
            _same(large, out)
    vault.verify()
    median = {which: statistics.median(seconds) for which, seconds in spent.items()}
    environment = server.environment | {"PDPSTORE_HOME": str(home)}
    cost = command(sys.executable, "-c", _ROUND_TRIP, buckets["wrapped"], large, out, environment=environment)
    _same(large, out)
    return {
        **{f"{name}_{step}_file_seconds": seconds for (step, name), seconds in median.items()},
        **{f"{s}_file_time_over_plain": median[s, "wrapped"] / median[s, "plain"] for s in ("upload", "download")},
        "wrapped_transfers_peak_memory_mb": cost.peak_mb,
    }


def _small_objects(server: Server, home: Path, count: int) -> dict[str, float]:
    """Requests are counted as they are sent, catalogue pages aside."""
    plain = server.client()
    client = pdpstore.wrap(server.client(), home=home)
    bucket = server.new_bucket()
    vault = pdpstore.init(f"s3://{bucket}", client=plain, home=home)
    content = os.urandom(SMALL)
    sent = []
    client.meta.events.register("before-send.s3", lambda request, **_: sent.append(request.url))

    def put(key: str) -> None:
        client.put_object(Bucket=bucket, Key=key, Body=content)

    def get(key: str) -> None:
        if client.get_object(Bucket=bucket, Key=key)["Body"].read() != content:
            raise RuntimeError("what was read is not what was stored")

    def each(name: str, work, folder: str, threads: int) -> dict[str, float]:
        sent.clear()
        with ThreadPoolExecutor(threads) as pool:
            seconds = _seconds(lambda: list(pool.map(work, (f"{folder}/{number}" for number in range(count)))))
        return {
            f"{name}_requests": sum(PAGES not in url for url in sent) / count,
            f"{name}_per_second": count / seconds,
        }

    put("first")
    figures = each("put_object_alone", put, "alone", 1)
    figures |= each(f"put_object_{THREADS}_threads", put, "together", THREADS)
    figures |= each("warm_get_object", get, "alone", 1)
    if vault.verify().objects != 2 * count + 1:
        raise RuntimeError("an object is not tracked")
    return figures


def _fixtures(scratch: Path, count: int) -> dict[str, float]:
    """From the start of one test's body to the next: its teardown, the next set-up, and pytest itself."""
    (scratch / "test_users.py").write_text(_USERS_TESTS.format(count=count))
    line = [sys.executable, "-m", "pytest", "-qs", f"--basetemp={scratch / 'pytest'}", "test_users.py"]
    ran = subprocess.run(line, cwd=scratch, capture_output=True, text=True, check=True)
    starts = [float(moment) for moment in re.findall(r"started at (\S+)", ran.stdout)]
    return {"pytest_fixtures_ms_a_test": (starts[-1] - starts[0]) / (count - 1) * 1e3}


def measure(quick: bool = False) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder, minio_server(Path(folder, "server")) as server:
        scratch = Path(folder)
        large = random_file(scratch / "large", 64 * MIB if quick else GIB)
        return {
            "large_file_mib": large.stat().st_size / MIB,
            **_transfers(server, scratch / "home", large, runs=1 if quick else 7),
            "small_object_bytes": SMALL,
            **_small_objects(server, scratch / "home", 96 if quick else 800),
            **_fixtures(scratch, 6 if quick else 40),
        }


if __name__ == "__main__":
    show(measure)
