"""Audits through `pdpstore serve` beside a real S3 server, by auditors that have no storage credentials."""

import contextlib
import multiprocessing
import os
import random
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from itertools import cycle
from pathlib import Path
from unittest import mock

import psutil

import pdpstore
from benchmarks.measuring import MIB, PDPSTORE, command, cpu_seconds, random_file, show
from pdpstore.audit.batch import AUDITS_AT_ONCE, run_together
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.run import Audit
from pdpstore.scheme import curve, verify, verify_batch
from pdpstore.server.app import create_app
from pdpstore.server.listener import Listener
from pdpstore.util.threads import parallel_map
from tests.harness.endpoints import Brazen, Visitor, make_vault, serving_process, tapped
from tests.harness.servers import minio_server
from tests.harness.support import BLOCK, data, findings, flip

BAD_PERCENTS = (0, 2, 5, 10, 15, 20, 30)
BATCH_BLOCKS = 64
CROWD = 16
CROWD_BLOCKS = (460, 46)
"""Half of the crowd asks for each: large audits show the peak of memory, and many small ones a leak."""


class Stage:
    """Only the owner and the endpoint ever have the store's credentials in their environment."""

    def __init__(self, scratch, server):
        self.scratch = scratch
        self.bucket = server.new_bucket()
        self.environment = server.environment | {"PDPSTORE_HOME": str(scratch / "owner")}

    def as_owner(self):
        return mock.patch.dict(os.environ, self.environment)

    def serve(self, *places):
        return serving_process(*places, environment=self.environment | {"PDPSTORE_HOME": str(self.scratch / "prover")})

    @contextlib.contextmanager
    def serve_lies(self, places):
        context = multiprocessing.get_context("spawn")
        here, there = context.Pipe()
        process = context.Process(target=_lie, args=(places, self.environment, there))
        process.start()
        there.close()
        try:
            yield here.recv()
        finally:
            process.terminate()
            process.join()


def _lie(places, environment, pipe):
    os.environ.update(environment)
    curve.require_cancelling = lambda *_: None  # for all threads at once
    listener = Listener(create_app(places, prover=lambda handle, _: Brazen(handle)), "127.0.0.1", 0)
    pipe.send(listener.url)
    listener.run()


def _require(holds, complaint):
    if not holds:
        raise RuntimeError(complaint)


def _large_object(stage, mebibytes, quick):
    place = f"s3://{stage.bucket}/large"
    source = random_file(stage.scratch / "source", mebibytes * MIB)
    visitors = [Visitor(stage.scratch / f"auditor{number}") for number in range(CROWD)]
    with stage.as_owner(), source.open("rb") as file:
        pdpstore.init(place, block_size=BLOCK if quick else None).put("object", file)
        grants = [visitor.granted(place) for visitor in visitors]
    source.unlink()
    with stage.serve(place) as (process, url):
        figures = _one_audit(visitors[0], grants[0], url, 1 if quick else 5)
        crowd = _crowd(list(zip(visitors, grants, strict=True)), url, psutil.Process(process.pid), 2 if quick else 60)
    return {"object_mib": mebibytes, **figures, **crowd}


def _one_audit(visitor, grant, url, runs):
    received = []

    def audit(at):
        report = visitor.audit(grant, at, AuditOptions(blocks=460))
        _require((report.verdict, report.blocks_checked) == ("intact", 460), report)

    with tapped(url, received) as tap:
        audit(tap)
    words = PDPSTORE, "audit", "--grant", grant, "--prover", url, "--blocks", 460
    whole = command(*words, environment={"PDPSTORE_HOME": str(visitor.home.path)}, runs=runs)
    return {
        "audit_460_blocks_bytes_received_with_http_headers": sum(map(len, received)),
        "audit_460_blocks_auditor_cpu_ms": 1000 * cpu_seconds(lambda: audit(url), runs),
        "audit_460_blocks_command_seconds": whole.seconds,
        "audit_460_blocks_command_with_start_up_cpu_ms": 1000 * whole.cpu_seconds,
    }


