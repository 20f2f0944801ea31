"""Many writers of one vault, a cold process, and routine work on a long log. Every request is counted."""

import itertools
import multiprocessing
import os
import secrets
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from unittest import mock

import boto3

import pdpstore
from benchmarks.distant_store import DistantStore, slowed_clock
from benchmarks.measuring import show
from pdpstore.home.home import Home
from pdpstore.vault.connection import Connection
from pdpstore.vault.handle import Handle
from pdpstore.vault.plain_layout import SINGLE_SITE
from tests.crashes.world import MemoryHome
from tests.harness.proxy import proxy_for
from tests.harness.servers import minio_server
from tests.harness.support import handle_of, snapshot

LATENCY = 0.03
BODY = os.urandom(1024)


class DistantVault:
    """A vault with one member, in a store with latency. Each `process` shares nothing with another but the store."""

    def __init__(self, folder: Path) -> None:
        owner = pdpstore.init(folder / "vault", home=folder / "owner")
        invitation = owner.add_member(pdpstore.identity(home=folder / "member"), "member")
        pdpstore.join(invitation, home=folder / "member")
        self._folder = folder
        self._keys = {name: handle_of(folder / "vault", folder / name).key for name in ("owner", "member")}
        self.store = DistantStore({key: data for key, (data, _) in snapshot(folder / "vault").items()}, 0)

    def process(self, who: str = "owner", commit: str = "wait", keeps_home: bool = False) -> pdpstore.Vault:
        home = Home(self._folder / who) if keeps_home else MemoryHome()
        return pdpstore.Vault(
            Handle(self.store, self.store, self._keys[who], home, Connection(commit=commit), SINGLE_SITE)
        )


def _put_until(put: Callable[[str], object], end: float) -> dict[str, float]:
    """Each key written, with the seconds that its put took."""
    took = {}
    while (began := time.monotonic()) < end:
        put(key := secrets.token_hex(8))
        took[key] = time.monotonic() - began
    return took


def _require_logged(vault: pdpstore.Vault, keys: set[str]) -> None:
    if missing := keys - {tracked.key for tracked in vault.list()}:
        raise RuntimeError(f"{len(missing)} acknowledged writes are not in the log")


def fleet(folder: Path, commit: str, seconds: float) -> dict[str, float]:
    distant = DistantVault(folder)
    writers = [distant.process(commit="wait" if commit == "plain" else commit) for _ in range(16)]
    for writer in writers:
        writer.put(secrets.token_hex(8), BODY)
        writer._handle.layout.flush()

    def write(writer: pdpstore.Vault) -> dict[str, float]:
        took = _put_until(lambda key: (distant.store.write if commit == "plain" else writer.put)(key, BODY), end)
        ends.append(time.monotonic())
        writer._handle.layout.flush()
        return took

    ends: list[float] = []
    distant.store.latency, distant.store.requests = LATENCY, 0
    with slowed_clock(10), ThreadPoolExecutor(16) as pool:
        end = time.monotonic() + seconds
        took = {key: spent for one in pool.map(write, writers) for key, spent in one.items()}
    figures = {
        "puts_per_second": len(took) / (max(ends) - end + seconds),
        "p99_seconds": statistics.quantiles(took.values(), n=100, method="inclusive")[-1],
        "requests_a_put": distant.store.requests / len(took),
    }
    distant.store.latency = 0
    if commit != "plain":
        _require_logged(distant.process(), set(took))
    return {f"{commit}_{name}": value for name, value in figures.items()}


def beside_a_busy_process(folder: Path, operation: Callable[[pdpstore.Vault], object]) -> float:
    distant = DistantVault(folder)
    busy, owner = distant.process("member"), distant.process(keeps_home=True)
    distant.store.latency = LATENCY
    took: list[float] = []

    def keep_busy() -> None:
        while not took:
            busy.put(secrets.token_hex(8), BODY)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(keep_busy)
        time.sleep(0.5)
        began = time.monotonic()
        try:
            operation(owner)
        finally:
            took.append(time.monotonic() - began)
    return took[0]


def _hours_ago(hours: float) -> AbstractContextManager[object]:
    return mock.patch("time.time", lambda now=time.time: now() - hours * 3600)


