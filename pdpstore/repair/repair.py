"""`repair`: audit, repair what was found from wherever sound bytes are, and audit the result."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from pdpstore.audit.findings import with_steps
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.report import Report
from pdpstore.errors import (
    Contested,
    Error,
    IntegrityError,
    NoKey,
    NotFound,
    RecordsDamaged,
    StatusError,
    StoreWarning,
    UsageError,
    ignoring,
)
from pdpstore.log.view import View
from pdpstore.operations.run_audits import audit_vault
from pdpstore.protocol.messages import Scope
from pdpstore.records import paths
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.stripes import is_spread
from pdpstore.repair.objects import Job, ObjectRepair, Ranges, repair_object
from pdpstore.repair.record_files import RecordRepairer
from pdpstore.sites.leader import has_strayed, leader_of, learn_sites, sites_of, via_leader
from pdpstore.sites.site_state import SiteAccess
from pdpstore.store import ObjectInfo, Store
from pdpstore.util.ranges import prefix_end
from pdpstore.vault import recover
from pdpstore.vault.claims import covers
from pdpstore.vault.compare_listing import compared, large_set
from pdpstore.vault.connection import Place, local_path, scheme_of
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import identify, stat
from pdpstore.verifier.open_findings import Finding

_ROUNDS = 5
_IF_NO_SOUND_COPY = dict.fromkeys(
    ("corrupt", "missing"),
    "No sound copy was found. Name a backup that has one with `pdpstore repair --from BACKUP`, "
    "or record the loss with `pdpstore accept`.",
)


@dataclass
class Repaired:
    """What a repair wrote, and the audit that followed it."""

    report: Report
    """The audit of the result; of the vault as it was, for a dry run."""
    objects: list[ObjectRepair] = field(default_factory=list)
    records: dict[str, int] = field(default_factory=dict)
    """Record files put right, by site."""
    _unrepaired: dict[tuple[str, str, bool], ObjectRepair] = field(default_factory=dict, repr=False)

    def add(self, result: ObjectRepair) -> None:
        """What a later try says is lost takes the place of what an earlier one said."""
        subject = result.key, result.site, result.of_tags
        if earlier := self._unrepaired.pop(subject, None):
            earlier.lost = []
        self.objects.append(result)
        if result.lost:
            self._unrepaired[subject] = result

    def to_json(self) -> dict[str, Any]:
        def listed(
            ranges: Callable[[ObjectRepair], Ranges], chosen: Callable[[ObjectRepair], object]
        ) -> list[dict[str, Any]]:
            return [
                {"key": m.key, "site": m.site, "ranges": ranges(m), "from": sorted(m.sources)}
                for m in self.objects
                if chosen(m)
            ]

        return {
            "verdict": self.report.verdict,
            "mended": listed(lambda m: m.mended, lambda m: m.mended or m.written),
            "unmended": listed(lambda m: m.lost, lambda m: m.lost),
            "records": self.records,
            "audit": self.report.to_json(),
        }


def repair(
    handle: Handle, *, key: str = "", source: Place | None = None, dry_run: bool = False, full: bool = False
) -> Repaired:
    """Repair a vault, one key, or a folder of keys. `source` has copies under the same keys, or is one key's file."""
    if not dry_run and handle.key.secret is None:
        handle.writer(handle.log.view())
    learn_sites(handle)
    copies = _Copies(handle, source)
    options = _options_for(handle, key, full)
    done = Repaired(audit_vault(handle, options))
    tried: set[tuple[str, str | None]] = set()
    # A sample shows only some of the damage, so each audit of the result may show more.
    for _ in range(_ROUNDS):
        fresh = [finding for finding in done.report.findings if (finding.key, finding.site) not in tried]
        if not fresh:
            break
        tried.update((finding.key, finding.site) for finding in fresh)
        this_round = _Round(handle, options.scope(), copies, dry_run, done)
        this_round.run(fresh)
        handle = this_round.handle
        if dry_run:
            break
        done.report = audit_vault(handle, options)
    done.objects = [result for result in done.objects if result.written or result.mended or result.lost]
    lost = {result.key for result in done.objects if result.lost}
    done.report.findings = [
        with_steps([one], _IF_NO_SOUND_COPY)[0] if one.key in lost else one for one in done.report.findings
    ]
    return done


def _options_for(handle: Handle, key: str, full: bool) -> AuditOptions:
    """Never resumes a full audit: a block that an earlier run checked may be damaged now."""
    if not key:
        return AuditOptions(full=full, restart=full)
    prefix = key.removesuffix("/") + "/"
    try:
        view = via_leader(handle).log.view()
        if view.get(key_bytes(key)) is None:
            if next(view.items(key_bytes(prefix), prefix_end(key_bytes(prefix))), None) is None:
                raise NotFound(f"{handle.place} tracks no object at or under {key!r}")
            return AuditOptions(full=full, restart=full, prefix=prefix)
    except StatusError:
        pass  # the audit meets it too
    return AuditOptions(full=True, restart=True, keys=(key,))


class _Copies:
    def __init__(self, handle: Handle, source: Place | None) -> None:
        self._store: Store | None = None
        self._name = ""
        if source is None:
            return
        path = local_path(os.fspath(source)) if scheme_of(os.fspath(source)) == "file" else None
        if path is not None and not path.exists():
            raise UsageError(f"there is no copy at {path}")
        if path is not None and not path.is_dir():
            source = path.resolve().parent
            self._name = path.resolve().name
        self._store = handle.connection.open(source)

    def of(self, key: str) -> tuple[Store, str] | None:
        return (self._store, self._name or key) if self._store else None


