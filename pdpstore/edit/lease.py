"""One editor at a time for each key: a short claim in the log, which a live editor keeps renewing."""

import random
import secrets
import time

from pdpstore.errors import Contested, Error, ignoring
from pdpstore.log.proposals import Proposal
from pdpstore.log.view import View
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import Claim, Release
from pdpstore.records.excuses import CLOCK_SKEW
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import raced
from pdpstore.vault.pending_writes import has_passed

LEASE_SECONDS = 20
IN_FLIGHT_SECONDS = 40
"""How long after its lease an editor's last request is waited for."""
MAX_WAIT_SECONDS = 3600
_MAX_RENEWALS = 8


class Lease:
    """In a folder the key's lock does this job, and dies with its holder, so nothing is committed there."""

    def __init__(self, handle: Handle, key: bytes) -> None:
        self._handle = handle
        self._key = key
        self._claim: Claim | None = None
        self._first_seen: dict[bytes, float] = {}

    def take(self) -> None:
        if self._handle.store.traits.local:
            return
        began = time.monotonic()
        pause = 0.02
        while not self._commit_claim(renewing=False):
            if time.monotonic() - began > MAX_WAIT_SECONDS:
                name = key_text(self._key)
                raise Contested(f"others have been editing {name!r} for an hour: try again later", name)
            time.sleep(random.uniform(pause, 2 * pause))
            pause = min(2 * pause, 0.5)
            self._handle.log.view()

    def keep(self) -> None:
        """Return only while half of the lease is left. Raises `Raced` if it has gone to another editor."""
        for _ in range(_MAX_RENEWALS):
            if self._claim is None or time.time() < self._claim.deadline - LEASE_SECONDS / 2:
                return
            if not self._commit_claim(renewing=True):
                break
        raise raced(key_text(self._key))

    def let_lapse(self) -> None:
        """For when a request may still take effect: the next editor then waits it out."""
        self._claim = None

    def release(self) -> None:
        claim = self._claim
        self._claim = None
        if claim:
            with ignoring(Error):  # it lapses by itself
                self._handle.commit(Proposal(lambda _: [Release(claim.key, claim.id)], frozenset([claim.key])))

    def _commit_claim(self, renewing: bool) -> bool:
        name = secrets.token_bytes(16)  # a renewal has a new one, so that releasing a lapsed claim never ends it

        def decide(view: View) -> list[Change]:
            claims = view.state.claims_on(self._key, "edit")
            live = [claim for claim in claims if not self._has_lapsed(claim)]
            if self._claim not in claims if renewing else live:
                return []
            fresh = Claim(self._key, name, "edit", int(time.time()) + LEASE_SECONDS)
            return [*(Release(claim.key, claim.id) for claim in claims), fresh]

        view = self._handle.commit_locally(Proposal(decide, frozenset([self._key])))
        self._claim = view.state.carried.claims.get((self._key, name))
        return self._claim is not None

    def _has_lapsed(self, claim: Claim) -> bool:
        """Having watched a claim for longer than a lease lasts, there is no need to allow for its holder's clock."""
        if claim.deadline > time.time() + LEASE_SECONDS + CLOCK_SKEW:
            return False  # no editor's: a multipart upload is being tagged
        watched = time.monotonic() - self._first_seen.setdefault(claim.id, time.monotonic())
        return watched > LEASE_SECONDS + IN_FLIGHT_SECONDS or has_passed(claim.deadline)
