"""What a prover does differently because it is one of several sites."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from msgspec import structs

from pdpstore.errors import Contested, RecordsDamaged, UsageError
from pdpstore.home.keys import Secret
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.record_files import SiteKey
from pdpstore.log.view import View
from pdpstore.protocol.messages import DAMAGE, Challenge, Opening, OpenRequest, Response, Status
from pdpstore.protocol.sweeps import SweepPartRequest, SweepRequest, Swept, SweptPart
from pdpstore.prover.block_reader import BlockReader
from pdpstore.prover.prover import Prepared, Prover
from pdpstore.prover.sweep import SeemsUnchanged, sweep
from pdpstore.prover.sweep_parts import sweep_part
from pdpstore.records import paths
from pdpstore.records.codec import from_file
from pdpstore.records.commit_files import keys_of
from pdpstore.records.entries import Entry
from pdpstore.records.roster import Sites
from pdpstore.records.stripes import is_spread
from pdpstore.sites.replicate import notes_at
from pdpstore.sites.shard_reader import ShardReader, sweep_shards
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import seems_to_be

_KEY_BYTES = 1024


@dataclass(frozen=True)
class SiteRole:
    """Which site a prover is, and the key with which it signs its answers."""

    handle: Handle
    number: int
    secret: Secret
    leads: bool

    @classmethod
    def of(cls, handle: Handle, view: View) -> "SiteRole | None":
        sites = view.roster.sites
        if sites is None:
            return None
        secret = Secret(from_file(handle.record_files.fetch(paths.SITE_KEY, _KEY_BYTES), SiteKey, paths.SITE_KEY).seed)
        keys = [site.signing_key for site in sites.sites]
        if secret.signing_key().public not in keys:
            raise RecordsDamaged(f"the key at {handle.place} is not that of any of the vault's sites")
        number = keys.index(secret.signing_key().public)
        return cls(handle, number, secret, number == sites.leader)

    def signed(self, challenge: Challenge, response: Response) -> Response:
        return structs.replace(response, signature=self.secret.signing_key().sign(response.signed_part(challenge)))

    def in_transit(self, since: View) -> set[bytes]:
        """Keys whose objects may be ahead of this mirror's log. Notes go once it catches up, so they come first."""
        if self.leads:
            return set()
        keys = {key for _, note in notes_at(self.handle.record_files) for key in (*note.copies, *note.deletes)}
        newer = self.handle.log.backwards(self.handle.log.view(), since.number + 1)
        return keys.union(*(keys_of(changes) for _, changes in newer))

    def softened(self, since: View, declared: Iterable[tuple[int, bytes, Status]]) -> dict[int, Status]:
        """Of positions declared damaged, those that replication may have caused."""
        damaged = [(position, key) for position, key, status in declared if status in DAMAGE]
        moving = self.in_transit(since) if damaged else set()
        return {position: "contested" for position, key in damaged if key in moving}

    def labelled(self, since: View, swept: Swept) -> Swept:
        moving = self.in_transit(since) if swept.sightings else set()
        sightings = (
            structs.replace(seen, site=self.number, status="contested" if seen.key in moving else seen.status)
            for seen in swept.sightings
        )
        return structs.replace(swept, sightings=tuple(sightings))

    def seems_unchanged(self, view: View) -> SeemsUnchanged:
        """A follower's ETags are not the recorded ones, so its hint is time: objects arrive before their commits."""
        if self.leads:
            return seems_to_be
        shipped = self.handle.site.stat(paths.commit(view.number)).modified
        return lambda entry, info: info.modified <= shipped + (0 if self.handle.site.traits.local else 1)


class SiteProver(Prover):
    """A prover that says which site it is and signs its replies. On a single site it is a plain `Prover`."""

    def __init__(self, handle: Handle) -> None:
        super().__init__(handle)
        self._placement = handle.key.placement  # an endpoint's handle has none
        self._roles: dict[Sites | None, SiteRole | None] = {}

    def role(self, view: View) -> SiteRole | None:
        if view.roster.sites not in self._roles:
            self._roles[view.roster.sites] = SiteRole.of(self.handle, view)
        return self._roles[view.roster.sites]

    def opening(self, view: View, request: OpenRequest) -> Opening:
        role = self.role(view)
        return structs.replace(super().opening(view, request), site=role.number if role else None)

    def view_at(self, number: int) -> View:
        try:
            return super().view_at(number)
        except RecordsDamaged:
            newest = self.handle.log.view(WARM_SECONDS)
            if newest.number < number and (role := self.role(newest)) and not role.leads:
                raise Contested("a site is behind the leader", advice="run `pdpstore sync`") from None
            raise

    def respond(self, challenge: Challenge) -> Response:
        response = super().respond(challenge)
        role = self.role(self.view_of(challenge))
        return role.signed(challenge, response) if role else response

    def answer(self, challenge: Challenge) -> Response:
        _refuse_unless_alone(self.view_of(challenge), challenge.alone)
        return super().answer(challenge)

    def block_reader(self, view: View, entries: Mapping[bytes, Entry]) -> BlockReader:
        role = self.role(view) if is_spread(view.roster) else None
        if role is None:
            return super().block_reader(view, entries)
        return ShardReader(
            self.handle, view, entries, self.read_errors, self.outages, site=role.number, placement=self._placement
        )

    def review_declared(self, prepared: Prepared) -> None:
        declared = prepared.block_reader.declared
        if role := self.role(prepared.view):
            found = ((t.position, t.key, declared[t.position]) for t in prepared.targets if t.position in declared)
            declared |= role.softened(prepared.view, found)

    def sweep(self, request: SweepRequest) -> Swept:
        _refuse_unless_alone(self.handle.log.view(WARM_SECONDS), request.alone)
        return self.sweep_here(request)

    def sweep_here(self, request: SweepRequest) -> Swept:
        view = self.handle.log.view()
        role = self.role(view)
        if role is None:
            return super().sweep(request)
        if is_spread(view.roster):
            return role.labelled(view, sweep_shards(self.handle, request.scope))
        return role.labelled(view, sweep(self.handle, request.scope, request.read_limit, role.seems_unchanged(view)))

    def sweep_part(self, request: SweepPartRequest) -> SweptPart:
        view = self.handle.log.view()
        role = self.role(view)
        if role is None:
            return super().sweep_part(request)
        if is_spread(view.roster):  # shards are not listed in the order of keys, so a part would save nothing
            return SweptPart(None)
        part = sweep_part(self.handle, request, role.seems_unchanged(view))
        return structs.replace(part, swept=part.swept and role.labelled(view, part.swept))


def _refuse_unless_alone(view: View, alone: bool) -> None:
    if is_spread(view.roster) and not alone:
        raise UsageError("no one site can answer for a spread vault", advice="ask an organizer")