class _Round:
    """Repairs what one audit found."""

    def __init__(self, handle: Handle, scope: Scope, copies: _Copies, dry_run: bool, done: Repaired) -> None:
        self._scope = scope
        self._copies = copies
        self._dry_run = dry_run
        self._done = done
        self._left_out: set[str] = set()
        self._made_tables = False
        self._open(handle)

    def _open(self, handle: Handle) -> None:
        self.handle = via_leader(handle, fresh=True)
        self._sites = list(filter(self._may_repair, sites_of(self.handle, self.handle.log.view().roster)))

    def _may_repair(self, site: SiteAccess) -> bool:
        if site.name in self._left_out:
            return False
        try:
            if site.handle is self.handle or not has_strayed(self.handle, site):
                return True
            cause = (
                "it holds signed writes that the vault's log lacks. Copy what you need of its objects, "
                f"delete {paths.LOG} there, and repair again"
            )
        except Error as error:
            cause = str(error)
        self._left_out.add(site.name)
        warnings.warn(f"{site.name} is left out of the repair, because {cause}", StoreWarning, stacklevel=2)
        return False

    def run(self, findings: Sequence[Finding]) -> None:
        restored: set[int] = set()
        if any(finding.status in ("records-damaged", "rolled-back") or not finding.key for finding in findings):
            self._pay_debts()
            restored = self._repair_records()
            if self.handle.replicas.stands_in and not self._dry_run:
                self._open(self.handle)  # the leader may be fit again
        damaged = self._damaged(findings)
        for key, numbers in damaged.items():
            self._repair_key(key, numbers)
        # The sweep names only so many, and none at a site without records.
        wholly = {finding.site for finding in findings if not finding.key or finding.status == "missing"}
        for site in self._sites:
            if wholly & {site.name, None}:
                for key in _suspects(self.handle, site, site.number in restored):
                    if site.number not in damaged.get(key, ()) and (self._covers(key) or site.number in restored):
                        self._repair_key(key, {site.number})
        if self._made_tables and not self._dry_run:
            self._repair_records()  # moved tags are made from the tables
        self._pay_debts()

    def _covers(self, key: bytes) -> bool:
        return key in self._scope.keys if self._scope.keys else key.startswith(self._scope.prefix)

    def _pay_debts(self) -> None:
        """So that a site that is merely behind gets its objects with its commits."""
        if not self._dry_run and not self.handle.replicas.stands_in:
            with ignoring(StatusError):  # the audit that follows names a site that could not be updated
                self.handle.replicas.catch_up(thorough=True)

    def _repair_records(self) -> set[int]:
        repairer = RecordRepairer(self.handle, self.handle.log.view(), self._sites, self._dry_run)
        counts = self._done.records
        repairer.run()
        counts |= {site: counts.get(site, 0) + count for site, count in repairer.repaired.items()}
        return repairer.new_heads

    def _damaged(self, findings: Sequence[Finding]) -> dict[bytes, set[int]]:
        """By key, the sites to repair. An object that was not checked is not replaced, but for a mirror's doubt."""
        damaged: dict[bytes, set[int]] = {}
        for finding in findings:
            in_doubt = finding.site and finding.status == "contested" and not self.handle.replicas.stands_in
            if finding.key and (finding.is_damage or in_doubt) and finding.site not in self._left_out:
                named = [site.number for site in self._sites if site.name == finding.site]
                damaged.setdefault(key_bytes(finding.key), set()).update(named or (site.number for site in self._sites))
        return damaged

    def _repair_key(self, key: bytes, numbers: set[int]) -> None:
        handle = self.handle
        sites = [site for site in self._sites if site.number in numbers]
        plain = not handle.key.placement
        leads = not handle.replicas.stands_in
        try:
            if plain and leads and not self._dry_run:
                with ignoring(IntegrityError):
                    recover.roll_forward(handle, key)
            looked_at = [site for site in self._sites if plain and (site in sites or site.handle is handle)]
            seen = {site.number: stat(site.handle, key) for site in looked_at}
            view, tracked = handle.log.lookup(key)
            if tracked is None or any(covers(claim, tracked) for claim in view.state.claims_on(key, "delete")):
                return
            if plain and leads and _is_newer_write(handle, view, key, seen[leader_of(handle, view.roster).number]):
                return
            job = Job(
                handle, view, self._sites, key, tracked.entry, self._copies.of(key_text(key)), seen, self._dry_run
            )
            for result in repair_object(job, sites):
                self._made_tables |= result.of_tags and bool(result.mended)
                self._done.add(result)
        except NoKey:
            raise
        except Error as error:
            warnings.warn(f"{key_text(key)!r} was not repaired, because {error}", StoreWarning, stacklevel=2)


def _suspects(handle: Handle, site: SiteAccess, restored: bool) -> Iterator[bytes]:
    """All that a lost site may lack, which is more than one audit would name."""
    view = handle.log.view()
    if not is_spread(view.roster):
        # A mirror's sweep trusts the time of its newest commit, which says nothing once that has been restored.
        every = restored and site is not leader_of(handle, view.roster)
        for key, tracked, info in compared(site.handle, view):
            if tracked and (every or not info or info.size != tracked.entry.size):
                yield key
        return
    with large_set(info.key for info in site.store.list(paths.SHARDS)) as present:
        for key, tracked in view.items():
            with ignoring(RecordsDamaged):  # the audit names it
                if not all(
                    present(paths.shard(extent.run.segment)) for extent in handle.record_files.extents(tracked.entry)
                ):
                    yield key


def _is_newer_write(handle: Handle, view: View, key: bytes, info: ObjectInfo | None) -> bool:
    """A write that the log does not have yet must not be taken for damage and undone."""
    try:
        return identify(handle, view, key, info).record is not None
    except Contested:
        return True
    except IntegrityError:
        return False