def _crowd(auditors, url, endpoint, seconds):
    end = time.monotonic() + seconds
    memory = []

    def keep_auditing(visitor, grant, blocks):
        verdicts = []
        while time.monotonic() < end:
            verdicts.append(visitor.audit(grant, url, AuditOptions(blocks=blocks)).verdict)
        return verdicts

    with ThreadPoolExecutor(CROWD) as pool:
        running = [
            pool.submit(keep_auditing, *auditor, blocks) for auditor, blocks in zip(auditors, cycle(CROWD_BLOCKS))
        ]
        while time.monotonic() < end:
            memory.append(endpoint.memory_info().rss / MIB)
            wait(running, timeout=0.1)
    verdicts = [verdict for one in running for verdict in one.result()]
    quarter = max(1, len(memory) // 4)
    _require(set(verdicts) == {"intact"}, f"the crowd's audits ended as {set(verdicts)}")
    return {
        "crowd_auditors": CROWD,
        "crowd_seconds": seconds,
        "crowd_audits": len(verdicts),
        "crowd_errors": sum(verdict != "intact" for verdict in verdicts),
        "crowd_endpoint_second_quarter_mib": statistics.median(memory[quarter : 2 * quarter] or memory),
        "crowd_endpoint_last_quarter_mib": statistics.median(memory[-quarter:]),
        "crowd_endpoint_peak_mib": max(memory),
    }


def _batch(stage, count):
    places = [f"s3://{stage.bucket}/v{number}" for number in range(count)]
    visitor = Visitor(stage.scratch / "batch")
    order = random.Random(1).sample(range(count), count)
    bad_count = round(count * 0.15)

    def make(number):
        make_vault(places[number], {"object": data(BATCH_BLOCKS * BLOCK, number)})
        if number in order[:bad_count]:
            flip(places[number], "object", BLOCK)

    with stage.as_owner():
        list(parallel_map(make, range(count), 4))
        grants = [visitor.granted(place) for place in places]
    damage = [("object", "corrupt", [(BLOCK, 2 * BLOCK)])]
    truth = [("damaged", damage) if number in order[:bad_count] else ("intact", []) for number in range(count)]
    figures = {"batch_vaults": count, "batch_bad_vaults": bad_count, "batch_blocks_a_vault": BATCH_BLOCKS}

    def run(name, work, url):
        audits = visitor.audits(grants, [url], AuditOptions(sweep=False))
        reports = []
        began = time.perf_counter()
        figures[f"{name}_auditor_cpu_ms_a_vault"] = 1000 * cpu_seconds(lambda: reports.extend(work(audits))) / count
        figures[f"{name}_seconds"] = time.perf_counter() - began
        right = sum((one.verdict, findings(one)) == told for one, told in zip(reports, truth, strict=True))
        _require(right == count, f"{name} named only {right} of {count} vaults rightly")
        figures[f"{name}_named_rightly"] = right

    with stage.serve(*places) as (_, url):
        good = _equations(
            visitor.audits([grants[number] for number in order[bad_count:]], [url], AuditOptions(blocks=1))
        )
        run("batch", _in_a_batch, url)
        run("singles", lambda audits: [audit.run() for audit in audits], url)
        run("singles_8_at_once", lambda audits: parallel_map(Audit.run, audits, AUDITS_AT_ONCE), url)
    with stage.serve_lies(places) as url:
        run("batch_at_a_lying_prover", _in_a_batch, url)
        bad = _equations(visitor.audits([grants[number] for number in order[:bad_count]], [url]))
    return figures | _pairings(good, bad, order)


def _in_a_batch(audits):
    _require(not run_together(audits), "an audit of the batch raised an error")
    return [audit.report for audit in audits]


def _equations(audits):
    list(parallel_map(Audit.begin, audits, AUDITS_AT_ONCE))
    return [audit.auditor.claimed[0].equation for audit in audits]


def _pairings(good, bad, order):
    """The step that a batch changes. Only a lying prover sends a bad proof: an honest one declares its damage."""

    def one_by_one(equations):
        failed = set(range(len(equations)))
        for at, one in enumerate(equations):
            with contextlib.suppress(curve.Invalid):
                verify.check(one)
                failed.remove(at)
        return sorted(failed)

    def name_them(search, equations, wrong):
        _require(search(equations) == wrong, "the wrong proofs were named")

    figures = {}
    count = len(order)
    for percent in BAD_PERCENTS:
        wrong = sorted(order[: round(count * percent / 100)])
        equations = [bad[at % len(bad)] if at in wrong else good[at % len(good)] for at in range(count)]
        for name, search in (("batch", verify_batch.find_bad), ("singles", one_by_one)):
            cpu = cpu_seconds(partial(name_them, search, equations, wrong))
            figures[f"check_{name}_{percent}_percent_bad_cpu_ms_a_vault"] = 1000 * cpu / count
    return figures


def measure(quick: bool = False) -> dict[str, float]:
    without_credentials = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "MINIO_"))}
    with (
        tempfile.TemporaryDirectory(prefix="pdpstore-bench-") as scratch,
        minio_server(Path(scratch, "s3")) as server,
        mock.patch.dict(os.environ, without_credentials | {"AWS_EC2_METADATA_DISABLED": "true"}, clear=True),
    ):
        stage = Stage(Path(scratch), server)
        return _large_object(stage, 2 if quick else 1024, quick) | _batch(stage, 7 if quick else 256)


if __name__ == "__main__":
    show(measure)
