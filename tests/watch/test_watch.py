"""`watch`: its rounds, events, hooks and metrics, in this process and as a real one."""

import json
import os
import queue
import shlex
import subprocess
import sys
import threading
from ast import literal_eval
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

import pdpstore
from pdpstore.audit.report import Report
from pdpstore.errors import Unavailable
from pdpstore.prover.prover import Prover
from pdpstore.verifier.open_findings import Finding
from pdpstore.watch import loop
from pdpstore.watch.state import Watch, Watched
from tests.harness.audits import DAY, HOSTILE_KEYS, Clock, history
from tests.harness.endpoints import serving
from tests.harness.proxy import error, proxy_for
from tests.harness.support import BLOCK, cli, data, flip, host

PATIENCE = 120
"""Seconds after which a test that would hang fails."""
APPEND = "import os, sys; print(repr([os.environ['PDPSTORE_EVENT'], input()]), file=open(sys.argv[1], 'a'))"


@pytest.fixture
def webhook():
    """A server that keeps the events that it is sent, and answers with its `status`."""

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            server.events.put(json.loads(self.rfile.read(int(self.headers["content-length"]))))
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.events = queue.Queue()
        server.status = 204
        server.url = f"http://127.0.0.1:{server.server_port}/secret"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def appending_to(path):
    return shlex.join([sys.executable, "-S", "-c", APPEND, str(path)])


def told(path):
    """What the command was given, each time that it ran."""
    return [(kind, json.loads(event)) for kind, event in map(literal_eval, path.read_text().splitlines())]


def samples(text, vault):
    """By name, and by the value of the one label that is not the vault's."""
    found = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            if sample.labels.get("vault", vault) == vault:
                extra = sample.labels.get("verdict") or sample.labels.get("status")
                found[sample.name.removeprefix("pdpstore_") + (f" {extra}" if extra else "")] = sample.value
    return found


def test_damage_reaches_the_webhook_the_command_and_the_metrics_as_data(local, folder, webhook, tmp_path):
    keys = [key for key in HOSTILE_KEYS if os.name == "posix" and "/" not in key]
    for key in ["sound", *keys]:
        local.put(key, data(BLOCK))
    log = tmp_path / "told"
    metrics = tmp_path / "metrics.prom"
    call = ["watch", folder, "--once", "--webhook", webhook.url, "--command", appending_to(log)]
    assert (cli(*call).code, webhook.events.empty(), log.exists()) == (0, True, False)
    for key in keys:
        flip(folder, key)
    ran = cli(*call, "--metrics-file", metrics)
    event = webhook.events.get_nowait()
    assert (ran.code, event["event"], event["vault"], told(log)) == (1, "damage", folder, [("damage", event)])
    assert {finding["key"] for finding in event["report"]["findings"]} == set(keys)
    assert all(line.isprintable() for line in (ran.out + ran.err).split("\n"))
    assert sum("corrupt: " in line for line in ran.out.split("\n")) == len(keys) + 1  # and the next step
    values = samples(metrics.read_text(), folder)
    assert (values["audit_verdict damaged"], values["audit_verdict intact"]) == (1, 0)
    assert (values["findings corrupt"], values["objects"], values["audit_overdue"]) == (len(keys), len(keys) + 1, 0)
    assert [audit.verdict for audit in history(folder)] == ["intact", "damaged"]


@pytest.mark.skipif(os.name != "posix", reason="no such name can be made there")
def test_a_vaults_name_cannot_forge_a_metric(tmp_path):
    place = tmp_path / 'v"} 1\npdpstore_forged{a="\\'
    pdpstore.init(place, block_size=BLOCK).put("a", b"x")
    assert cli("watch", place, "--once", "--metrics-file", tmp_path / "m").code == 0
    values = samples((tmp_path / "m").read_text(), str(place).replace("\n", "\\n"))
    assert values["audit_verdict intact"] == 1 and "forged" not in values


def test_under_cron_the_history_tells_when_an_audit_is_overdue(local, folder, webhook, tmp_path, monkeypatch):
    local.put("a", data(4 * BLOCK))
    clock = Clock(monkeypatch)
    log = tmp_path / "told"
    call = ["watch", folder, "--once", "--every", "1d", "--webhook", webhook.url, "--command", appending_to(log)]
    assert cli(*call).code == 0
    for days, events in ((1, 0), (2, 0), (3, 1)):
        clock.ahead = days * DAY
        assert (cli(*call, "--max-bytes", BLOCK).code, webhook.events.qsize()) == (3, events)
    event = webhook.events.get_nowait()
    assert (event["event"], told(log), "for 3 days" in event["text"]) == ("overdue", [("overdue", event)], True)
    assert (cli(*call).code, webhook.events.empty()) == (0, True)


def test_a_hook_that_fails_is_named_without_its_secret_and_hides_no_damage(local, folder, webhook):
    local.put("a", b"x")
    flip(folder, "a")
    webhook.status = 500
    failing = shlex.join([sys.executable, "-S", "-c", "raise SystemExit(7)"])
    ran = cli("watch", folder, "--once", "--webhook", webhook.url, "--command", failing)
    assert (ran.code, "answered 500" in ran.err, "ended with 7" in ran.err, "secret" in ran.err) == (1, 1, 1, 0)


