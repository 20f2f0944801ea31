"""Settling the blocks of challenges: waiting for writers, narrowing down a bad proof, and naming what is wrong."""

import logging
import time
from collections.abc import Sequence

from pdpstore.audit.findings import OF_WHOLE_OBJECTS, Findings
from pdpstore.audit.tally import Tally
from pdpstore.errors import Unavailable, ignoring
from pdpstore.protocol import messages, sweeps
from pdpstore.protocol.block_ranks import Population
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS, WHOLE, Challenge, Channel, Response, Route, Scope
from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.records.commits import Pin
from pdpstore.records.pins import Pins
from pdpstore.records.trust import State
from pdpstore.scheme.curve import Invalid
from pdpstore.verifier.challenger import Challenger, Doubt, name_in, parsed
from pdpstore.verifier.expected_head import ExpectedHead
from pdpstore.verifier.verdict import Offer, Proven, check_proof

logger = logging.getLogger(__name__)

MAX_FOLLOW_UPS = 8
MAX_HALVINGS = 512
_MAX_UPDATES = 1000
_MAX_READS = 16
_LAG_PAUSES = (0.1, 0.5, 0)
_OLD_HEAD = (
    "This object was replaced well before the audit, but the prover began with an older commit. "
    "That also happens while a mirror or a backup is being updated, or if a clock is wrong. Audit again."
)
_BEHIND = "This site is behind the others. Run `pdpstore sync` to update it, then audit again."


