"""The auditor: it believes nothing that it has not verified against the owner's key and its pins."""

import logging
import time
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from msgspec import structs

from pdpstore.audit.concurrent_writes import Clock, Following
from pdpstore.audit.expected_head import ExpectedHead
from pdpstore.audit.findings import Findings
from pdpstore.audit.seeds import Seeds
from pdpstore.audit.tally import Tally
from pdpstore.audit.verdict import Excuse, Offer, Proven, check_proof
from pdpstore.errors import RecordsDamaged, Unavailable, UsageError
from pdpstore.protocol import messages, sampled_blocks, sweeps
from pdpstore.protocol.block_ranks import Population
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS, WHOLE, Challenge, Channel, Response, Route, Scope, Status
from pdpstore.protocol.positions import Hit, block_at, objects_at
from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.records import signatures, trust
from pdpstore.records.codec import from_file, refuse_newer_format, to_file
from pdpstore.records.commits import Pin, PublicCommit
from pdpstore.records.listings import Listing
from pdpstore.records.pins import Pins
from pdpstore.records.stripes import is_spread
from pdpstore.records.trust import State
from pdpstore.scheme import verify
from pdpstore.scheme.curve import Invalid

logger = logging.getLogger(__name__)

MAX_FOLLOW_UPS = 8
MAX_HALVINGS = 512
_MAX_UPDATES = 1000
_MAX_READS = 16
_LAG_PAUSES = (0.1, 0.5, 0)
_BEHIND = "This site is behind the others. Run `pdpstore sync` to update it, then audit again."

T = TypeVar("T")


class Doubt(NamedTuple):
    """A block that the prover left out."""

    pick: Pick
    target: SampledBlock | None
    status: Status
    replaces: bytes | None = None
    """For a pending write, the committed attempt that it stands in for."""
    site: int | None = None


