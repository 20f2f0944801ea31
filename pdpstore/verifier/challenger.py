"""Challenges at one head. Nothing in a reply is used until it is verified against the owner's key and the pins."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from msgspec import structs

from pdpstore.errors import RecordsDamaged, Unavailable, UsageError
from pdpstore.protocol import messages, sampled_blocks
from pdpstore.protocol.block_ranks import Population
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS, WHOLE, Challenge, Channel, Response, Route, Scope, Status
from pdpstore.protocol.positions import Hit, block_at, objects_at
from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.records import signatures, trust
from pdpstore.records.codec import from_file, refuse_newer_format, to_file
from pdpstore.records.commits import Pin, PublicCommit
from pdpstore.records.listings import Listing
from pdpstore.records.pins import Pins
from pdpstore.records.roster import Sites
from pdpstore.records.trust import State
from pdpstore.scheme import verify
from pdpstore.scheme.curve import Invalid
from pdpstore.verifier.concurrent_writes import Clock, Following
from pdpstore.verifier.expected_head import ExpectedHead
from pdpstore.verifier.seeds import Seeds
from pdpstore.verifier.verdict import BlockLedger, Excuse, Offer

T = TypeVar("T")


class Doubt(NamedTuple):
    """A block that the prover left out."""

    pick: Pick
    target: SampledBlock | None
    status: Status
    replaces: bytes | None = None
    """For a pending write, the committed attempt that it stands in for."""
    site: int | None = None


class Challenger:
    """`open`, then any number of `challenge`s. Each block waits in `claimed` or `doubts` until it is settled."""

    alone = False

    def __init__(
        self, channel: Channel, owner: bytes, pins: Pins, also_pinned: Sequence[Pin | ExpectedHead] = ()
    ) -> None:
        self.channel = channel
        self.owner = owner
        self.vault = signatures.vault_id(owner)
        self._pins = pins
        self._also_pinned = also_pinned
        self.ledger = BlockLedger()
        self.claimed: list[Offer] = []
        self.doubts: list[Doubt] = []
        self.pending: dict[bytes, bytes] = {}
        """By key, the write of which a block was excused by a change that is not yet committed."""
        self.stands_in: dict[bytes, Listing] = {}
        self._passed: set[Pin] = set()
        """Heads that this audit's is known to descend from."""
        self.chance = Seeds()
        self.clock = Clock()
        self.pinned: list[Pin | ExpectedHead] = []
        self.site: str | None = None
        """The site that answers for itself, where the vault has several."""
        self._answering: int | None = None
        self.is_open = self.is_behind = False
        self.located = 0
        """How many requests to locate positions have been answered."""

    def _ask(self, route: Route, request: object, kind: type[T]) -> T:
        return parsed(self._exchange(route, request), kind)

    def _exchange(self, route: Route, request: object) -> bytes:
        return self.channel.exchange(route, to_file(request))

    def open(self, scope: Scope = WHOLE) -> Population:
        """Fix a head, and verify that it descends from every pin. No challenge is drawn before this."""
        self.pinned = pins = self.pinned or list(dict.fromkeys((*self._pins.pins(self.vault), *self._also_pinned)))
        expected = tuple(pin.number for pin in pins if isinstance(pin, ExpectedHead))
        request = messages.OpenRequest(self.vault, tuple(pin.number for pin in pins), scope, expected)
        opening = self._ask("open", request, messages.Opening)
        self.is_behind = self._take_head(opening, pins)
        self.scope = scope
        self.following = Following(self.state, opening.tail, self.clock, self.commits_after)
        if not self.is_behind:  # even the head that a grant names, since a later audit may be given an older grant
            self._pin_newest()
        self.population = Population(self.state, scope, opening.catalogue)
        self.is_open = True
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
        found = parsed(reply, messages.Locations)
        self.located += 1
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
        self.site = name_in(sites, opening.site) if sites and not sites.data else None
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
        located = [self.population.locate(rank) for rank in drawn]
        picks = sampled_blocks.picks_at(self.state, located, response.catalogue)
        self.ledger.ask(picks, drawn)
        self._take(self.state, challenge, picks, response)
        return dict(zip(drawn, picks, strict=True))

    def challenge_picks(self, state: State, picks: Sequence[Pick], known: Sequence[SampledBlock | None] = ()) -> None:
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
                older = self.stands_in.get(pick.listing.attempt)
                self.doubts.append(Doubt(pick, target, said, older.attempt if older else None, blame.get(position)))
            else:
                self.ledger.delegate(pick)
        for group, offered in zip(groups, response.proofs, strict=True):
            try:
                statement = sampled_blocks.statement_for(state, challenge, response.declared, group)
                equation = verify.equation(statement, offered)
            except Invalid:
                equation = None
            self.claimed.append(Offer(state, group, equation))

    def follow_once(self, keys: Sequence[bytes]) -> bool:
        """Verify later commits, and the pending writes of these keys. Says whether more commits follow."""
        request = messages.FollowRequest(self.vault, self.following.state.head.number, tuple(keys))
        updates = self._ask("follow", request, messages.Updates)
        self.following.take(updates)
        if updates.commits:  # what excuses a block must stay in the log
            self._pin_newest()
        return updates.more and bool(updates.commits)

    def excuse(self, doubt: Doubt) -> Excuse | None:
        """Settle a block by a signed change that has been followed, if there is one that replaces it."""
        pick = doubt.pick
        if self.following.committed_over(pick.listing, doubt.replaces):
            excuse = self.following.excuse_by_commit(pick, doubt.target, self._stand_in)
        else:
            excuse = self.following.excuse_by_pending(pick, doubt.target, self._stand_in)
            if excuse is None and doubt.status == "leaving":
                excuse = self.following.excuse_by_delete(pick)
            if excuse is None:
                return None
            self.pending.setdefault(pick.listing.key, pick.listing.attempt)
            if excuse.successor:
                self.stands_in[excuse.successor.listing.attempt] = pick.listing
        if excuse:
            self.ledger.excuse(excuse)
        return excuse

    def _stand_in(self, listing: Listing) -> Pick:
        """Any block of a newer write. It shows nothing of the other objects, so the sample draws another as well."""
        return Pick(listing, self.chance.below(listing.shape.blocks))


def name_in(sites: Sites | None, number: int | None) -> str | None:
    return sites.sites[number].name if sites and number is not None and number < len(sites.sites) else None


def parsed(reply: bytes, kind: type[T]) -> T:
    try:
        refuse_newer_format(reply, "the prover's reply")
        return from_file(reply, kind, "the prover's reply")
    except (RecordsDamaged, UsageError) as error:
        raise Unavailable(str(error)) from None
