"""The pictures of the report page, as inline SVG that scales with its box."""

import time
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median
from xml.etree.ElementTree import Element

from pdpstore.audit.past_audits import Audited
from pdpstore.audit.report_text import percent, ranges_text
from pdpstore.verifier.open_findings import Finding
from pdpstore.verifier.verdict import combined
from pdpstore.watch.html import tag

_WIDTH = 1000
_MOST_SLOTS = 180
# Height tells the verdicts apart too, for those who cannot go by colour.
_HEIGHTS = {"intact": 22, "inconclusive": 33, "damaged": 44}


def when(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.gmtime(seconds))


class Axis:
    """From the first audit to now, in slots as wide as the usual pause between audits. So a gap shows as one."""

    def __init__(self, history: Sequence[Audited], now: float) -> None:
        self.start = history[0].time
        self.end = max(now, history[-1].time)
        span = max(self.end - self.start, 1e-3)
        gaps = [later.time - earlier.time for earlier, later in pairwise(history)]
        self._step = min(max(median(gaps) if gaps else span, span / _MOST_SLOTS), span / 24)
        self.slot_width = _WIDTH / (round(span / self._step) + 1)

    def slot(self, moment: float) -> int:
        return round((moment - self.start) / self._step)

    def labels(self) -> Element:
        moments = (self.start + (self.end - self.start) * third / 3 for third in range(4))
        return tag("div.axis", (tag("span", when(moment)) for moment in moments))

    def slots(self, history: Sequence[Audited]) -> dict[int, list[Audited]]:
        slots: dict[int, list[Audited]] = {}
        for audit in history:
            slots.setdefault(self.slot(audit.time), []).append(audit)
        return slots

    def bar(self, kind: str, slot: int, height: float, of: int, title: str) -> Element:
        x = slot * self.slot_width
        width = self.slot_width * 0.8
        box = {"x": f"{x:.2f}", "y": f"{of - height:.2f}", "width": f"{width:.2f}", "height": f"{height:.2f}"}
        return tag(f"rect.{kind}", tag("title", title), **box)


def _svg(kind: str, height: int, label: str, shapes: Sequence[Element]) -> Element:
    box = f"0 0 {_WIDTH} {height}"
    return tag(f"svg.{kind}", shapes, viewBox=box, preserveAspectRatio="none", role="img", aria_label=label)


def verdicts(history: Sequence[Audited], axis: Axis) -> Element:
    bars = []
    for slot, audits in axis.slots(history).items():
        verdict = combined(audit.verdict for audit in audits)
        several = f", the worst of {len(audits)} audits" if len(audits) > 1 else ""
        bars.append(axis.bar(verdict, slot, _HEIGHTS[verdict], 44, f"{when(audits[0].time)}: {verdict}{several}"))
    return _svg("chart", 44, f"The verdicts of {len(history)} audits over time", bars)


def coverage(history: Sequence[Audited], axis: Axis) -> Element:
    bars = []
    for slot, audits in axis.slots(history).items():
        if shares := [audit.coverage.share for audit in audits if audit.coverage and not audit.scope]:
            title = f"{when(audits[0].time)}: {percent(max(shares))} of the walk"
            bars.append(axis.bar("walked", slot, max(1, 60 * max(shares)), 60, title))
    return _svg("chart.tall", 60, "How far each walk over all blocks had come", bars)


def shares(counts: Mapping[str, int], most: int) -> Element:
    """Findings of each kind end to end, on a scale that `most` fills."""
    bars = []
    x = 0.0
    for kind, count in counts.items():
        width = max(8, _WIDTH * count / most)
        bars.append(tag(f"rect.{kind}", x=f"{x:.1f}", y=0, width=f"{width:.1f}", height=14))
        x += width
    return _svg("share", 14, ", ".join(f"{count:,} {kind}" for kind, count in counts.items()), bars)


def ranges(finding: Finding, size: int) -> Element:
    """An object from its first byte to its last. Even one byte of a terabyte stays visible."""
    size = max(size, 1, *(end for _, end in finding.ranges))
    kind = "damaged" if finding.is_damage else "inconclusive"
    marks = {}
    for start, end in finding.ranges or [(0, size)]:
        width = max(8, round(_WIDTH * (end - start) / size))
        x = min(round(_WIDTH * start / size), _WIDTH - width)
        marks[x, width] = tag(f"rect.{kind}", x=x, y=0, width=width, height=14)
    return _svg("object", 14, ranges_text(finding) or "the whole object", list(marks.values()))