class Auditor:
    """One audit at one head: `open`, any number of `challenge`s, then `settle` and `sweep`."""

    alone = False

    def __init__(
        self, channel: Channel, owner: bytes, pins: Pins, also_pinned: Sequence[Pin | ExpectedHead] = ()
    ) -> None:
        self.channel = channel
        self.owner = owner
        self.vault = signatures.vault_id(owner)
        self._pins = pins
        self._also_pinned = also_pinned
        self.findings = Findings()
        self.tally = Tally()
        self.claimed: list[Offer] = []
        self._doubts: list[Doubt] = []
        self._stands_in: dict[bytes, bytes] = {}
        self._halvings = 0
        self._passed: set[Pin] = set()
        """Heads that this audit's is known to descend from."""
        self.chance = Seeds()
        self.clock = Clock()
        self.pinned: list[Pin | ExpectedHead] = []
        self.site: str | None = None
        """The site that answers for itself, where the vault has several."""
        self._answering: int | None = None

    def _ask(self, route: Route, request: object, kind: type[T]) -> T:
        return _parsed(self._exchange(route, request), kind)

    def _exchange(self, route: Route, request: object) -> bytes:
        reply = self.channel.exchange(route, to_file(request))
        self.tally.reply_bytes += len(reply)
        self.tally.exchanges += 1
        logger.debug("asked the prover: %s, with a reply of %d bytes", route, len(reply))
        return reply

    def open(self, scope: Scope = WHOLE) -> Population:
        """Fix a head, and verify that it descends from every pin. No challenge is drawn before this."""
        self.pinned = pins = list(dict.fromkeys((*self._pins.pins(self.vault), *self._also_pinned)))
        expected = tuple(pin.number for pin in pins if isinstance(pin, ExpectedHead))
        request = messages.OpenRequest(self.vault, tuple(pin.number for pin in pins), scope, expected)
        for pause in _LAG_PAUSES:
            opening = self._ask("open", request, messages.Opening)
            if not (behind := self._take_head(opening, pins)) or not pause:
                break
            time.sleep(pause)
        self.scope = scope
        self.following = Following(self.state, opening.tail, self.clock, self.commits_after)
        if behind:
            self.findings.add(b"", "contested", advice=_BEHIND, site=self.site_name(opening.site))
        elif self.state.pin not in pins:
            self._pin_newest()
        self.population = Population(self.state, scope, opening.catalogue)
        return self.population

    def commits_after(self, number: int) -> Sequence[PublicCommit]:
        """Not yet verified."""
        try:
            return self._ask("follow", messages.FollowRequest(self.vault, number, ()), messages.Updates).commits
        except RecordsDamaged:  # gc may have taken what the reply would need
            return ()

    def locate(self, offsets: Sequence[int], objects: Sequence[int]) -> tuple[list[tuple[int, int]], list[Hit]] | None:
        """The rank and length of the block at each byte offset, and each object. None if the prover is too old."""
        head = self.state.pin
        request = messages.LocateRequest(self.vault, head.number, head.hash, self.scope, tuple(offsets), tuple(objects))
        reply = self._exchange("locate", request)
        if reply == messages.UNSUPPORTED:
            return None
        found = _parsed(reply, messages.Locations)
        holders = objects_at(self.state, self.population, "size", offsets, found.catalogue)
        blocks = [block_at(self.state, hit, found.shapes.get(hit.listing.key, ())) for hit in holders]
        return blocks, objects_at(self.state, self.population, "leaves", objects, found.catalogue)

    def _pin_newest(self) -> None:
        passed = self._passed | self.following.passed
        self._pins.advance_pin(self.vault, self.following.state.pin, passed.__contains__)

    def _take_head(self, opening: messages.Opening, pins: Sequence[Pin | ExpectedHead]) -> bool:
        """Says whether the head is a follower's that has yet to reach a pin. That is never "intact" either."""
        base = state = trust.begin(self.owner, opening.checkpoint, opening.signature, opening.peaks, opening.roster)
        heads = [base.pin]
        for commit in opening.tail:
            state = trust.advance(state, commit)
            heads.append(state.pin)
        if len(opening.pin_paths) != len(pins):
            raise RecordsDamaged("the prover did not show that its head descends from the pin")
        self.state = state
        self._passed = set(heads)
        sites = state.roster.sites
        self._answering = opening.site if sites else None
        if sites and not is_spread(self.state.roster):
            self.site = self.site_name(opening.site)
        ahead = [pin for pin in pins if pin.number > self.state.head.number] if self.may_lag() else []
        for pin, path in zip(pins, opening.pin_paths, strict=True):
            if pin not in ahead:
                whole = pin if isinstance(pin, Pin) else pin.pin_among(opening.headers)
                trust.check_pin(whole, base, heads, path)
                self._passed.add(whole)
        return bool(ahead)

    def may_lag(self) -> bool:
        sites = self.state.roster.sites
        return sites is not None and self._answering != sites.leader

    def site_name(self, number: int | None) -> str | None:
        listed = self.state.roster.sites.sites if self.state.roster.sites else ()
        return listed[number].name if number is not None and number < len(listed) else self.site

    def answers_for(self, target: SampledBlock) -> bool:
        """Whether the prover is to hold this block. Only one site of a spread vault, audited alone, may not be."""
        return True

    def _challenge(self, challenge: Challenge) -> tuple[Challenge, Response]:
        """The challenge as it was sent, and the answer, shown to come from the site that opened the audit."""
        challenge = structs.replace(challenge, alone=self.alone)
        response = self._ask("challenge", challenge, Response)
        sites = self.state.roster.sites
        if sites is not None:
            if self._answering is None or self._answering >= len(sites.sites):
                raise RecordsDamaged("the prover does not say which of the vault's sites it is")
            key = sites.sites[self._answering].signing_key
            signatures.verify(key, response.signed_part(challenge), response.signature, "the site's answer")
        return challenge, response

    def challenge(self, count: int = 0, ranks: Sequence[int] = ()) -> dict[int, Pick]:
        """Ask for `count` fresh random blocks, or for those of the given ranks. Gives what each rank was."""
        head = self.state.pin
        challenge = Challenge(self.vault, head.number, head.hash, self.scope, self.chance.seed(), count, tuple(ranks))
        challenge, response = self._challenge(challenge)
        drawn = sampled_blocks.ranks_of(challenge, self.population)
        picks = sampled_blocks.picks_at(
            self.state, [self.population.locate(rank) for rank in drawn], response.catalogue
        )
        self.tally.ledger.ask(picks)
        self._take(self.state, challenge, picks, response)
        return dict(zip(drawn, picks, strict=True))

    def _challenge_picks(self, state: State, picks: Sequence[Pick], known: Sequence[SampledBlock | None] = ()) -> None:
        for first in range(0, len(picks), MAX_CHALLENGE_BLOCKS):
            some = slice(first, first + MAX_CHALLENGE_BLOCKS)
            spots = tuple(pick.spot() for pick in picks[some])
            seed = self.chance.seed()
            challenge = Challenge(self.vault, state.pin.number, state.pin.hash, WHOLE, seed, spots=spots)
            challenge, response = self._challenge(challenge)
            self._take(state, challenge, picks[some], response, known[some])

    def _take(
        self,
        state: State,
        challenge: Challenge,
        picks: Sequence[Pick],
        response: Response,
        known: Sequence[SampledBlock | None] = (),
    ) -> None:
        declared = dict(response.declared)
        writes = sampled_blocks.by_write(pick.spot() for pick in picks)
        if len(response.shapes) != len(writes) or any(position >= len(picks) for position in declared):
            raise RecordsDamaged("the prover's answer does not fit the challenge")
        if None in response.shapes and not challenge.spots:  # a block without a name could not be followed
            raise RecordsDamaged("the prover did not show the extent of a sampled block")
        targets: dict[int, SampledBlock] = {}
        for positions, shape in zip(writes.values(), response.shapes, strict=True):
            if shape is not None:
                found = sampled_blocks.targets_of(state, {position: picks[position] for position in positions}, shape)
                targets.update((target.position, target) for target in found)
        groups = sampled_blocks.by_basis(target for position, target in targets.items() if position not in declared)
        if len(groups) != len(response.proofs) or sum(map(len, groups)) + len(declared) != len(picks):
            raise RecordsDamaged("the prover's answer does not fit the challenge")
        blame = dict(response.blame)
        for position, status in declared.items():
            pick = picks[position]
            target = targets.get(position) or (known[position] if known else None)
            if target is None or self.answers_for(target):
                said: Status = "missing" if status == "elsewhere" else status
                self._doubts.append(
                    Doubt(pick, target, said, self._stands_in.get(pick.listing.attempt), blame.get(position))
                )
            else:
                self.tally.ledger.delegate(pick)
        for group, offered in zip(groups, response.proofs, strict=True):
            try:
                equation = verify.equation(
                    sampled_blocks.statement_for(state, challenge, response.declared, group), offered
                )
            except Invalid:
                equation = None
            self.claimed.append(Offer(state, group, equation))
        self.tally.proof_bytes += sum(map(len, response.proofs))
        # The count is the prover's word. It may read a block several times, but not without end.
        self.tally.bytes_read += min(response.bytes_read, _MAX_READS * len(picks) * state.roster.block_size)

    def credit(self, offer: Offer, evidence: Proven) -> None:
        """Count a proof that has been checked, here or in a batch."""
        self.claimed = [other for other in self.claimed if other is not offer]
        self.tally.ledger.credit(evidence)

    def settle(self) -> None:
        """Decide every block asked for so far: proven, excused, or a finding."""
        self._verify()
        for attempt in range(MAX_FOLLOW_UPS):
            if not self._doubts:
                return
            time.sleep(0.01 * (2**attempt - 1))  # a writer that has stored its object is about to commit
            self.follow(sorted({doubt.pick.listing.key for doubt in self._doubts})[:MAX_CHALLENGE_BLOCKS])
            doubts = self._doubts
            self._doubts = []
            again = [found for doubt in doubts if (found := self._judge(doubt, attempt + 1 == MAX_FOLLOW_UPS))]
            self._challenge_picks(self.following.state, [pick for pick, _ in again], [target for _, target in again])
            self._verify()
        for doubt in self._doubts:
            self._find(doubt._replace(status="contested"))
        self._doubts = []

    def follow(self, keys: Sequence[bytes] = ()) -> None:
        """Verify all that has been committed since the head, and the pending writes of these keys."""
        for _ in range(_MAX_UPDATES):
            request = messages.FollowRequest(self.vault, self.following.state.head.number, tuple(keys))
            updates = self._ask("follow", request, messages.Updates)
            self.following.take(updates)
            if updates.commits:  # what excuses a block must stay in the log
                self._pin_newest()
            if not (updates.more and updates.commits):
                return
        raise Unavailable("the log grows faster than it can be followed: audit again")

    def _judge(self, doubt: Doubt, last: bool) -> tuple[Pick, SampledBlock | None] | None:
        """Excuse a doubt, or make it a finding, or give the block to ask for in its place."""
        pick = doubt.pick
        listing = pick.listing
        excuse: Excuse | None
        if self.following.committed_over(listing, doubt.replaces):
            excuse = self.following.excuse_by_commit(pick, doubt.target, self._stand_in)
        else:
            excuse = self.following.excuse_by_pending(pick, doubt.target, self._stand_in)
            if excuse is None and doubt.status == "leaving":
                excuse = self.following.excuse_by_delete(pick)
            if excuse is None:
                if doubt.status in ("contested", "leaving") and not last:
                    return pick, doubt.target
                self._find(doubt)
                return None
            self.tally.pending.add(listing.key)
            if excuse.successor:
                self._stands_in[excuse.successor.listing.attempt] = listing.attempt
        logger.debug("excused block %d of %r: a signed change replaced it", pick.block, listing.key)
        self.tally.ledger.excuse(excuse)
        if excuse.successor is None:
            self.tally.gone.add(listing.key)
            return None
        return excuse.successor, doubt.target if excuse.same_block else None

    def _stand_in(self, listing: Listing) -> Pick:
        """Any block of a newer write. It shows nothing of the other objects, so the sample draws another as well."""
        self.tally.gone.add(listing.key)
        return Pick(listing, self.chance.below(listing.shape.blocks))

    def _find(self, doubt: Doubt) -> None:
        listing = doubt.pick.listing
        target = doubt.target
        status = "contested" if doubt.status == "leaving" else doubt.status
        whole = status in ("missing", "changed", "rolled-back", "archived", "expired")
        where = (target.start, target.end) if target and not whole else (0, listing.shape.size)
        logger.debug("block %d of %r is %s", doubt.pick.block, listing.key, status)
        self.tally.ledger.give_up(doubt.pick)
        self.findings.add(listing.key, status, [where], site=self.site_name(doubt.site))
        if status in ("archived", "expired"):
            self.tally.set_aside += 1
            self.tally.gone.add(listing.key)
        elif status in messages.DAMAGE:
            self.tally.failed += 1
        else:
            self.tally.undecided += 1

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
            self._challenge_picks(claimed.state, [target.pick for target in half], half)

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
            if _parsed(reply, sweeps.LogChecked).lost:
                return True
        return False


def _parsed(reply: bytes, kind: type[T]) -> T:
    try:
        refuse_newer_format(reply, "the prover's reply")
        return from_file(reply, kind, "the prover's reply")
    except (RecordsDamaged, UsageError) as error:
        raise Unavailable(str(error)) from None