def test_it_adopts_what_is_new_and_blesses_no_change(local, folder):
    host(folder).write("old", data(BLOCK))
    assert cli("watch", folder, "--once", "--adopt", "--json").json["objects"] == 1
    host(folder).write("old", b"replaced")
    host(folder).write("new", b"new")
    for _ in range(2):
        report = cli("watch", folder, "--once", "--adopt", "--json").json
        assert (report["objects"], [(f["key"], f["status"]) for f in report["findings"]]) == (2, [("old", "changed")])


def run_for(monkeypatch, *steps):
    """Makes `watch` do one step in place of each pause, and stop at the next. Gives when each would have ended."""
    pauses = []
    left = list(steps)

    def pause(moment, period):
        pauses.append(moment)
        if not left:
            raise KeyboardInterrupt
        left.pop(0)()

    monkeypatch.setattr(loop, "_sleep_until", pause)
    return pauses


def verdicts(ran):
    return [(report["vault"], report["verdict"]) for report in map(json.loads, ran.out.splitlines())]


def test_an_outage_is_retried_early_and_keeps_no_other_vault_waiting(local, folder, s3_server, bucket, monkeypatch):
    monkeypatch.setattr("pdpstore_adapters.bucket.client.time.sleep", lambda seconds: None)
    local.put("a", b"x")
    with proxy_for(s3_server.endpoint) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        pdpstore.init(far := f"s3://{bucket}", block_size=BLOCK).put("a", b"x")
        proxy.spoil("GET", error(503, "SlowDown"))
        pauses = run_for(monkeypatch, lambda: None, proxy.reset)
        ran = cli("watch", far, folder, "--every", "8h", "--json")
    assert verdicts(ran) == [(far, "inconclusive"), (folder, "intact"), (far, "inconclusive"), (far, "intact")]
    assert (ran.code, [round((moment - pauses[0]) / 3600) for moment in pauses]) == (130, [0, 1, 7])


def test_under_a_grant_it_outlives_the_file_and_keeps_its_findings(local, folder, tmp_path, monkeypatch):
    local.put("a", data(2 * BLOCK))
    monkeypatch.setenv("PDPSTORE_HOME", (owner := os.environ["PDPSTORE_HOME"]) + "-auditor")
    identity = pdpstore.identity()
    grant = tmp_path / "grant"
    with monkeypatch.context() as as_owner:
        as_owner.setenv("PDPSTORE_HOME", owner)
        assert cli("grant", folder, identity, "--out", grant).code == 0
    text = grant.read_text()
    with serving(folder) as url:
        call = ["watch", "--grant", grant, "--prover", url, "--json"]
        assert cli(*call, "--adopt").code == 2
        renew = [lambda: grant.write_text(text, "utf-16", newline="\r\n"), lambda: flip(folder, "a")]
        run_for(monkeypatch, lambda: flip(folder, "a"), grant.unlink, *renew)
        ran = cli(*call)
    assert [verdict for _, verdict in verdicts(ran)] == ["intact", "damaged", "damaged", "damaged", "intact"]
    assert "cannot read" in ran.out.splitlines()[2].lower()
    page = cli("report", "--grant", grant, "--out", tmp_path / "page.html", "--json").json
    assert [(vault["verdict"], vault["audits"]) for vault in page["vaults"]] == [("intact", 5)]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (["--every", "6"], "length of time"),
        (["--overdue", "1h"], "longer than --every"),
        (["--webhook", "example"], "https://"),
        (["--command", "no-such-program"], "no program"),
        (["--command", shlex.join([sys.executable]) + " | mail"], "without a shell"),
        (["--metrics", "9464x"], "not an address"),
        (["--metrics", "9464", "--once"], "--metrics-file"),
        (["--metrics-file", "no/such/folder"], "cannot write"),
        (["./vault"], "watch it once"),
    ],
)
def test_a_mistake_stops_it_before_the_first_round(local, folder, monkeypatch, wrong, cause):
    monkeypatch.chdir(Path(folder).parent)
    run_for(monkeypatch)
    ran = cli("watch", folder, *wrong)
    assert (ran.code, cause in ran.err, history(folder)) == (2, True, []), ran.err


class Listener:
    def __init__(self):
        self.heard = []
        self.down = False

    def send(self, event):
        if self.down:
            raise Unavailable("down")
        self.heard.append((event["event"], event["findings"]))


def report(verdict, confidence=0.99, **statuses):
    found = [Finding(key, status, [], "") for key, status in statuses.items()]
    return Report(vault="v", verdict=verdict, confidence=confidence, head="1:00", findings=found)


@pytest.fixture
def watching(monkeypatch):
    """A watch that began at time 0, with 100 seconds' patience."""
    monkeypatch.setattr("time.time", lambda: 0.0)
    listener = Listener()
    return Watch([Watched("v", "id", since=0)], 100, [listener], lambda text: None), listener


