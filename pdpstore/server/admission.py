"""Who gets to which vault: the signed envelope, the limits, and what the vault's own log says of the grant."""

import time
from collections.abc import Iterable

from starlette.requests import Request

from pdpstore.errors import Denied, IntegrityError, StatusError, UsageError
from pdpstore.log.view import View
from pdpstore.records.roster import Roster
from pdpstore.records.stripes import is_spread
from pdpstore.remote.envelopes import (
    FORWARDING_HEADER,
    HEADER,
    MAX_REQUEST_BYTES,
    Call,
    Envelope,
    Forwarding,
    SignedRequest,
    authenticate,
)
from pdpstore.remote.withdrawals import is_withdrawn, stands_under
from pdpstore.server.http_io import StoreFailure, read_body
from pdpstore.server.limits import Limiter, Limits
from pdpstore.sites.site_prover import SiteRole
from pdpstore.vault.handle import Handle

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
        self._log = self.handle.fresh().log
        self._loaded = time.monotonic()

    def view(self) -> View:
        if time.monotonic() - self._loaded > _RELOAD_SECONDS:
            self._reload()
        try:
            view = self._log.view()
        except IntegrityError:
            self._reload()  # the log may have been restored to another history
            view = self._log.view()
        self.roster = view.roster
        return view


class Gate:
    """Authenticates requests, applies the limits, and finds the vault that each is for."""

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
        now = time.time()
        call = envelope.call
        if call.route != route:
            raise Denied("the request was signed for another route")
        authenticate(envelope, now)
        request.state.call = call
        forwarding = Forwarding.from_header(request.headers.get(FORWARDING_HEADER, "")) if forwarded else None
        if forwarding:
            forwarding.verify(call)
        served = self._served.get(call.vault)
        if served is None or (call.grant and served.roster and is_withdrawn(call.grant, served.roster)):
            raise _not_here()
        self.limiter.enter(call, now, forwarded)
        try:
            return SignedRequest(envelope, await read_body(request, MAX_REQUEST_BYTES), forwarding)
        except BaseException:
            self.limiter.leave(call)
            raise

    def vault_for(self, request: SignedRequest) -> Handle:
        """For a request that was received. It asks the store for the head, so a withdrawal counts at once."""
        call = request.call
        served = self._served[request.call.vault]
        try:
            view = served.view()
        except (StatusError, UsageError) as error:  # a bucket that is gone is a `UsageError`
            if call.grant and served.roster and is_withdrawn(call.grant, served.roster):
                raise _not_here() from None
            status = error.status if isinstance(error, StatusError) else "records-damaged"
            raise StoreFailure(status, f"{served.handle.place}: {error}") from None
        _check_grant(call, served.handle, view)
        if request.forwarding and request.forwarding.site not in _organizers(view.roster):
            raise Denied("only the sites of a spread vault pass requests on")
        request.check_body()
        return served.handle


def _check_grant(call: Call, handle: Handle, view: View) -> None:
    if call.grant is None or stands_under(call.grant, view.roster):
        return
    if is_withdrawn(call.grant, view.roster) or view.number >= call.grant.terms.head.number:
        raise _not_here()
    try:
        role = SiteRole.of(handle, view)
    except StatusError as error:
        raise StoreFailure(error.status, f"{handle.place}: {error}") from None
    status = "contested" if role and not role.leads else "rolled-back"  # a follower may only be behind
    raise StoreFailure(status, f"{handle.place}: the log ends before a grant's head")


def _organizers(roster: Roster) -> list[bytes]:
    return [site.signing_key for site in roster.sites.sites] if roster.sites and is_spread(roster) else []
