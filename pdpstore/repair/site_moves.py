"""Adding and removing a site, each with the audit that makes it safe."""

from collections.abc import Callable

from pdpstore.audit.options import AuditOptions
from pdpstore.errors import IntegrityError, Unavailable
from pdpstore.operations.run_audits import audit_vault
from pdpstore.repair.repair import Repaired, repair
from pdpstore.sites import admin
from pdpstore.sites.leader import sites_of
from pdpstore.vault.handle import Handle


def add_site(
    handle: Handle, place: str, replacing: str | None = None, progress: Callable[[int], None] | None = None
) -> Repaired:
    """The repair audits the new site, and gives one of a spread vault its shards."""
    admin.add_site(handle, place, replacing, progress)
    return repair(handle)


def remove_site(handle: Handle, place: str, force: bool = False) -> None:
    """Nothing that only this site still holds is lost: the others are checked whole and repaired first."""
    leaving = admin.removable(handle, place)
    if not force:
        report = repair(handle, full=True).report
        if report.verdict != "intact" and all(finding.site == leaving.name for finding in report.findings):
            others = [site.name for site in sites_of(handle, handle.log.view().roster) if site.name != leaving.name]
            report = audit_vault(handle, AuditOptions(full=True, restart=True, sites=tuple(others)))
        left = [finding for finding in report.findings if finding.site != leaving.name]
        if left:
            raise (IntegrityError if any(finding.is_damage for finding in left) else Unavailable)(
                f"{leaving.name} stays, because {left[0].key or 'the vault'!r} is {left[0].status} at "
                f"{left[0].site or 'another site'}: see `pdpstore audit`, or use --force"
            )
        if report.verdict != "intact" and report.objects:
            cause = f"{leaving.name} stays, because the audit of the other sites was inconclusive"
            raise Unavailable(cause, advice="see `pdpstore audit --full`, or use --force")
    admin.remove_site(handle, place)