def cold_and_long(folder: Path, lengths: tuple[int, int]) -> dict[str, float]:
    distant = DistantVault(folder)
    writer = distant.process()
    figures = {}
    routine = {
        "audit": lambda vault: vault.audit(),
        "gc": lambda vault: vault.gc(),
        "log_since": lambda vault: list(vault.log(since=time.time() - 3600)),
    }
    written = 0
    for name, length in zip(("short", "long"), lengths, strict=True):
        with _hours_ago(8 if name == "short" else 4):
            for number in range(written, length):
                writer.put(f"key{number % 1000}", BODY)
            written = length
            distant.process(keeps_home=True).gc()
        with _hours_ago(6 if name == "short" else 0):
            for number in range(100):
                writer.put(f"key{number}", BODY)
            for work, run in routine.items():
                distant.store.requests = 0
                run(distant.process(keeps_home=True))
                figures[f"{work}_requests_{name}_log"] = distant.store.requests
    distant.store.latency = 0.2
    for work, run in {"put": lambda vault: vault.put("cold", BODY), "get": lambda vault: vault.get("key500")}.items():
        costs = []
        for _ in range(5):
            distant.store.requests, began = 0, time.monotonic()
            run(distant.process())
            costs.append((int((time.monotonic() - began) / 0.2), distant.store.requests))
        series, requests = map(statistics.median, zip(*costs, strict=True))
        figures |= {f"cold_{work}_in_series": series, f"cold_{work}_requests": requests}
    return figures


def _real_writer(endpoint: str, bucket: str, commit: str, start: float, seconds: float) -> dict[str, float]:
    client = boto3.client("s3", endpoint_url=endpoint)
    client = client if commit == "plain" else pdpstore.wrap(client, commit=commit)
    client.put_object(Bucket=bucket, Key=secrets.token_hex(8), Body=BODY)
    time.sleep(max(0, start - time.monotonic()))
    took = _put_until(lambda key: client.put_object(Bucket=bucket, Key=key, Body=BODY), start + seconds)
    pdpstore.flush()
    return took


def on_minio(folder: Path, seconds: float) -> dict[str, float]:
    figures = {}
    with minio_server(folder / "server") as server, proxy_for(server.endpoint) as proxy:
        os.environ.update(server.environment | {"PDPSTORE_HOME": str(folder / "home")})
        for method in ("GET", "HEAD", "PUT", "POST", "DELETE"):
            proxy.spoil(method, lambda request: time.sleep(0.1) or request.forward())
        for commit in ("plain", "wait", "background"):
            bucket = server.new_bucket()
            vault = pdpstore.init(f"s3://{bucket}")
            arguments = (proxy.endpoint, bucket, commit, time.monotonic() + 12, seconds)
            with ProcessPoolExecutor(8, multiprocessing.get_context("spawn")) as pool:
                writers = [pool.submit(_real_writer, *arguments) for _ in range(8)]
            took = {key: spent for writer in writers for key, spent in writer.result().items()}
            if commit != "plain":
                _require_logged(vault, set(took))
            figures[f"minio_{commit}_puts_per_second"] = len(took) / seconds
            figures[f"minio_{commit}_slowest_seconds"] = max(took.values())
    return figures


def measure(quick: bool = False) -> dict[str, float]:
    figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        folders = (Path(scratch, str(number)) for number in itertools.count())
        for commit, seconds in {"plain": 1, "wait": 5, "background": 5}.items():
            figures |= fleet(next(folders), commit, 0.3 if quick else seconds)
        operations = {"put": lambda vault: vault.put("a", BODY), "revoke": lambda vault: vault.revoke("member")}
        for name, operation in operations.items():
            runs = [beside_a_busy_process(next(folders), operation) for _ in range(1 if quick else 3)]
            figures[f"{name}_beside_busy_seconds"] = statistics.median(runs)
        figures |= cold_and_long(next(folders), (600, 700) if quick else (3000, 30_000))
        figures |= on_minio(next(folders), 1 if quick else 10)
    return figures


if __name__ == "__main__":
    show(measure)
