"""The result of an audit: what was shown, what was not, and what it cost."""

import time
from collections.abc import Sequence
from typing import Any

import msgspec

from pdpstore.audit.findings import dated, finding_of
from pdpstore.audit.options import AuditOptions
from pdpstore.errors import BY_STATUS, Error, Unavailable
from pdpstore.util.text import time_text
from pdpstore.verifier.open_findings import Finding, Lap, OpenFinding, within
from pdpstore.verifier.verdict import Verdict, combined, of_each_site

_NO_CONFIDENCE: dict[str, float | None] = {"blocks": 0.0, "bytes": None, "objects": None}
_SUMMED = ("proof_bytes", "bytes_received", "bytes_read", "blocks_walked", "blocks_rechecked")


class Coverage(msgspec.Struct, kw_only=True):
    """How far a walk over every block has come."""

    began: str
    share: float
    blocks_left: int
    blocks_unread: int = 0
    covered_since: str | None = None
    """Every block of every object not written since this time has been checked since."""
    due: str | None = None


def coverage_of(lap: Lap, period: float | None) -> Coverage:
    return Coverage(
        began=time_text(lap.began),
        share=1.0 if lap.finished else lap.done / (lap.done + lap.left),
        blocks_left=lap.left,
        blocks_unread=lap.unchecked,
        covered_since=None if lap.covered_since is None else time_text(lap.covered_since),
        due=time_text(lap.began + period) if period and not lap.finished else None,
    )


class Report(msgspec.Struct, kw_only=True):
    """The result of one audit of one vault."""

    vault: str
    verdict: Verdict = "inconclusive"
    objects: int = 0
    blocks: int = 0
    blocks_checked: int = 0
    """By this audit's own sample, or by a full audit that began in this run."""
    confidence: float = 0.0
    """The chance that this audit would have met damage to `damage_rate` of the blocks; never more than was reached."""
    damage_rate: float = 0.0
    proof_bytes: int = 0
    bytes_received: int = 0
    """From a remote prover, its replies; with the prover in this process, the data that it read."""
    untracked: int = 0
    pending: int = 0
    findings: list[Finding] = []
    bytes: int = 0
    swept: bool = False
    head: str = ""
    notes: list[str] = []
    scope: str = ""
    started: str = ""
    seconds: float = 0.0
    bytes_read: int = 0
    """From the store, by the prover's word."""
    blocks_excused: int = 0
    blocks_set_aside: int = 0
    blocks_rechecked: int = 0
    blocks_walked: int = 0
    coverage: Coverage | None = None
    confidence_by: dict[str, float | None] = msgspec.field(default_factory=lambda: dict(_NO_CONFIDENCE))
    """The chance of detecting damage to `damage_rate` of the blocks, bytes and objects; None where not covered."""
    under_grant: bool = False
    """The audit was a third party's, who can only tell the owner."""
    commits_behind: int | None = None
    """In the audit of a copy: how far it lags behind the original."""
    of_copy: bool = False
    """The audit was of a backup or replica, which takes no writes."""

    def to_json(self) -> dict[str, Any]:
        # Not through msgspec: a file name that is not UTF-8 has no place in its strings.
        fields = msgspec.structs.asdict(self)
        fields["findings"] = [
            {name: value for name, value in msgspec.structs.asdict(finding).items() if value is not None}
            | {"ranges": [list(span) for span in finding.ranges]}
            for finding in self.findings
        ]
        fields["coverage"] = msgspec.to_builtins(self.coverage)
        return fields

    @property
    def got_through(self) -> bool:
        """Whether it did its work. One that left out only archived or expired objects did, though not "intact"."""
        doubts = {finding.status for finding in self.findings if not finding.is_damage}
        if doubts - {"archived", "expired"}:
            return False
        return self.verdict != "inconclusive" or (bool(doubts) and self.confidence > 0)

    def raise_unless_intact(self) -> None:
        if self.verdict == "intact":
            return
        if not self.findings:
            raise Unavailable(f"could not tell whether {self.vault} is intact: {' '.join(self.notes)}")
        first = max(self.findings, key=lambda finding: finding.is_damage)
        others = f" (one of {len(self.findings):,} findings)" if len(self.findings) > 1 else ""
        message = f"{first.key or self.vault!r} is {first.status}{others}. {first.advice}"
        raise BY_STATUS[first.status](message, first.key, first.ranges)


def of_sites(answers: Sequence[tuple[str | None, Report]], more: Sequence[Finding], left_out: Sequence[str]) -> Report:
    """One report from those of a vault's sites, and `more` findings. It claims what the weakest of them showed."""
    reports = [report for _, report in answers]
    findings = [*(finding for report in reports for finding in report.findings), *more]
    notes = list(dict.fromkeys(note for report in reports for note in report.notes))
    opened = [report for report in reports if report.head] or reports
    verdict = of_each_site([(site, report.verdict) for site, report in answers], more)
    choose = min if verdict == "intact" else max  # intact only as of the head that every site has shown
    return msgspec.structs.replace(
        choose(opened, key=lambda report: int(report.head.partition(":")[0] or 0)),
        verdict=verdict,
        confidence_by={name: _least([report.confidence_by[name] for report in reports]) for name in _NO_CONFIDENCE},
        findings=findings,
        notes=[*notes, f"Not audited: {', '.join(left_out)}."] if left_out else notes,
        blocks_checked=min(report.blocks_checked for report in opened),
        confidence=min(report.confidence for report in reports),
        swept=all(report.swept for report in reports),
        seconds=max(report.seconds for report in reports),
        untracked=max(report.untracked for report in reports),
        **{field: sum(getattr(report, field) for report in reports) for field in _SUMMED},
    )


def _least(chances: Sequence[float | None]) -> float | None:
    return None if None in chances else min(chance or 0.0 for chance in chances)


def failure_report(name: str, error: Error, options: AuditOptions, earlier: Sequence[OpenFinding] = ()) -> Report:
    """The report of an audit that could not begin. What `earlier` ones found stays open."""
    found = [finding_of(error), *(dated(one) for one in within(options.scope(), earlier))]
    verdict = combined([], found)
    started = time_text(time.time())
    scope = options.scope_text()
    return Report(vault=name, verdict=verdict, damage_rate=options.damage, findings=found, started=started, scope=scope)
