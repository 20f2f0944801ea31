"""Who gets to which vault: the signed envelope, the limits, and what the vault's own log says of the grant."""

import time
from collections.abc import Iterable

from starlette.requests import Request

from pdpstore.audit.third_party.envelopes import HEADER, MAX_REQUEST_BYTES, Call, Envelope, SignedRequest, authenticate
from pdpstore.errors import Denied, IntegrityError, StatusError, UsageError
from pdpstore.records.roster import Roster
from pdpstore.records.stripes import is_spread
from pdpstore.server.limits import Limiter, Limits
from pdpstore.server.replies import StoreFailure, read_body
from pdpstore.vault.handle import Handle
from pdpstore.vault.log.view import View

_RELOAD_SECONDS = 60.0


def _not_here() -> Denied:
    """One answer for both, so that a withdrawn grant does not learn whether the vault is still served."""
    return Denied("the grant has been withdrawn, or this endpoint does not serve its vault: ask the vault's owner")


class _Served:
    """Follows one vault's log for its roster alone. Provers read everything afresh."""

    def __init__(self, handle: Handle) -> None:
        self.handle = handle.as_prover()
        self.roster: Roster | None = None
        """The last one seen, which still counts while the records cannot be read."""
        self._reload()

    def _reload(self) -> None:
        self._ledger, self._loaded = self.handle.fresh().ledger, time.monotonic()

    def view(self) -> View:
        if time.monotonic() - self._loaded > _RELOAD_SECONDS:
            self._reload()
        try:
            view = self._ledger.view()
        except IntegrityError:
            self._reload()  # the log may have been restored to another history
            view = self._ledger.view()
        self.roster = view.roster
        return view


class Gate:
    def __init__(self, handles: Iterable[Handle], limits: Limits) -> None:
        self.limiter = Limiter(limits)
        self._served: dict[bytes, _Served] = {}
        for handle in handles:
            first = self._served.setdefault(handle.vault, _Served(handle)).handle
            if first.store.address != handle.store.address:
                raise UsageError(f"{first.place} and {handle.place} hold the same vault: give each its own endpoint")

    async def receive(self, request: Request, route: str, forwarded: bool = False) -> SignedRequest:
        """An auditor's request, or one that another site passes on. Unless it raises, `limiter.leave` must follow."""
        envelope = Envelope.from_header(request.headers.get(HEADER, ""))
        if envelope.call.route != route:
            raise Denied("the request was signed for another route")
        self.enter(envelope, forwarded)
        try:
            return SignedRequest(envelope, await read_body(request, MAX_REQUEST_BYTES))
        except BaseException:
            self.limiter.leave(envelope.call)
            raise

    def enter(self, envelope: Envelope, forwarded: bool = False) -> None:
        """All that can be decided at once and before the body."""
        call, now = envelope.call, time.time()
        authenticate(envelope, now)
        served = self._served.get(call.vault)
        # A vault can be opened again, but a named grant's withdrawal is for good.
        if served is None or (call.grant and call.grant.terms.auditor and not _stands(call, served.roster)):
            raise _not_here()
        if forwarded and served.roster and not is_spread(served.roster):
            raise Denied("only the sites of a spread vault pass requests on")
        self.limiter.enter(call, now, forwarded)

    def vault_for(self, request: SignedRequest) -> Handle:
        """For a request that has entered. It asks the store for the head, so a withdrawal counts at once."""
        request.check_body()
        call, served = request.call, self._served[request.call.vault]
        try:
            view = served.view()
        except (StatusError, UsageError) as error:  # a bucket that is gone is a `UsageError`
            if not _stands(call, served.roster):
                raise _not_here() from None
            status = error.status if isinstance(error, StatusError) else "records-damaged"
            raise StoreFailure(status, f"{served.handle.place}: {error}") from None
        if not _stands(call, view.roster):
            if call.grant and view.number < call.grant.terms.head.number:
                raise StoreFailure("rolled-back", f"{served.handle.place}: the log ends before a grant's head")
            raise _not_here()
        return served.handle


def _stands(call: Call, roster: Roster | None) -> bool:
    return call.grant is None or roster is None or call.grant.stands_under(roster)