class Auditor(Challenger):
    """One audit at one head: `open`, any number of `challenge`s, then `settle` and `sweep`."""

    def __init__(
        self, channel: Channel, owner: bytes, pins: Pins, also_pinned: Sequence[Pin | ExpectedHead] = ()
    ) -> None:
        super().__init__(channel, owner, pins, also_pinned)
        self.findings = Findings()
        self.tally = Tally()
        self._halvings = 0

    def _exchange(self, route: Route, request: object) -> bytes:
        reply = super()._exchange(route, request)
        self.tally.reply_bytes += len(reply)
        self.tally.exchanges += 1
        logger.debug("asked the prover: %s, with a reply of %d bytes", route, len(reply))
        return reply

    def open(self, scope: Scope = WHOLE) -> Population:
        """A mirror that is behind gets a moment to catch up."""
        for pause in _LAG_PAUSES:
            super().open(scope)
            if not self.is_behind:
                return self.population
            time.sleep(pause)
        self.findings.add(b"", "contested", advice=_BEHIND, site=self.site_name(self._answering))
        return self.population

    def site_name(self, number: int | None) -> str | None:
        """The site to blame. A mirror speaks only for itself, whichever site it names."""
        return self.site or name_in(self.state.roster.sites, number)

    def _take(
        self,
        state: State,
        challenge: Challenge,
        picks: Sequence[Pick],
        response: Response,
        known: Sequence[SampledBlock | None] = (),
    ) -> None:
        super()._take(state, challenge, picks, response, known)
        self.tally.proof_bytes += sum(map(len, response.proofs))
        # The count is the prover's word. It may read a block several times, but not without end.
        self.tally.bytes_read += min(response.bytes_read, _MAX_READS * len(picks) * state.roster.block_size)

    def credit(self, offer: Offer, evidence: Proven) -> None:
        """Count a proof that has been checked, here or in a batch."""
        self.claimed = [other for other in self.claimed if other is not offer]
        self.ledger.credit(evidence)

    def settle(self) -> None:
        """Decide every block asked for so far: proven, excused, or a finding."""
        self._verify()
        waits = 0
        for attempt in range(MAX_FOLLOW_UPS):
            if not self.doubts:
                return
            time.sleep(0.01 * (2**waits - 1))  # a writer that has stored its object is about to commit
            self.follow(sorted({doubt.pick.listing.key for doubt in self.doubts})[:MAX_CHALLENGE_BLOCKS])
            doubts = self.doubts
            self.doubts = []
            again = [found for doubt in doubts if (found := self._judge(doubt, attempt + 1 == MAX_FOLLOW_UPS))]
            waits += not {doubt.pick for doubt in doubts}.isdisjoint(pick for pick, _ in again)
            self.challenge_picks(self.following.state, [pick for pick, _ in again], [target for _, target in again])
            self._verify()
        for doubt in self.doubts:
            self._find(doubt._replace(status="contested"))
        self.doubts = []

    def give_up_unanswered(self) -> None:
        """For an audit that has to stop. Proofs that have arrived still count, if they hold."""
        for offer in self.claimed:
            with ignoring(Invalid):
                self.credit(offer, check_proof(offer))
        self.claimed = []
        self.doubts = []
        self.ledger.give_up_all()

    def follow(self, keys: Sequence[bytes] = ()) -> None:
        """Verify all that has been committed since the head, and the pending writes of these keys."""
        if all(self.follow_once(keys) for _ in range(_MAX_UPDATES)):
            raise Unavailable("the log grows faster than it can be followed: audit again")

    def _judge(self, doubt: Doubt, last: bool) -> tuple[Pick, SampledBlock | None] | None:
        """Excuse a doubt, or make it a finding, or give the block to ask for in its place."""
        key = doubt.pick.listing.key
        if excuse := self.excuse(doubt):
            logger.debug("excused block %d of %r: a signed change replaced it", doubt.pick.block, key)
            if key in self.pending:
                self.tally.pending.add(key)
            return excuse.successor and (excuse.successor, doubt.target if excuse.same_block else None)
        if self.following.committed_over(doubt.pick.listing, doubt.replaces):
            self.findings.add(key, "contested", advice=_OLD_HEAD, site=self.site_name(doubt.site))
            self._find(doubt._replace(status="contested"))
            return None
        if doubt.status in ("contested", "leaving") and not last:
            return doubt.pick, doubt.target
        self._find(doubt)
        return None

    def _find(self, doubt: Doubt) -> None:
        listing = doubt.pick.listing
        target = doubt.target
        status = "contested" if doubt.status == "leaving" else doubt.status
        logger.debug("block %d of %r is %s", doubt.pick.block, listing.key, status)
        set_aside = status in ("archived", "expired")
        self.ledger.give_up(doubt.pick, set_aside)
        if target and status not in OF_WHOLE_OBJECTS:
            self.findings.add(listing.key, status, [(target.start, target.end)], site=self.site_name(doubt.site))
        else:
            self.suspect(listing.key, status, [(0, listing.shape.size)], doubt.site)
        if status in messages.DAMAGE:
            self.tally.failed += 1
        elif not set_aside:
            self.tally.undecided += 1

    def suspect(self, key: bytes, status: str, ranges: Sequence[tuple[int, int]], site: int | None) -> None:
        """Add a finding for which every block of the object is due, whichever ranges the host has named."""
        self.ledger.suspected.add(key)
        self.findings.add(key, status, ranges, site=self.site_name(site))

    def _verify(self) -> None:
        """Check the pairings. An honest prover sends no failing proof, so one that fails is halved to its blocks."""
        while self.claimed:
            claimed = self.claimed[-1]
            try:
                evidence = check_proof(claimed)
            except Invalid:
                self.claimed.pop()
                self._halve(claimed)
            else:
                self.credit(claimed, evidence)

    def _halve(self, claimed: Offer) -> None:
        self.findings.false_proof = True
        targets = claimed.targets
        if len(targets) == 1 or self._halvings >= MAX_HALVINGS:
            for target in targets:
                self._find(Doubt(target.pick, target, "corrupt"))
            return
        self._halvings += 1
        for half in (targets[: len(targets) // 2], targets[len(targets) // 2 :]):
            self.challenge_picks(claimed.state, [target.pick for target in half], half)

    def sweep(self, read_limit: int = 2**62) -> sweeps.Swept:
        swept = self._ask("sweep", sweeps.SweepRequest(self.vault, self.scope, read_limit, self.alone), sweeps.Swept)
        self.tally.pending.update(swept.pending)
        self.tally.bytes_read += min(swept.bytes_read, read_limit)
        return swept

    def reports_lost_commits(self) -> bool:
        """Ask about the whole log, of which a sweep lists only a sample. A first release's sweep lists it all."""
        for first in range(0, self.state.head.number + 1, sweeps.CHECKED_COMMITS):
            reply = self._exchange("check-log", sweeps.LogCheckRequest(self.vault, first))
            if reply == messages.UNSUPPORTED:
                return False
            if parsed(reply, sweeps.LogChecked).lost:
                return True
        return False
