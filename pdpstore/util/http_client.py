"""HTTP to a peer that may be hostile: replies are bounded in size and in time, and redirects are not followed.

A peer that needs long sends spaces, which keep the connection alive through balancers, and then its reply. So a
refusal, which is a JSON object, can come under status 200, and no reply begins with a space or a brace.
"""

import ipaddress
import random
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import msgspec

from pdpstore.errors import BY_STATUS, StatusError, Unavailable, UsageError
from pdpstore.util.text import printable

if TYPE_CHECKING:
    import httpx  # it is slow to load, so each function imports it when it is called

MEDIA_TYPE = "application/octet-stream"
CONNECT_SECONDS = 10.0
SILENCE_SECONDS = 60.0
BUSY_SECONDS = 120.0
"""How long a request is tried again while the peer says that it is busy."""
_ATTEMPTS = 3
_MAX_REFUSAL_BYTES = 4096
_MAX_CAUSE_LENGTH = 400


class Refusal(msgspec.Struct, frozen=True):
    """Why a request got no reply."""

    status: str
    """One of a report's statuses, or "usage", or "busy"."""
    error: str


class NoSuchRoute(Unavailable):
    """The peer answered 404, as one does for a route that its version lacks."""


class _Busy(Unavailable):
    """The peer asks for patience."""


class _Dropped(Unavailable):
    """Another attempt may reach another copy."""


def checked_url(text: str) -> str:
    import httpx

    try:
        url = httpx.URL(text.strip())
        if url.userinfo:
            raise UsageError("an endpoint's address takes no user name or password: requests are signed")
        url.raw_host.decode("ascii").encode("idna")
        if url.scheme in ("http", "https") and url.host and 0 <= (url.port or 0) < 65_536:
            return str(url.copy_with(query=None, fragment=None)).rstrip("/")
    except (httpx.InvalidURL, ValueError):
        pass
    raise UsageError(f"{text[:200]!r} is not an endpoint's address: write it as https://host:port")


class Peer:
    """Safe under threads. Each request has its own connection, so there is nothing to close."""

    def __init__(self, url: str, ca_file: str | None = None) -> None:
        import httpx

        self.url = checked_url(url)
        parsed = httpx.URL(self.url)
        self._tls = _tls_context(parsed.scheme == "https", ca_file)
        self._use_proxies = not is_loopback(parsed.host)

    def post(
        self,
        path: str,
        body: bytes,
        *,
        limit: int,
        seconds: float,
        silence: float | None = None,
        headers: Callable[[], Mapping[str, str]] = dict,
    ) -> bytes:
        """At most `limit` bytes within `seconds`, retries included, or a `StatusError`.

        A request may arrive more than once. `headers` is called for each attempt, so that each is signed afresh.
        A proxy that buffers swallows the peer's spaces, so the caller may allow a longer `silence`.
        """
        started = time.monotonic()
        drops = 0
        pause = 0.05
        while True:
            try:
                return self._attempt(path, body, headers(), limit, started + seconds - time.monotonic(), silence)
            except (_Busy, _Dropped) as error:
                drops += isinstance(error, _Dropped)
                pause = min(2 * pause, 2.0)
                if drops >= _ATTEMPTS or time.monotonic() + pause - started >= min(seconds, BUSY_SECONDS):
                    raise Unavailable(str(error)) from None
            time.sleep(random.uniform(pause / 2, pause))

    def _attempt(
        self, path: str, body: bytes, headers: Mapping[str, str], limit: int, seconds: float, silence: float | None
    ) -> bytes:
        import httpx

        late = Unavailable(f"{self.url} did not answer in time: try again, or allow longer with --timeout")
        seconds = min(max(seconds, 0.01), threading.TIMEOUT_MAX)
        timeout = httpx.Timeout(min(silence or SILENCE_SECONDS, 1e9), connect=min(CONNECT_SECONDS, seconds))
        headers = {"Content-Type": MEDIA_TYPE, "Accept-Encoding": "identity", **headers}
        with _Deadline(seconds) as deadline, self._client(timeout) as client:
            try:
                with client.stream(
                    "POST", self.url + path, content=body, headers=headers, extensions={"trace": deadline.trace}
                ) as response:
                    code = response.status_code
                    reply = _at_most(response.iter_raw(), limit if code == 200 else _MAX_REFUSAL_BYTES)
            except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
                if deadline.passed or isinstance(error, httpx.TimeoutException):
                    raise late from None
                raise _Dropped(f"no answer from {self.url}: {_quoted(str(error))}") from None
            if deadline.passed:
                raise late
        if code == 200 and reply is None:
            raise Unavailable(f"{self.url} sent more than the {limit:,} bytes that such a reply may have")
        if code != 200 or reply is None or reply.lstrip(b" ").startswith(b"{"):
            raise self._refused(code, reply or b"")
        return reply.lstrip(b" ")

    def _client(self, timeout: "httpx.Timeout") -> "httpx.Client":
        import httpx

        try:
            return httpx.Client(verify=self._tls, timeout=timeout, trust_env=self._use_proxies)
        except (ValueError, ImportError, httpx.InvalidURL):
            raise UsageError("the proxy that the environment names cannot be used: check HTTPS_PROXY") from None

    def _refused(self, code: int, reply: bytes) -> StatusError:
        """Never a `UsageError`: one peer's word must not end the audits of others."""
        try:
            refusal = msgspec.json.decode(reply[:_MAX_REFUSAL_BYTES], type=Refusal)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            kind = _Busy if code == 429 else _Dropped if code in (502, 503, 504) else Unavailable
            kind = NoSuchRoute if code == 404 else kind
            return kind(f"{self.url} answered with HTTP status {code}, and not as pdpstore does: check the address")
        known = _Busy if refusal.status == "busy" else BY_STATUS.get(refusal.status, Unavailable)
        return known(f"{self.url} says: {_quoted(refusal.error)}")


class _Deadline:
    """Cuts the connection when time is up. httpx times only single reads, which a trickle of bytes outlasts."""

    def __init__(self, seconds: float) -> None:
        self.passed = False
        self._socket: socket.socket | None = None
        self._timer = threading.Timer(seconds, self._cut)
        self._timer.daemon = True

    def __enter__(self) -> "_Deadline":
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        self._timer.join()
        if self._socket:
            self._socket.close()

    def trace(self, event: str, info: Mapping[str, Any]) -> None:
        if event.endswith(".connect_tcp.complete"):
            self._socket = info["return_value"].get_extra_info("socket").dup()  # TLS takes the original over
            if self.passed:
                self._cut()

    def _cut(self) -> None:
        self.passed = True
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)


def _at_most(chunks: Iterable[bytes], limit: int) -> bytes | None:
    received = bytearray()
    for chunk in chunks:
        if len(received) + len(chunk) > limit:
            return None
        received += chunk
    return bytes(received)


def _quoted(cause: str) -> str:
    return printable(cause[:_MAX_CAUSE_LENGTH]).rstrip(".")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@cache
def _tls_context(secure: bool, ca_file: str | None) -> ssl.SSLContext:
    import httpx

    if not secure:
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # unused, and spares loading every authority
    try:
        return ssl.create_default_context(cafile=ca_file) if ca_file else httpx.create_ssl_context()
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot load certificates in PEM form from {ca_file or 'SSL_CERT_FILE'}: {error}") from None
