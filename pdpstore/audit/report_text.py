"""Figures and claims as people read them, the same in the terminal and on the page."""

import re
from collections.abc import Mapping
from decimal import ROUND_FLOOR, Decimal

from pdpstore.audit.report import Coverage, Report
from pdpstore.util.advice import with_vault
from pdpstore.verifier.open_findings import Finding

_RANGES_SHOWN = 6


def next_step(report: Report, finding: Finding) -> str:
    """A finding's advice, for whoever made this report."""
    if report.under_grant and re.search("`pdpstore (accept|adopt|forget|repair|site|sync)", finding.advice):
        return f"Send this report to the vault's owner. For the owner: {finding.advice}"
    return finding.advice if report.under_grant else with_vault(finding.advice, report.vault)


def percent(share: float) -> str:
    """Rounded down, so that 0.99996 is never 100%."""
    exact = Decimal(repr(share)) * 100
    places = max(2, 1 - exact.adjusted()) if exact else 0
    return f"{exact.quantize(Decimal(1).scaleb(-min(places, 20)), ROUND_FLOOR).normalize():f}%"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.1f} s"


def minute(moment: str) -> str:
    """A time as reports hold it, shortened."""
    return f"{moment[:10]} {moment[11:16]} UTC"


def claim(confidence: float, damage_rate: float, by: Mapping[str, float | None] | None = None) -> str:
    """What a sample shows, by each measure that reached the confidence."""
    measures = [name for name, chance in (by or {"blocks": confidence}).items() if (chance or 0) >= confidence]
    named = f"{', '.join(measures[:-1])} or {measures[-1]}" if len(measures) > 1 else "blocks"
    return f"a {percent(confidence)} chance of detecting damage to {percent(damage_rate)} of the {named}"


def ranges_text(finding: Finding) -> str:
    shown = ", ".join(f"{start:,} to {end:,}" for start, end in finding.ranges[:_RANGES_SHOWN])
    more = len(finding.ranges) - _RANGES_SHOWN
    return f"bytes {shown}" + (f" and {more:,} more ranges" if more > 0 else "") if shown else ""


def coverage_text(coverage: Coverage) -> str:
    unread = f", but {coverage.blocks_unread:,} blocks could not be read" if coverage.blocks_unread else ""
    if not coverage.blocks_left:
        return f"the walk that began at {minute(coverage.began)} has reached the end{unread}"
    due = f", due to end by {minute(coverage.due)}" if coverage.due else ""
    return f"{percent(coverage.share)} of the blocks since {minute(coverage.began)}{due}{unread}"
