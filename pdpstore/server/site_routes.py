"""How the provers of a spread vault reach each other: the routes that a site serves, and the organizer's calls."""

import secrets
import threading
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from pdpstore.errors import Denied, Error, RecordsDamaged, StatusError, Unavailable, UsageError
from pdpstore.protocol.messages import Challenge, Channel
from pdpstore.protocol.sweeps import SweepRequest, Swept
from pdpstore.records.codec import Fields, Id, from_file, to_file
from pdpstore.records.signing_key import SigningKey
from pdpstore.remote.channel import ALLOWANCES
from pdpstore.remote.envelopes import FORWARDING_HEADER, HEADER, Forwarding, ReplyKey, SignedRequest
from pdpstore.server.http_io import Busy, StoreFailure, Worked, read_body, refusal
from pdpstore.sites.joint_proof import Agreed, Joined, Part, Parts
from pdpstore.sites.organizer import Organizer
from pdpstore.sites.site_prover import SiteProver
from pdpstore.util import http_client
from pdpstore.vault.handle import Handle

PROOF_SECONDS = 1200
MAX_OPEN_PROOFS = 32
_TOKEN = "Pdpstore-Proof"
_ROUND_BYTES = 4 << 20

T = TypeVar("T")


class Admission(Fields, frozen=True):
    """A site's answer to an organizer that asks it to join a proof."""

    token: Id
    """Names this proof in the rounds that follow."""
    joined: Joined


class Round(Fields, frozen=True):
    """The messages of one round of a joint proof."""

    parts: Parts


def _parsed(data: bytes, kind: type[T], fault: type[Error]) -> T:
    try:
        return from_file(data, kind, "a message between sites")
    except RecordsDamaged as error:
        raise fault(str(error)) from None


@dataclass
class _Open:
    part: Part
    holder: Hashable
    expires: float
    lock: threading.Lock = field(default_factory=threading.Lock)


class SiteRoutes:
    """A site answers only what an auditor signed under a grant and another site passed on."""

    def __init__(self) -> None:
        self._open: dict[str, _Open] = {}
        self._lock = threading.Lock()

    def rounds(self) -> list[Route]:
        names = ("first", "second", "third")
        return [Route(f"/v1/site/{name}", self._round(name), methods=["POST"]) for name in names]

    def join(self, handle: Handle, signed: SignedRequest) -> bytes:
        prover = SiteProver(handle)
        holder = signed.call.holder
        part = Part(prover, prover.parse(signed.body, Challenge))
        token = secrets.token_bytes(16)
        now = time.monotonic()
        with self._lock:
            self._open = {name: held for name, held in self._open.items() if held.expires > now}
            if len(self._open) >= MAX_OPEN_PROOFS:
                self._make_room()
            self._open[token.hex()] = _Open(part, holder, now + PROOF_SECONDS)
        return to_file(Admission(token, part.joined))

    def _make_room(self) -> None:
        """Proofs are abandoned whenever a site is down, so the grant that has the most loses its oldest."""
        ((heaviest, _),) = Counter(held.holder for held in self._open.values()).most_common(1)
        del self._open[next(name for name, held in self._open.items() if held.holder == heaviest)]

    def sweep(self, handle: Handle, signed: SignedRequest) -> bytes:
        prover = SiteProver(handle)
        return to_file(prover.sweep_here(prover.parse(signed.body, SweepRequest)))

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
            return Worked(lambda: self._play(token, held, name, body))

        return answer

    def _play(self, token: str, held: _Open, name: str, body: bytes) -> bytes:
        if not held.lock.acquire(blocking=False):
            raise Busy("a round of this proof is under way")
        try:
            if name == "first":
                return to_file(Round(held.part.first(_parsed(body, Agreed, UsageError))))
            totals = _parsed(body, Round, UsageError).parts
            return to_file(Round(held.part.second(totals) if name == "second" else held.part.third(totals)))
        except StatusError as error:
            raise StoreFailure(error.status, str(error)) from None
        finally:
            held.lock.release()
            if name == "third":
                with self._lock:
                    self._open.pop(token, None)


@dataclass(frozen=True)
class RemoteSite:
    """Another site, for the length of one auditor's request, which is passed on whole."""

    peer: http_client.Peer
    request: SignedRequest
    own_key: Callable[[], SigningKey]

    def _forward(self, name: str, seconds: float, kind: type[T]) -> T:
        key = ReplyKey()
        forwarding = Forwarding.signed(self.own_key(), self.request.call, key.public)
        header = {HEADER: self.request.envelope.to_header(), FORWARDING_HEADER: forwarding.to_header()}
        reply = self.peer.post(
            f"/v1/site/{name}", self.request.body, limit=32 << 20, seconds=seconds, headers=lambda: header
        )
        return _parsed(key.open(reply), kind, Unavailable)

    def join(self, challenge: Challenge) -> "RemoteRounds":
        admission = self._forward("join", ALLOWANCES["challenge"].seconds / 2, Admission)
        return RemoteRounds(self.peer, admission.token, admission.joined)

    def sweep(self, request: SweepRequest) -> Swept:
        return self._forward("sweep", ALLOWANCES["sweep"].seconds, Swept)


@dataclass(frozen=True)
class RemoteRounds:
    """Another site's part in a joint proof, reached over HTTP."""

    peer: http_client.Peer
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
    reached = [http_client.Peer(url, ca_file) for url in peers]

    def organizer(handle: Handle, request: SignedRequest) -> Organizer:
        made = Organizer(handle, [], request.call.by_owner)
        made.sites += [RemoteSite(peer, request, made.site_key) for peer in reached]
        return made

    return organizer
