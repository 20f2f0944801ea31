"""`repair`: audit, mend what was found from wherever sound bytes are, and audit the result."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pdpstore.audit import running
from pdpstore.audit.findings import Finding
from pdpstore.audit.report import Report
from pdpstore.errors import Contested, Error, IntegrityError, StatusError, StoreWarning, UsageError
from pdpstore.records import paths
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.stripes import is_spread
from pdpstore.store import Store
from pdpstore.vault import recovery
from pdpstore.vault.handle import Handle
from pdpstore.vault.identifying import identify, stat
from pdpstore.vault.listing import compared, large_set
from pdpstore.vault.log.view import View
from pdpstore.vault.mending.objects import Job, Mend, Ranges, mend
from pdpstore.vault.mending.records import RecordMender
from pdpstore.vault.multisite.sites import SiteAccess, acting, leader_of, sites_of
from pdpstore.vault.places import Place, local_path, scheme_of

_ROUNDS = 5


@dataclass
class Repaired:
    report: Report
    """The audit of the result; of the vault as it was, for a dry run."""
    objects: list[Mend] = field(default_factory=list)
    records: dict[str, int] = field(default_factory=dict)
    """Record files put right, by site."""

    def to_json(self) -> dict[str, Any]:
        def listed(ranges: Callable[[Mend], Ranges], chosen: Callable[[Mend], object]) -> list[dict[str, Any]]:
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
    """Mend a vault, or one key of it. `source` is a place with copies under the same keys, or one key's file."""
    if not dry_run and handle.key.secret is None:
        handle.writer(handle.ledger.view())
    copies = _Copies(handle, source)
    options = running.Options(full=full or bool(key), keys=(key,) if key else None)
    done = Repaired(running.audit(handle, options))
    tried: set[tuple[str, str | None]] = set()
    # A sample shows only some of the damage, so each audit of the result may show more.
    for _ in range(_ROUNDS):
        fresh = [finding for finding in done.report.findings if (finding.key, finding.site) not in tried]
        if not fresh:
            break
        tried.update((finding.key, finding.site) for finding in fresh)
        handle = _mend_all(handle, fresh, copies, dry_run, done)
        if dry_run:
            break
        done.report = running.audit(handle, options)
    return done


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
            source, self._name = path.resolve().parent, path.resolve().name
        self._store = handle.connection.open(source)

    def of(self, key: str) -> tuple[Store, str] | None:
        return (self._store, self._name or key) if self._store else None


def _mend_all(handle: Handle, findings: Sequence[Finding], copies: _Copies, dry_run: bool, done: Repaired) -> Handle:
    handle = acting(handle.fresh())
    view = handle.ledger.view()
    sites = list(_reachable(handle, view))
    # The sweep names only so many, and none at a site without records.
    wholly = {finding.site for finding in findings if not finding.key or finding.status == "missing"}
    if any(finding.status in ("records-damaged", "rolled-back") or not finding.key for finding in findings):
        _pay_debts(handle, dry_run)
        view = handle.ledger.view()
        mender = RecordMender(handle, view, sites, dry_run)
        mender.run()
        done.records |= {site: done.records.get(site, 0) + count for site, count in mender.mended.items()}
    if not dry_run:
        handle = leader_of(handle, view.roster).handle.fresh()
        view = handle.ledger.view()
        sites = list(_reachable(handle, view))
    damaged: dict[bytes, set[int]] = {}
    for finding in (finding for finding in findings if finding.key and (finding.is_damage or finding.site)):
        named = [site.number for site in sites if site.name == finding.site] or [site.number for site in sites]
        damaged.setdefault(key_bytes(finding.key), set()).update(named)
    for key, numbers in damaged.items():
        _mend_object(handle, sites, key, numbers, copies, dry_run, done)
    for site in (site for site in sites if site.name in wholly):
        for key in (key for key in _absent(handle, view, site) if site.number not in damaged.get(key, ())):
            _mend_object(handle, sites, key, {site.number}, copies, dry_run, done)
    if not dry_run:
        _pay_debts(handle, dry_run)
    return handle


def _pay_debts(handle: Handle, dry_run: bool) -> None:
    """So that a site that is merely behind gets its objects with its commits."""
    if not dry_run:
        with suppress(StatusError):  # the audit that follows names a site that could not be paid
            handle.replicate(thorough=True)


def _reachable(handle: Handle, view: View) -> Iterator[SiteAccess]:
    for site in sites_of(handle, view.roster):
        try:
            site.handle.shelf.newest_commit()
        except Error as error:
            warnings.warn(f"{site.name} is left out of the repair, because {error}", StoreWarning, stacklevel=2)
        else:
            yield site


def _absent(handle: Handle, view: View, site: SiteAccess) -> Iterator[bytes]:
    """All that a lost site lacks, which is more than one audit would name."""
    if not is_spread(view.roster):
        pairs = compared(site.handle, view)
        yield from (key for key, tracked, info in pairs if tracked and (not info or info.size != tracked.entry.size))
        return
    with large_set(info.key for info in site.store.list(paths.SHARDS)) as present:
        for key, tracked in view.items():
            if not all(present(paths.shard(extent.run.segment)) for extent in handle.shelf.extents(tracked.entry)):
                yield key


def _mend_object(
    handle: Handle,
    sites: Sequence[SiteAccess],
    key: bytes,
    numbers: set[int],
    copies: _Copies,
    dry_run: bool,
    done: Repaired,
) -> None:
    try:
        if not dry_run and not is_spread(handle.ledger.view().roster):
            with suppress(IntegrityError):
                recovery.roll_forward(handle, key)
        view, tracked = handle.ledger.lookup(key)
        if tracked is None or _is_being_written(handle, view, key):
            return
        job = Job(handle, view, sites, key, tracked.entry, copies.of(key_text(key)), dry_run)
        done.objects += mend(job, [site for site in sites if site.number in numbers])
    except StatusError as error:
        warnings.warn(f"{key_text(key)!r} was not repaired, because {error}", StoreWarning, stacklevel=2)


def _is_being_written(handle: Handle, view: View, key: bytes) -> bool:
    """A newer write or a delete must not be taken for damage and undone."""
    if view.state.claims_on(key, "delete"):
        return True
    try:
        return not handle.stands_in and identify(handle, view, key, stat(handle, key)).record is not None
    except Contested:
        return True
    except StatusError:
        return False
