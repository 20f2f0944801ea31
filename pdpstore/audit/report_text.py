"""Figures and claims as people read them, the same in the terminal and on the page."""

from decimal import ROUND_FLOOR, Decimal

from pdpstore.audit.findings import Finding
from pdpstore.audit.report import Coverage

_RANGES_SHOWN = 6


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


def claim(confidence: float, damage_rate: float) -> str:
    return (
        f"damage to {percent(damage_rate)} of the blocks or more would have been met with {percent(confidence)} chance"
    )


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
