"""A summary of a vault, from its verified records. It reads no data."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from pdpstore.audit import past_audits, saved_findings
from pdpstore.operations.bucket_hazards import lifecycle_warnings
from pdpstore.records import paths
from pdpstore.sites.leader import standings
from pdpstore.util.text import time_text
from pdpstore.vault.handle import Handle


@dataclass(frozen=True, kw_only=True)
class Status:
    """What `pdpstore status` shows."""

    vault: str
    id: str
    records: str
    objects: int
    blocks: int
    bytes: int
    block_size: int
    head: str
    last_commit: str
    announced: int
    """Writes, edits and deletes that have begun and are not yet in the log."""
    key: Literal["owner", "member", "public"]
    anonymous: bool
    single_writer: bool
    last_audit: str | None
    """When this home last audited the whole vault."""
    last_verdict: str | None
    open_findings: list[dict[str, str]]
    """The key and status of each."""
    covered_since: str | None
    """All data written before this time has been checked at least once since."""
    untracked: int | None
    """As the last audit with a sweep counted them."""
    commits_behind: dict[str, int | None]
    """By mirror; None for one that cannot be read."""
    warnings: list[str]
    """Lifecycle rules that cover the records."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def status_of(handle: Handle) -> Status:
    handle.layout.flush()
    view = handle.log.view()
    records = handle.record_files.store
    objects, blocks, size = view.totals()
    audits = [one for one in past_audits.history(handle.home, handle.vault) if not one.scope] if handle.home else []
    findings = saved_findings.open_findings(handle.home, handle.vault) if handle.home else []
    followers = [one for one in standings(handle, view) if not one.leads] if view.roster.sites else []
    return Status(
        last_audit=time_text(audits[-1].time) if audits else None,
        last_verdict=audits[-1].verdict if audits else None,
        open_findings=[{"key": finding.key, "status": finding.status} for finding in findings],
        covered_since=max((one.coverage.covered_since or "" for one in audits if one.coverage), default="") or None,
        untracked=next((one.untracked for one in reversed(audits) if one.swept), None),
        commits_behind={one.site: None if one.failure else one.owed for one in followers},
        vault=handle.place,
        id=handle.vault.hex(),
        records=records.place,
        objects=objects,
        blocks=blocks,
        bytes=size,
        block_size=view.roster.block_size,
        head=str(view.state.pin),
        last_commit=time_text(view.state.head.time),
        announced=len(view.state.carried.claims) + sum(1 for _ in records.list(paths.PENDING)),
        key="owner" if handle.key.is_owner else "member" if handle.key.secret else "public",
        anonymous=view.roster.group is not None,
        single_writer=view.roster.single_writer,
        warnings=lifecycle_warnings(handle),
    )
