"""The auditor's connection to an endpoint."""

from dataclasses import dataclass
from typing import NamedTuple

from pdpstore.protocol.messages import OPTIONAL_ROUTES, UNSUPPORTED, Route
from pdpstore.remote import sweeping
from pdpstore.remote.envelopes import HEADER, Credentials, ReplyKey
from pdpstore.util.http_client import NoSuchRoute, Peer


class Allowance(NamedTuple):
    """The most bytes and seconds that one reply may take."""

    reply_bytes: int
    seconds: float


ALLOWANCES: dict[Route, Allowance] = {
    "open": Allowance(64 << 20, 300),
    "challenge": Allowance(32 << 20, 1200),
    "locate": Allowance(32 << 20, 300),
    "follow": Allowance(64 << 20, 300),
    "sweep": Allowance(32 << 20, 7200),
    "sweep-part": Allowance(32 << 20, 300),
    "check-log": Allowance(1 << 20, 300),
}


@dataclass(frozen=True)
class RemoteProver:
    """A `Channel` to an endpoint."""

    peer: Peer
    credentials: Credentials
    timeout: float | None = None
    """Seconds for each reply, in place of the route's own allowance."""
    remote = True

    def channel(self) -> "RemoteProver":
        """It remembers nothing, so one serves every audit."""
        return self

    def exchange(self, route: Route, request: bytes) -> bytes:
        if route == "sweep" and (joined := sweeping.in_parts(request, lambda part: self.exchange("sweep-part", part))):
            return joined
        try:
            return self._post(route, request)
        except NoSuchRoute:
            if route in OPTIONAL_ROUTES:
                return UNSUPPORTED
            raise

    def _post(self, route: Route, request: bytes) -> bytes:
        allowance = ALLOWANCES[route]
        key = ReplyKey()
        reply = self.peer.post(
            f"/v1/{route}",
            request,
            limit=allowance.reply_bytes,
            seconds=self.timeout or allowance.seconds,
            silence=self.timeout,
            headers=lambda: {HEADER: self.credentials.sign(route, request, key.public).to_header()},
        )
        return key.open(reply)
