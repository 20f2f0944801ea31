"""The organizer: a prover at one site of a spread vault, which only adds up what all the sites send."""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from msgspec import structs

from pdpstore.errors import Contested, Denied, Unavailable
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.protocol import sampled_blocks
from pdpstore.protocol.messages import Challenge, Response, Status
from pdpstore.protocol.sweeps import MAX_SWEEP_FINDINGS, SweepRequest, Swept
from pdpstore.prover.prover import Prepared
from pdpstore.records.signing_key import SigningKey
from pdpstore.records.stripes import is_spread
from pdpstore.scheme.curve import Invalid
from pdpstore.scheme.prove import add_first, add_second, assemble
from pdpstore.scheme.verify import verify
from pdpstore.sites.joint_proof import Agreed, LocalPeer, Parts, Peer, Rounds
from pdpstore.sites.site_prover import SiteProver
from pdpstore.util.threads import parallel_map
from pdpstore.vault.handle import Handle

_LAG_PAUSES = (0.1, 0.5, 2)

T = TypeVar("T")
R = TypeVar("R")


def _all_at_once(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    return list(parallel_map(work, list(items), len(items)))


class Organizer(SiteProver):
    """For any other kind of vault, it is a plain prover."""

    def __init__(self, handle: Handle, peers: Sequence[Peer], for_owner: bool) -> None:
        super().__init__(handle)
        self.sites: list[Peer] = [LocalPeer(SiteProver(handle)), *peers]
        self._for_owner = for_owner

    def site_key(self) -> SigningKey:
        """What other sites know the organizer by."""
        role = self.role(self.handle.log.view(WARM_SECONDS))
        if role is None:
            raise Denied("only the sites of a spread vault pass requests on")
        return role.secret.signing_key()

    def _check_alone(self, alone: bool) -> None:
        if alone and not self._for_owner:
            raise Denied("only the owner may audit one site of a spread vault")

    def answer(self, challenge: Challenge) -> Response:
        self._check_alone(challenge.alone)
        if challenge.alone or not is_spread(self.view_of(challenge).roster):
            return super().answer(challenge)
        prepared = self.prepare(challenge)
        parts = self._joined(challenge, prepared)
        blame: dict[int, int] = {}
        declared: dict[int, Status] = prepared.block_reader.declared
        sampled_at = {target.position for target in prepared.targets}
        for part in parts:
            for position, status in part.joined.declared:
                if position not in declared and position in sampled_at:
                    declared[position] = status
                    blame[position] = part.joined.site
        response = prepared.response(self._proofs(prepared, parts))
        # What each site read would tell what it holds.
        sampled = sum(t.run.block_length(t.number, prepared.view.roster.block_size) for t in prepared.targets)
        return structs.replace(
            response, bytes_read=sampled, blame=tuple(sorted(blame.items())) if self._for_owner else ()
        )

    def _joined(self, challenge: Challenge, prepared: Prepared) -> list[Rounds]:
        def join(site: Peer) -> Rounds:
            for pause in _LAG_PAUSES:
                try:
                    return site.join(challenge)
                except Contested:  # the head may be on its way there
                    time.sleep(pause)
            return site.join(challenge)

        parts = sorted(_all_at_once(join, self.sites), key=lambda part: part.joined.site)
        sites = prepared.view.roster.sites
        if [part.joined.site for part in parts] != list(range(len(sites.sites) if sites else 0)):
            raise Unavailable("the organizer needs exactly one peer for each other site: see `pdpstore serve --peer`")
        return parts

    def _proofs(self, prepared: Prepared, parts: Sequence[Rounds]) -> list[bytes]:
        agreed = Agreed(tuple(part.joined.nonce for part in parts), prepared.declarations())
        groups = sampled_blocks.by_basis(prepared.undeclared())
        statements = [
            sampled_blocks.statement_for(prepared.view.state, prepared.challenge, agreed.declared, g) for g in groups
        ]

        def ask(call: Callable[[Rounds], Parts]) -> list[tuple[bytes, ...]]:
            answers = _all_at_once(call, parts)
            if any(len(answer) != len(statements) for answer in answers):
                raise Invalid("a site's answer does not fit the challenge")
            return list(zip(*answers, strict=True))

        firsts = tuple(map(add_first, statements, ask(lambda part: part.first(agreed))))
        seconds = tuple(map(add_second, statements, ask(lambda part: part.second(firsts))))
        proofs = list(map(assemble, statements, firsts, seconds, ask(lambda part: part.third(seconds))))
        try:
            for statement, made in zip(statements, proofs, strict=True):
                verify(statement, made)
        except Invalid:
            raise Invalid("a site's share of the proof is wrong; the owner's audit will name the site") from None
        return proofs

    def sweep(self, request: SweepRequest) -> Swept:
        self._check_alone(request.alone)
        if request.alone or not is_spread(self.handle.log.view().roster):
            return super().sweep(request)
        swept = _all_at_once(lambda site: site.sweep(request), self.sites)
        sightings = [sighting for part in swept for sighting in part.sightings]
        unexamined = min(2**62, sum(part.unexamined for part in swept) + len(sightings[MAX_SWEEP_FINDINGS:]))
        return Swept(tuple(sightings[:MAX_SWEEP_FINDINGS]), 0, (), unexamined, 0, 0)
