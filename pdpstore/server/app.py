"""The endpoint as an ASGI application. It holds no secret, and nothing that two copies would have to share."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import get_args

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route as Path

from pdpstore.errors import Error, StatusError
from pdpstore.protocol.messages import Channel, Route
from pdpstore.remote.envelopes import SignedRequest
from pdpstore.server import access_log, openapi, served_vaults
from pdpstore.server.admission import Gate
from pdpstore.server.http_io import StoreFailure, Worked, refusal
from pdpstore.server.limits import PROOFS_AT_ONCE, Limits
from pdpstore.server.metrics import Metrics
from pdpstore.server.site_routes import SiteRoutes, organizing
from pdpstore.vault.connection import Connection, Place
from pdpstore.vault.handle import Handle

ProverFactory = Callable[[Handle, SignedRequest], Channel]
"""Called for each request, once it has passed every check."""


def create_app(
    vaults: Iterable[Place | Handle],
    *,
    limits: Limits | None = None,
    peers: Sequence[str] = (),
    ca_file: str | None = None,
    prover: ProverFactory | None = None,
) -> Starlette:
    """Serve these vaults. `peers` are the endpoints of their other sites, where any are spread."""
    handles = [
        vault if isinstance(vault, Handle) else served_vaults.open_vault(vault, Connection()) for vault in vaults
    ]
    gate = Gate(handles, limits or Limits())
    prover = prover or organizing(peers, ca_file)
    metrics = Metrics(lambda: gate.limiter.working)
    description = openapi.description()
    sites = SiteRoutes()
    turns = {handle.vault: threading.Semaphore(PROOFS_AT_ONCE) for handle in handles}

    def prove(route: Route, handle: Handle, request: SignedRequest) -> bytes:
        with turns[handle.vault] if route == "challenge" else nullcontext():
            return prover(handle, request).exchange(route, request.body)

    exchanges = [
        *(_Exchange(route, route, partial(prove, route), gate, metrics) for route in get_args(Route)),
        _Exchange("site/join", "challenge", sites.join, gate, metrics),
        _Exchange("site/sweep", "sweep", sites.sweep, gate, metrics),
    ]
    app = Starlette(
        routes=[
            *(Path(f"/v1/{exchange.name}", exchange.ask, methods=["POST"]) for exchange in exchanges),
            *sites.rounds(),
            Path("/v1/openapi.json", lambda request: JSONResponse(description)),
            Path("/health", _health),
            Path("/metrics", lambda request: metrics.response()),
        ]
    )
    app.router.redirect_slashes = False
    return app


async def _health(request: Request) -> Response:
    """It asks no store: one vault's trouble must not take a copy out of its balancer, nor show to strangers."""
    return JSONResponse({"status": "ok"})


@dataclass(frozen=True)
class _Exchange:
    name: str
    route: Route
    """What the auditor signed for. Under another name, it is a request that a site passes on."""
    work: Callable[[Handle, SignedRequest], bytes]
    gate: Gate
    metrics: Metrics

    async def ask(self, request: Request) -> Response:
        started = time.monotonic()
        try:
            signed = await self.gate.receive(request, self.route, forwarded=self.name != self.route)
        except Error as error:
            response = refusal(error)
            self.metrics.count(self.name, response.status_code)
            access_log.note(self.name, response.status_code, getattr(request.state, "call", None))
            return response

        def done(code: int) -> None:
            self.metrics.count(self.name, code, time.monotonic() - started)
            access_log.note(self.name, code, signed.call)
            self.gate.limiter.leave(signed.call)

        return Worked(lambda: self._answer(signed), done)

    def _answer(self, signed: SignedRequest) -> bytes:
        handle = self.gate.vault_for(signed)
        try:
            return signed.sealed(self.work(handle, signed))
        except StatusError as error:
            raise StoreFailure(error.status, f"{handle.place}: {error}") from None
