"""A vault's methods for adopting, accepting, repairing, and for keeping its log and records in order."""

import warnings
from collections.abc import Iterator, Sequence

from pdpstore.adopt.options import AdoptOptions
from pdpstore.adopt.result import Adopted
from pdpstore.api.base import Advance, Reached, VaultBase
from pdpstore.errors import StoreWarning
from pdpstore.gc.collect import Collected, gc
from pdpstore.history.events import ACTIONS, Event, Filter, events
from pdpstore.history.verify_log import Replayed, replay
from pdpstore.log.proposals import Proposal
from pdpstore.records.commits import Note
from pdpstore.repair.accept import accept, adopt
from pdpstore.repair.repair import Repaired, repair
from pdpstore.sites.leader import via_leader
from pdpstore.vault.connection import Place
from pdpstore.vault.recover import Synced, sync
from pdpstore.vault.usable_tags import SHORTEST_GRACE


class MaintenanceMethods(VaultBase):
    """The methods of `Vault` that bring its records in line with its objects."""

    def adopt(
        self,
        *,
        prefix: str = "",
        include: Sequence[str] = (),
        exclude: Sequence[str] = (),
        accept_changes: bool = False,
        refresh_expiry: bool = False,
        dry_run: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        skip_classes: Sequence[str] = (),
        follow: bool = False,
        follow_deletes: bool = False,
        retire_expired: bool = False,
        max_change: float | None = None,
        min_age: float = 0.0,
        manifests: Sequence[Place] = (),
        progress: Reached | None = None,
    ) -> Adopted:
        """Tag the objects that are already there. The keywords are the options of `pdpstore adopt`."""
        options = AdoptOptions(
            prefix=prefix,
            include=include,
            exclude=exclude,
            accept_changes=accept_changes,
            refresh_expiry=refresh_expiry,
            dry_run=dry_run,
            workers=workers,
            scheduler=scheduler,
            skip_classes=skip_classes,
            follow=follow,
            follow_deletes=follow_deletes,
            retire_expired=retire_expired,
            max_change=max_change,
            min_age=min_age,
            manifests=manifests,
        )
        return adopt(self._handle, options, progress)

    def accept(self, key: str = "", *, dry_run: bool = False, progress: Reached | None = None) -> Adopted:
        """Take a known loss, change or restore as the new truth; with no key, all of them."""
        accepted = accept(self._handle, key, dry_run, progress)
        self._handle = self._handle.fresh()  # the cached head may be one that was given up
        for warning in accepted.warnings:
            warnings.warn(warning, StoreWarning, stacklevel=2)
        return accepted

    def repair(
        self, key: str = "", *, source: Place | None = None, dry_run: bool = False, full: bool = False
    ) -> Repaired:
        """Repair damage from a mirror, parity, an older version or the copies at `source`, and audit the result."""
        done = repair(self._handle, key=key, source=source, dry_run=dry_run, full=full)
        self._handle = via_leader(self._handle, fresh=True)
        return done

    def log(
        self,
        key: str = "",
        *,
        writer: str | None = None,
        actions: Sequence[str] = ACTIONS,
        since: float | None = None,
        until: float | None = None,
    ) -> Iterator[Event]:
        """Who changed what, newest first. `since` and `until` are seconds since 1970."""
        return events(self._handle, Filter(key=key, writer=writer, actions=actions, since=since, until=until))

    def verify_log(self, *, progress: Reached | None = None) -> Replayed:
        """Replay the log from its start, and raise unless every signature and catalogue root is right."""
        return replay(self._handle, progress)

    def gc(
        self,
        grace: float = SHORTEST_GRACE,
        *,
        dry_run: bool = False,
        now: bool = False,
        progress: Advance | None = None,
    ) -> Collected:
        """Mark unneeded records for deletion, and delete those that were marked `grace` seconds ago."""
        return gc(self._handle, grace, dry_run=dry_run, now=now, progress=progress)

    def sync(self, *, progress: Advance | None = None) -> Synced:
        """Commit the writes that reached the store but not the log, and bring mirrors up to date."""
        return sync(self._handle, progress)

    def heartbeat(self) -> str:
        """Sign a commit that changes nothing, so that an idle vault passes an auditor's `max_age`. Returns the head."""
        self._handle.log.view()
        return str(self._handle.commit(Proposal(lambda _: [Note("heartbeat")])).state.pin)