def test_damage_is_told_once_and_again_when_there_is_more_or_it_comes_back(watching):
    watch, listener = watching
    one = report("damaged", a="corrupt")
    two = report("damaged", a="corrupt", b="missing")
    for now, result in enumerate([one, one, two, one, report("intact"), one]):
        watch.take(0, result, now)
        watch.tick(now)
    assert listener.heard == [("damage", 1), ("damage", 2), ("all-clear", 0), ("damage", 1)]


def test_an_event_waits_for_its_hook_to_come_back(watching):
    watch, listener = watching
    listener.down = True
    watch.take(0, report("damaged", a="corrupt"), 0)
    for now in range(10):
        watch.tick(now)
    listener.down = False
    for now in range(10, 50):
        watch.tick(now)
    assert (listener.heard, watch.hook_failures, watch.undelivered) == ([("damage", 1)], 3, 0)


def test_an_audit_that_hangs_is_overdue_and_said_to_be_so_once_in_each_span(watching):
    watch, listener = watching
    for now in range(0, 290, 10):
        watch.tick(now)
    assert listener.heard == [("overdue", 0)] * 2


@pytest.mark.parametrize(
    ("result", "overdue"),
    [
        (report("intact"), False),
        (report("damaged", a="missing"), False),
        (report("inconclusive", a="archived", b="expired"), False),
        (report("inconclusive", 0, a="archived"), True),
        (report("inconclusive", 0.3), True),
        (report("inconclusive", sweep="unreachable"), True),
        (report("damaged", 0, a="corrupt", b="denied"), True),
    ],
)
def test_only_an_audit_that_did_its_work_puts_off_the_alarm(watching, result, overdue):
    watch, _ = watching
    watch.take(0, result, 90)
    assert watch.is_overdue(watch.vaults[0], 101) == overdue


@contextmanager
def process(*arguments):
    command = [sys.executable, "-m", "pdpstore", "watch", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as running:
        guard = threading.Timer(PATIENCE, running.kill)
        guard.start()
        try:
            yield running
        finally:
            guard.cancel()
            running.kill()


def next_report(running, wanted):
    return next(report for report in map(json.loads, running.stdout) if wanted(report))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it is ended with a signal")
def test_a_real_watch_adopts_survives_an_outage_and_tells_of_both(s3_server, bucket, webhook, tmp_path, monkeypatch):
    place = f"s3://{bucket}"
    log = tmp_path / "told"

    def next_event(kind):
        return next(e for e in iter(lambda: webhook.events.get(timeout=PATIENCE), None) if e["event"] == kind)

    with proxy_for(s3_server.endpoint) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        pdpstore.init(place, block_size=BLOCK).put("first", data(2 * BLOCK))
        hooks = ["--webhook", webhook.url, "--command", appending_to(log), "--metrics", "127.0.0.1:0"]
        with process(place, "--every", "1s", "--overdue", "3s", "--adopt", "--json", *hooks) as running:
            url = running.stderr.readline().split()[-1]
            assert next_report(running, bool)["verdict"] == "intact"
            host(place).write("second", b"from another tool")
            assert next_report(running, lambda report: report["objects"] == 2)["verdict"] == "intact"

            proxy.spoil("GET", error(403, "AccessDenied"))
            next_report(running, lambda report: report["verdict"] == "inconclusive")
            while not samples(httpx.get(url).text, place)["audit_overdue"]:
                next_report(running, bool)
            assert next_event("overdue")["vault"] == place
            proxy.reset()
            next_report(running, lambda report: report["verdict"] == "intact")

            host(place).delete("second")
            assert [(f["key"], f["status"]) for f in next_event("damage")["report"]["findings"]] == [
                ("second", "missing")
            ]
            while "damage" not in log.read_text():
                next_report(running, bool)
            values = samples(httpx.get(url).text, place)
            running.terminate()
            assert (running.wait(), "Traceback" in running.stderr.read()) == (0, False)
        assert {audit.verdict for audit in history(place)} == {"intact", "inconclusive", "damaged"}
    assert (values["findings missing"], values["adopted_objects_total"], values["hook_failures_total"]) == (1, 1, 0)
    assert {kind for kind, _ in told(log)} == {"overdue", "all-clear", "damage"}


def test_one_vaults_error_earns_no_other_vault_a_second_sample(local, folder, tmp_path, monkeypatch):
    local.put("a", b"a")
    pdpstore.init(tmp_path / "other").put("b", b"b")
    challenged = []
    answer = Prover.answer

    def failing_for_one(prover, challenge):
        challenged.append(prover.handle.place)
        if prover.handle.place != folder:
            raise pdpstore.UsageError("a newer format")
        return answer(prover, challenge)

    monkeypatch.setattr(Prover, "answer", failing_for_one)
    ran = cli("watch", folder, tmp_path / "other", "--once")
    assert (ran.code, challenged.count(folder), "newer format" in ran.out + ran.err) == (3, 1, True)
