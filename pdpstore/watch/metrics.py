"""A watch as Prometheus metrics. No object's key is ever a label."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import get_args

from prometheus_client import CollectorRegistry, Metric, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from pdpstore.audit.findings import ADVICE
from pdpstore.audit.report import Report
from pdpstore.errors import UsageError
from pdpstore.util.text import printable
from pdpstore.verifier.verdict import Verdict
from pdpstore.watch.state import Watch, Watched

_LABELS = ["vault", "id"]


def _covered_since(report: Report) -> float | None:
    since = report.coverage and report.coverage.covered_since
    return datetime.fromisoformat(since).timestamp() if since else None


_OF_REPORT: dict[str, tuple[str, Callable[[Report], float | None]]] = {
    "audit_confidence": ("The last audit's chance of detecting damage of the chosen rate.", lambda r: r.confidence),
    "audit_blocks_checked": ("Blocks in the last audit's sample.", lambda r: r.blocks_checked),
    "audit_duration_seconds": ("How long the last audit took.", lambda r: r.seconds),
    "objects": ("Tracked objects.", lambda r: r.objects if r.head else None),
    "blocks": ("Tracked blocks.", lambda r: r.blocks if r.head else None),
    "size_bytes": ("Tracked bytes.", lambda r: r.bytes if r.head else None),
    "untracked_objects": ("Objects that nobody has tagged.", lambda r: r.untracked if r.swept else None),
    "coverage_ratio": (
        "The share of the current coverage walk that is done.",
        lambda r: r.coverage.share if r.coverage else None,
    ),
    "covered_since_timestamp_seconds": ("All data written before this time has been checked since.", _covered_since),
}


class _Metrics(Collector):
    def __init__(self, watch: Watch) -> None:
        self._watch = watch

    def collect(self) -> Iterator[Metric]:
        watch = self._watch
        now = time.time()
        yield self._gauge("audit_overdue", "1 if no audit has succeeded in time.", lambda v: watch.is_overdue(v, now))
        yield self._gauge("last_audit_timestamp_seconds", "When the last audit ended.", lambda v: v.audited)
        yield self._gauge("last_success_timestamp_seconds", "When an audit last succeeded.", lambda v: v.succeeded)
        for name, (meaning, value) in _OF_REPORT.items():
            yield self._gauge(name, meaning, _of_last_report(value))
        yield from self._verdicts()
        yield self._counter("read_bytes", "Data read for audits.", "bytes_read")
        yield self._counter("adopted_objects", "Objects adopted.", "adopted")
        yield self._counter("adoption_failures", "Adoptions that ended in an error or found damage.", "not_adopted")
        yield CounterMetricFamily("pdpstore_hook_failures", "Deliveries of events that failed.", watch.hook_failures)

    def _verdicts(self) -> Iterator[Metric]:
        last = GaugeMetricFamily("pdpstore_audit_verdict", "1 for the last verdict.", labels=[*_LABELS, "verdict"])
        audits = CounterMetricFamily("pdpstore_audits", "Audits made.", labels=[*_LABELS, "verdict"])
        findings = GaugeMetricFamily("pdpstore_findings", "Open findings.", labels=[*_LABELS, "status"])
        for vault in self._watch.vaults:
            for verdict in get_args(Verdict):
                audits.add_metric([*_labels(vault), verdict], vault.totals[verdict])
            if report := vault.report:
                for verdict in get_args(Verdict):
                    last.add_metric([*_labels(vault), verdict], report.verdict == verdict)
                counts = Counter(finding.status for finding in report.findings)
                for status in ADVICE:
                    findings.add_metric([*_labels(vault), status], counts[status])
        yield from (last, audits, findings)

    def _gauge(self, name: str, meaning: str, value: Callable[[Watched], float | None]) -> Metric:
        family = GaugeMetricFamily(f"pdpstore_{name}", meaning, labels=_LABELS)
        for vault in self._watch.vaults:
            if (found := value(vault)) is not None:
                family.add_metric(_labels(vault), found)
        return family

    def _counter(self, name: str, meaning: str, total: str) -> Metric:
        family = CounterMetricFamily(f"pdpstore_{name}", meaning, labels=_LABELS)
        for vault in self._watch.vaults:
            family.add_metric(_labels(vault), vault.totals[total])
        return family


def _of_last_report(value: Callable[[Report], float | None]) -> Callable[[Watched], float | None]:
    return lambda vault: value(vault.report) if vault.report else None


def _labels(vault: Watched) -> list[str]:
    return [printable(vault.name), vault.id]


def registry_of(watch: Watch) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Metrics(watch))
    return registry


@contextmanager
def serving(registry: CollectorRegistry, address: str) -> Iterator[str]:
    """Answer scrapes at `[HOST:]PORT`, on loopback unless a host is given. Gives the URL."""
    host, _, port = address.strip().rpartition(":")
    host = host or "127.0.0.1"
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 65536):
        raise UsageError(f"{address!r} is not an address for the metrics: write 9464 or 0.0.0.0:9464")
    try:
        server, _ = start_http_server(int(port), host.strip("[]"), registry)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"cannot serve the metrics at {host}:{port}: {error}; choose another address") from None
    try:
        yield f"http://{host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
