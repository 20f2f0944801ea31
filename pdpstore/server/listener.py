"""Running an ASGI application on uvicorn: TLS, any free port, a bound on idle connections, and a clean end."""

import asyncio
import os
import signal
import socket
import ssl
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from pdpstore.errors import UsageError

IDLE_SECONDS = 20.0
"""How long a connection may take over a request's headers, or over the last of a reply."""
MAX_CONNECTIONS = 512
SHUTDOWN_SECONDS = 20


class _Connection(H11Protocol):
    """uvicorn alone would wait for ever on headers that never end, and on a peer that never reads."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._start_waiting()
        if len(self.connections) > MAX_CONNECTIONS:
            waiting = (c for c in self.connections if isinstance(c, _Connection) and c._is_idle())
            min(waiting, key=lambda connection: connection._timer.when())._drop()

    def on_response_complete(self) -> None:
        self._timer.cancel()
        self._start_waiting()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def _start_waiting(self) -> None:
        self._timer = self.loop.call_later(IDLE_SECONDS, self._time_up)

    def _is_idle(self) -> bool:
        return self.cycle is None or self.cycle.response_complete

    def _time_up(self) -> None:
        if self._is_idle() or self.transport.is_closing():
            self._drop()
        else:
            self._start_waiting()

    def _drop(self) -> None:
        self.connections.discard(self)
        self.transport.abort()


class Listener:
    """Bound, and taking connections, as soon as it is made: `url` can be printed before `run`."""

    def __init__(
        self, app: ASGIApp, host: str, port: int, tls_cert: Path | None = None, tls_key: Path | None = None
    ) -> None:
        _check_tls(tls_cert, tls_key)
        config = uvicorn.Config(
            app,
            http=_Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_graceful_shutdown=SHUTDOWN_SECONDS,
            ssl_certfile=tls_cert,
            ssl_keyfile=tls_key,
        )
        self._server = uvicorn.Server(config)
        self._socket = _bound(host, port)
        name = f"[{host}]" if ":" in host else host
        self.url = f"{'https' if tls_cert else 'http'}://{name}:{self._socket.getsockname()[1]}"

    def run(self) -> None:
        """Until SIGTERM, which returns, or Ctrl-C, which raises. Either lets the requests at work finish first."""
        _allow_more_files()
        before = signal.signal(signal.SIGTERM, lambda *_: self._stop())
        try:
            self._server.run([self._socket])
        finally:
            signal.signal(signal.SIGTERM, before)

    @contextmanager
    def in_background(self) -> Iterator[str]:
        """Serve on a thread while the block runs. Gives the address."""
        thread = threading.Thread(target=self._server.run, args=([self._socket],), daemon=True)
        thread.start()
        try:
            yield self.url
        finally:
            while thread.is_alive() and not self._server.started:
                thread.join(0.01)
            self._stop()
            thread.join()

    def _stop(self) -> None:
        self._server.should_exit = True


def _bound(host: str, port: int) -> socket.socket:
    if not host or not 0 <= port < 65_536:
        raise UsageError("give a host, such as 127.0.0.1, and a port from 0 (any free one) to 65535")
    try:
        listening = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError, ValueError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "no such host"
        raise UsageError(f"cannot listen on {host} port {port}: {cause}; choose another --host or --port") from None
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # asyncio does it only for its own sockets
    return listening


def _check_tls(cert: Path | None, key: Path | None) -> None:
    if key and not cert:
        raise UsageError("--tls-key needs --tls-cert")
    try:
        if cert:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError as error:
        raise UsageError(
            f"cannot use {cert} and {key or cert} for TLS ({error.strerror}): "
            "give a certificate chain and its unencrypted key, both in PEM form"
        ) from None


def _allow_more_files() -> None:
    """The usual 1,024 are too few for every connection, with those to the stores beside them."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 10_240)), hard))
