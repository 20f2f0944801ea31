"""One site's part in the proof that a spread vault's sites make together, and the messages of its rounds.

After joining, a site's three answers have the same form whether it holds all of the sample or none of it.
"""

import secrets
from collections.abc import Sequence
from typing import Annotated, Protocol

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from msgspec import Meta

from pdpstore.errors import Unavailable, UsageError
from pdpstore.protocol import sampled_blocks
from pdpstore.protocol.messages import Challenge, Declarations
from pdpstore.protocol.sampled_blocks import SampledBlock
from pdpstore.protocol.sweeps import SweepRequest, Swept
from pdpstore.records.codec import Fields, Hash, Index, encode, hashed
from pdpstore.records.roster import MAX_SITES
from pdpstore.records.stripes import is_spread
from pdpstore.scheme.prove import Share, zero_sum_masks
from pdpstore.sites.site_prover import SiteProver

Parts = Annotated[tuple[Annotated[bytes, Meta(max_length=1 << 20)], ...], Meta(max_length=1024)]
"""One message of a round for each basis."""


class Joined(Fields, frozen=True):
    """A site's first message in a joint proof."""

    site: Index
    nonce: Hash
    declared: Declarations
    """A site that declares a block shows that it held it."""


class Agreed(Fields, frozen=True):
    """What the organizer tells every site before the first round."""

    nonces: Annotated[tuple[Hash, ...], Meta(max_length=MAX_SITES)]
    declared: Declarations


class Rounds(Protocol):
    """The three rounds that each site answers in a joint proof."""

    @property
    def joined(self) -> Joined: ...

    def first(self, agreed: Agreed) -> Parts: ...

    def second(self, totals: Parts) -> Parts: ...

    def third(self, totals: Parts) -> Parts: ...


class Peer(Protocol):
    """A site, as an organizer reaches it."""

    def join(self, challenge: Challenge) -> Rounds: ...

    def sweep(self, request: SweepRequest) -> Swept: ...


class LocalPeer:
    """A site whose prover runs in this process."""

    def __init__(self, prover: SiteProver) -> None:
        self.prover = prover

    def join(self, challenge: Challenge) -> "Part":
        return Part(self.prover, challenge)

    def sweep(self, request: SweepRequest) -> Swept:
        return self.prover.sweep_here(request)


class Part:
    """Derives the ranks itself, answers each round once, and checks its share before it sends it."""

    def __init__(self, prover: SiteProver, challenge: Challenge) -> None:
        self._prover = prover
        self._challenge = challenge
        self.prepared = prepared = prover.prepare(challenge)
        role = prover.role(prepared.view)
        if role is None or not is_spread(prepared.view.roster) or challenge.alone:
            raise UsageError("only the sites of a spread vault make a proof together")
        self._role = role
        prepared.block_reader.load_tags(prepared.targets)
        prepared.block_reader.read(prepared.undeclared(), lambda position, block: None)
        declared = tuple(pair for pair in prepared.declarations() if pair[1] != "elsewhere")
        self.joined = Joined(role.number, secrets.token_bytes(32), declared)
        self._shares: list[tuple[Share, list[SampledBlock]]] = []
        self._round = 0

    def _enter(self, number: int, messages: int) -> None:
        if self._round != number - 1 or messages != len(self._shares):
            raise UsageError("the rounds of a joint proof come once each, in order, with a message for each basis")
        self._round = number

    def first(self, agreed: Agreed) -> Parts:
        self._enter(1, 0)
        view = self.prepared.view
        block_reader = self.prepared.block_reader
        left_out = dict(agreed.declared)
        pair_keys = self._pair_keys()
        mine = agreed.nonces[self.joined.site : self.joined.site + 1]
        if len(agreed.nonces) != len(pair_keys) or mine != (self.joined.nonce,):
            raise UsageError("a joint proof needs every site's fresh nonce")
        if any(position not in left_out for position, _ in self.joined.declared):
            raise UsageError("the organizer has dropped a block that this site declared")
        answers = []
        for group in sampled_blocks.by_basis(t for t in self.prepared.targets if t.position not in left_out):
            statement = sampled_blocks.statement_for(view.state, self._challenge, agreed.declared, group)
            basis = group[0].run.basis
            held = [target for target in group if target.position not in block_reader.declared]
            share = Share(
                statement, self._prover.powers(view, basis), {t.position: block_reader.tags[t.position] for t in held}
            )
            context = hashed(b"masks", encode((self._challenge, agreed, basis)))
            answers.append(share.first(zero_sum_masks(self.joined.site, pair_keys, context, len(statement.keys))))
            self._shares.append((share, held))
        return tuple(answers)

    def _pair_keys(self) -> dict[int, bytes]:
        sites = self.prepared.view.roster.sites
        own = self._role.secret.exchange_key()
        shared = (
            own.exchange(X25519PublicKey.from_public_bytes(site.exchange_key))
            for site in (sites.sites if sites else ())
        )
        return {number: hashed(b"pair key", secret) for number, secret in enumerate(shared)}

    def second(self, totals: Sequence[bytes]) -> Parts:
        self._enter(2, len(totals))
        for (share, held), total in zip(self._shares, totals, strict=True):
            share.weigh(total)
            if not self.prepared.block_reader.read(held, share.add):
                raise Unavailable("a site could not read its blocks a second time: audit again")
            share.check()
        return tuple(share.second() for share, _ in self._shares)

    def third(self, totals: Sequence[bytes]) -> Parts:
        self._enter(3, len(totals))
        return tuple(share.third(total) for (share, _), total in zip(self._shares, totals, strict=True))
