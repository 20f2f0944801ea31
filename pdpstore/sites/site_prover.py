"""What a prover does differently because it is one of several sites."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from msgspec import structs

from pdpstore.errors import RecordsDamaged
from pdpstore.home.keys import Secret
from pdpstore.log.record_files import SiteKey
from pdpstore.log.view import View
from pdpstore.protocol.messages import DAMAGE, Challenge, Response, Status, Swept
from pdpstore.records import paths
from pdpstore.records.codec import from_file
from pdpstore.records.commits import keys_of
from pdpstore.records.entries import Entry
from pdpstore.sites.replicate import notes_at
from pdpstore.store import ObjectInfo
from pdpstore.vault.handle import Handle

_KEY_BYTES = 1024


@dataclass(frozen=True)
class SiteRole:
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

    def unchanged_since_shipped(self, view: View) -> Callable[[Entry, ObjectInfo], bool]:
        """A mirror's ETags are not the recorded ones, so its hint is time: objects arrive before their commits."""
        shipped = self.handle.site.stat(paths.commit(view.number)).modified
        return lambda entry, info: info.modified <= shipped + (0 if self.handle.site.traits.local else 1)
