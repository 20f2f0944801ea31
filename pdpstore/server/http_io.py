"""Reading bodies and sending replies so that no slow, cut or oversized connection holds more than its share."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

import msgspec
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from pdpstore.errors import Denied, Error, LimitError, StatusError, Unavailable, UsageError
from pdpstore.util.http_client import MEDIA_TYPE, Refusal
from pdpstore.util.text import printable

BODY_SECONDS = 30.0
SEND_SECONDS = 120.0
HEARTBEAT_SECONDS = 10.0
_CHUNK = 64 << 10

log = logging.getLogger("pdpstore.server")


class Busy(LimitError):
    """A limit of rate or concurrency: the same request may pass a moment later."""


class TooSlow(LimitError):
    """The body did not arrive in time."""


class StoreFailure(Error):
    """What a store said may name buckets, sites and accounts, so it goes to the log and only its status goes out."""

    def __init__(self, status: str, detail: str) -> None:
        super().__init__(_STORE_CAUSES.get(status, f"the vault is {status}") + "; the endpoint's log has the details")
        self.status = status
        self.detail = detail


_STORE_CAUSES = {
    "records-damaged": "the vault's records are gone or altered",
    "rolled-back": "the store shows an older or another history than was seen before",
    "contested": "a site is behind the others: `pdpstore sync` updates it",
    "denied": "the store, or another site, refuses the endpoint",
    "unreachable": "the store, or another site, gave the endpoint no usable answer",
}
_CODES = ((StoreFailure, 424), (Denied, 403), (Busy, 429), (TooSlow, 408), (LimitError, 413), (UsageError, 400))


def refusal(error: BaseException) -> Response:
    if isinstance(error, StoreFailure):
        log.warning("%s: %s", error.status, printable(error.detail))
    elif not isinstance(error, Error):
        log.error("a fault in pdpstore: please report it", exc_info=error)
        error = Unavailable("the endpoint failed; its log has the details")
    code = next((code for kind, code in _CODES if isinstance(error, kind)), 500)
    status = error.status if isinstance(error, StatusError | StoreFailure) else "busy" if code == 429 else "usage"
    body = msgspec.json.encode(Refusal(status, printable(str(error)[:500])))
    return Response(body, code, {"Retry-After": "1"} if code == 429 else None, "application/json")


async def read_body(request: Request, limit: int) -> bytes:
    too_large = LimitError(f"a request's body has at most {limit:,} bytes")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and (len(declared) > 18 or int(declared) > limit):
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                if len(body) + len(chunk) > limit:
                    raise too_large
                body += chunk
    except (TimeoutError, ClientDisconnect):
        raise TooSlow(f"a request's body must arrive whole within {BODY_SECONDS:.0f} seconds") from None
    return bytes(body)


class Worked(Response):
    """The bytes that `work` gives on a thread of its own, or the refusal for what it raises.

    `done` is told the HTTP status of the outcome, once both the work and the sending have ended.
    """

    def __init__(self, work: Callable[[], bytes], done: Callable[[int], None] = lambda code: None) -> None:
        super().__init__()
        self._work = work
        self._done = done

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        outcome: Future[Response] = Future()
        outcome.set_running_or_notify_cancel()
        try:
            # A daemon, so that a long sweep does not hold up a shutdown. A prover writes nothing.
            threading.Thread(target=self._run, args=(outcome,), name="pdpstore-request", daemon=True).start()
        except RuntimeError:
            outcome.set_result(refusal(Busy("the endpoint has no free thread")))
        try:
            with suppress(OSError, asyncio.CancelledError):  # the auditor left, or the server is going
                await _deliver(asyncio.wrap_future(outcome), send)
        finally:
            outcome.add_done_callback(lambda ended: self._done(ended.result().status_code))

    def _run(self, outcome: Future[Response]) -> None:
        try:
            outcome.set_result(Response(self._work(), media_type=MEDIA_TYPE))
        except BaseException as error:  # a panic in a curve library is no `Exception`
            outcome.set_result(refusal(error))


async def _deliver(outcome: asyncio.Future[Response], send: Send) -> None:
    async def finished() -> bool:
        return bool((await asyncio.wait([outcome], timeout=HEARTBEAT_SECONDS))[0])

    quick = await finished()
    code = outcome.result().status_code if quick else 200
    headers = outcome.result().raw_headers if quick else [(b"content-type", MEDIA_TYPE.encode()), _UNBUFFERED]
    await send({"type": "http.response.start", "status": code, "headers": [*headers, (b"cache-control", b"no-store")]})
    while not outcome.done():
        await send({"type": "http.response.body", "body": b" ", "more_body": True})
        await finished()
    body = outcome.result().body
    async with asyncio.timeout(SEND_SECONDS):
        for start in range(0, len(body), _CHUNK):
            await send({"type": "http.response.body", "body": body[start : start + _CHUNK], "more_body": True})
        await send({"type": "http.response.body", "body": b""})


_UNBUFFERED = (b"x-accel-buffering", b"no")
