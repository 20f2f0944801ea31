"""How the provers of a spread vault reach each other: the routes that a site serves, and the organizer's calls."""

import secrets
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from pdpstore import transport
from pdpstore.audit.messages import Challenge, Channel, SweepRequest, Swept
from pdpstore.audit.multisite.joint import Agreed, Joined, Part, Parts
from pdpstore.audit.multisite.organizer import Organizer
from pdpstore.audit.prover import Prover
from pdpstore.audit.third_party.envelopes import HEADER, MAX_REQUEST_BYTES, Envelope, SignedRequest
from pdpstore.audit.third_party.remote import ALLOWANCES
from pdpstore.errors import Denied, Error, RecordsDamaged, StatusError, Unavailable, UsageError
from pdpstore.records.codec import Fields, Id, from_file, to_file
from pdpstore.server.gate import Gate
from pdpstore.server.replies import Busy, StoreFailure, Worked, read_body, refusal
from pdpstore.vault.handle import Handle

PROOF_SECONDS = 1200
MAX_OPEN_PROOFS = 16
_TOKEN = "Pdpstore-Proof"
_ROUND_BYTES = 4 << 20

T = TypeVar("T")


class Admission(Fields, frozen=True):
    token: Id
    """Names this proof in the rounds that follow."""
    joined: Joined


class Round(Fields, frozen=True):
    parts: Parts


def _parsed(data: bytes, kind: type[T], fault: type[Error]) -> T:
    try:
        return from_file(data, kind, "a message between sites")
    except RecordsDamaged as error:
        raise fault(str(error)) from None


@dataclass
class _Open:
    part: Part
    auditor: bytes
    expires: float
    lock: threading.Lock = field(default_factory=threading.Lock)


class SiteRoutes:
    """A site answers only what an auditor signed under a grant, and checks that itself."""

    def __init__(self) -> None:
        self._open: dict[str, _Open] = {}
        self._lock = threading.Lock()

    def routes(self) -> list[Route]:
        forwarded = {"join": ("challenge", self._join), "sweep": ("sweep", self._sweep)}
        served = {name: self._forwarded(*how) for name, how in forwarded.items()}
        served |= {name: self._round(name) for name in ("first", "second", "third")}
        return [Route(f"/v1/site/{name}", answer, methods=["POST"]) for name, answer in served.items()]

    def _forwarded(
        self, route: str, work: Callable[[Prover, SignedRequest], object]
    ) -> Callable[[Request], Awaitable[Response]]:
        async def answer(request: Request) -> Response:
            gate: Gate = request.app.state.gate
            try:
                envelope = Envelope.from_header(request.headers.get(HEADER, ""))
                if envelope.call.route != route:
                    raise Denied("the request was signed for another route")
                # An organizer asks again while a head is on its way here. A joint proof shows nothing twice either.
                gate.enter(envelope, b"site" + secrets.token_bytes(8))
            except Error as error:
                return refusal(error)
            try:
                signed = SignedRequest(envelope, await read_body(request, MAX_REQUEST_BYTES))
            except BaseException as error:
                gate.limiter.leave(envelope.call)
                if isinstance(error, Error):
                    return refusal(error)
                raise
            return Worked(
                lambda: _quietly(lambda: work(Prover(gate.vault_for(signed)), signed)),
                lambda code: gate.limiter.leave(envelope.call),
            )

        return answer

    def _join(self, prover: Prover, signed: SignedRequest) -> Admission:
        part, token, now = Part(prover, prover.parse(signed.body, Challenge)), secrets.token_bytes(16), time.monotonic()
        with self._lock:
            self._open = {name: held for name, held in self._open.items() if held.expires > now}
            own = [name for name, held in self._open.items() if held.auditor == signed.call.auditor]
            if len(self._open) >= MAX_OPEN_PROOFS and not own:
                raise Busy(f"this site takes part in at most {MAX_OPEN_PROOFS} proofs at once")
            if len(own) >= MAX_OPEN_PROOFS // 2 or len(self._open) >= MAX_OPEN_PROOFS:
                del self._open[own[0]]  # abandoned proofs cost only their own auditor
            self._open[token.hex()] = _Open(part, signed.call.auditor, now + PROOF_SECONDS)
        return Admission(token, part.joined)

    def _sweep(self, prover: Prover, signed: SignedRequest) -> Swept:
        return prover.sweep_here(prover.parse(signed.body, SweepRequest))

    def _round(self, name: str) -> Callable[[Request], Awaitable[Response]]:
        async def answer(request: Request) -> Response:
            token = request.headers.get(_TOKEN, "")
            held = self._open.get(token)
            try:
                if held is None or held.expires < time.monotonic():
                    raise Denied("no such proof is under way at this site")
                body = await read_body(request, _ROUND_BYTES)
            except Error as error:
                return refusal(error)
            return Worked(lambda: _quietly(lambda: self._play(token, held, name, body)))

        return answer

    def _play(self, token: str, held: _Open, name: str, body: bytes) -> Round:
        if not held.lock.acquire(blocking=False):
            raise Busy("a round of this proof is under way")
        try:
            if name == "first":
                return Round(held.part.first(_parsed(body, Agreed, UsageError)))
            totals = _parsed(body, Round, UsageError).parts
            return Round(held.part.second(totals) if name == "second" else held.part.third(totals))
        finally:
            held.lock.release()
            if name == "third":
                with self._lock:
                    self._open.pop(token, None)


def _quietly(work: Callable[[], object]) -> bytes:
    try:
        return to_file(work())
    except StatusError as error:
        raise StoreFailure(error.status, str(error)) from None


@dataclass(frozen=True)
class RemoteSite:
    """Another site, for the length of one auditor's request, which is passed on whole."""

    peer: transport.Peer
    request: SignedRequest

    def _forward(self, name: str, seconds: float, kind: type[T]) -> T:
        header = {HEADER: self.request.envelope.to_header()}
        reply = self.peer.post(
            f"/v1/site/{name}", self.request.body, limit=32 << 20, seconds=seconds, headers=lambda: header
        )
        return _parsed(reply, kind, Unavailable)

    def join(self, challenge: Challenge) -> "RemoteRounds":
        admission = self._forward("join", ALLOWANCES["challenge"].seconds / 2, Admission)
        return RemoteRounds(self.peer, admission.token, admission.joined)

    def sweep(self, request: SweepRequest) -> Swept:
        return self._forward("sweep", ALLOWANCES["sweep"].seconds, Swept)


@dataclass(frozen=True)
class RemoteRounds:
    peer: transport.Peer
    token: bytes
    joined: Joined

    def _ask(self, name: str, message: object) -> Parts:
        header = {_TOKEN: self.token.hex()}
        reply = self.peer.post(
            f"/v1/site/{name}", to_file(message), limit=_ROUND_BYTES, seconds=PROOF_SECONDS / 2, headers=lambda: header
        )
        return _parsed(reply, Round, Unavailable).parts

    def first(self, agreed: Agreed) -> Parts:
        return self._ask("first", agreed)

    def second(self, totals: Parts) -> Parts:
        return self._ask("second", Round(totals))

    def third(self, totals: Parts) -> Parts:
        return self._ask("third", Round(totals))


def organizing(peers: Sequence[str], ca_file: str | None = None) -> Callable[[Handle, SignedRequest], Channel]:
    """The prover for an endpoint whose spread vaults have their other sites at these addresses."""
    reached = [transport.Peer(url, ca_file) for url in peers]
    return lambda handle, request: Organizer(
        handle, [RemoteSite(peer, request) for peer in reached], request.call.by_owner
    )
