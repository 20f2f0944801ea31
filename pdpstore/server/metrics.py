"""Prometheus metrics. Anyone may read them, so no label names a vault or an auditor."""

from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.exposition import choose_encoder
from starlette.responses import Response

_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000)


class Metrics:
    """An endpoint's Prometheus metrics."""

    def __init__(self, working: Callable[[], float]) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        Gauge("pdpstore_endpoint_working", "Requests at work.", registry=registry).set_function(working)
        self._requests = Counter(
            "pdpstore_endpoint_requests", "Requests, by their outcome.", ["route", "code"], registry=registry
        )
        self._seconds = Histogram(
            "pdpstore_endpoint_seconds",
            "Time taken by admitted requests.",
            ["route"],
            registry=registry,
            buckets=_SECONDS,
        )

    def count(self, route: str, code: int, seconds: float | None = None) -> None:
        self._requests.labels(route, code).inc()
        if seconds is not None:
            self._seconds.labels(route).observe(seconds)

    def response(self) -> Response:
        encode, media_type = choose_encoder("text/plain")
        return Response(encode(self._registry), media_type=media_type)
