"""The endpoint as an ASGI application. It holds no secret, and nothing that two copies would have to share."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import get_args

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import BaseRoute
from starlette.routing import Route as Path

from pdpstore.audit.messages import Channel, Route
from pdpstore.audit.third_party.envelopes import SignedRequest
from pdpstore.errors import Error, StatusError
from pdpstore.server import openapi, served
from pdpstore.server.gate import Gate
from pdpstore.server.limits import Limits
from pdpstore.server.metrics import Metrics
from pdpstore.server.peers import SiteRoutes, organizing
from pdpstore.server.replies import StoreFailure, Worked, refusal
from pdpstore.vault.handle import Handle
from pdpstore.vault.places import Connection, Place

ProverFactory = Callable[[Handle, SignedRequest], Channel]
"""Called for each request, once it has passed every check."""


def create_app(
    vaults: Iterable[Place | Handle],
    *,
    limits: Limits | None = None,
    peers: Sequence[str] = (),
    ca_file: str | None = None,
    prover: ProverFactory | None = None,
    routes: Sequence[BaseRoute] = (),
) -> Starlette:
    """Serve these vaults. `peers` are the endpoints of their other sites, where any are spread.

    Further `routes` find the `Gate` at `request.app.state.gate`.
    """
    handles = [vault if isinstance(vault, Handle) else served.open_vault(vault, Connection()) for vault in vaults]
    gate, prover = Gate(handles, limits or Limits()), prover or organizing(peers, ca_file)
    metrics, description = Metrics(lambda: gate.limiter.working), openapi.description()
    own = [
        *(
            Path(f"/v1/{name}", _Exchange(name, gate, prover, metrics).ask, methods=["POST"])
            for name in get_args(Route)
        ),
        Path("/v1/openapi.json", lambda request: JSONResponse(description)),
        Path("/health", _health),
        Path("/metrics", lambda request: metrics.response()),
    ]
    app = Starlette(routes=[*own, *routes, *SiteRoutes().routes()])
    app.router.redirect_slashes = False
    app.state.gate = gate
    return app


async def _health(request: Request) -> Response:
    """It asks no store: one vault's trouble must not take a copy out of its balancer, nor show to strangers."""
    return JSONResponse({"status": "ok"})


class _Exchange:
    def __init__(self, route: Route, gate: Gate, prover: ProverFactory, metrics: Metrics) -> None:
        self._route, self._gate, self._prover, self._metrics = route, gate, prover, metrics

    async def ask(self, request: Request) -> Response:
        started = time.monotonic()
        try:
            signed = await self._gate.receive(request, self._route)
        except Error as error:
            response = refusal(error)
            self._metrics.count(self._route, response.status_code)
            return response

        def done(code: int) -> None:
            self._metrics.count(self._route, code, time.monotonic() - started)
            self._gate.limiter.leave(signed.call)

        return Worked(lambda: self._answer(signed), done)

    def _answer(self, signed: SignedRequest) -> bytes:
        handle = self._gate.vault_for(signed)
        try:
            return self._prover(handle, signed).exchange(self._route, signed.body)
        except StatusError as error:
            raise StoreFailure(error.status, f"{handle.place}: {error}") from None
