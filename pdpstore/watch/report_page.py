"""The audit history as one HTML page that loads nothing and runs no script."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median
from xml.etree.ElementTree import Element

from pdpstore.audit.findings import OF_WHOLE_OBJECTS
from pdpstore.audit.past_audits import Audited
from pdpstore.audit.report_text import claim, coverage_text, duration, minute, percent, ranges_text
from pdpstore.util.advice import ADOPT_THE_REST, with_vault
from pdpstore.util.text import counted, size_text
from pdpstore.verifier.open_findings import OpenFinding
from pdpstore.verifier.verdict import Verdict
from pdpstore.watch import charts
from pdpstore.watch.charts import when
from pdpstore.watch.html import Content, document, tag
from pdpstore.watch.page_style import STYLE

MAX_OBJECTS = 500
_FOLDERS = 8
_RECENT = 30
_STALE = 86_400


@dataclass(frozen=True)
class Story:
    """One vault's audit history and open findings."""

    name: str
    history: Sequence[Audited]
    findings: Sequence[OpenFinding]
    commits_behind: Mapping[str, int | None] = field(default_factory=dict)
    """By mirror."""
    last_checked: Sequence[tuple[str, float | None]] = ()
    """Keys, each with the time since which all of the object has been checked, oldest first."""

    @property
    def whole(self) -> Audited | None:
        """The last audit of the whole vault. One of a part never speaks for the rest."""
        return next((audit for audit in reversed(self.history) if not audit.scope), None)

    @property
    def last(self) -> Audited | None:
        return self.whole or (self.history[-1] if self.history else None)

    @property
    def verdict(self) -> Verdict | None:
        if any(one.finding.is_damage for one in self.findings):
            return "damaged"
        return "inconclusive" if self.findings else self.last.verdict if self.last else None


def render(stories: Sequence[Story], now: float) -> str:
    style = Element("style")
    style.text = STYLE
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content="default-src 'none'; style-src 'unsafe-inline'"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "pdpstore audit report"),
        style,
    )
    ordered = sorted(stories, key=lambda story: ("damaged", "inconclusive", None, "intact").index(story.verdict))
    body = tag(
        "body",
        tag("h1", "Audit report"),
        tag("p.soft", f"Made by pdpstore at {when(now)}, from one auditor's history. All times are UTC."),
        _overview(ordered) if len(ordered) > 1 else None,
        (_section(story, at, now) for at, story in enumerate(ordered)),
    )
    return document(tag("html", head, body, lang="en"))


def _pill(verdict: str | None, text: str | None = None) -> Element:
    return tag(f"span.pill.{verdict or 'never'}", text or verdict or "never audited")


def _table(columns: Sequence[tuple[str, str]], rows: Sequence[Sequence[Content]], classes: str = "") -> Element:
    """Each column is a title and its classes."""
    titles = tag("tr", (tag(f"th{kind}", title) for title, kind in columns))
    lines = (tag("tr", (tag(f"td{kind}", cell) for (_, kind), cell in zip(columns, row, strict=True))) for row in rows)
    return tag("div.scroll", tag(f"table{classes}", tag("thead", titles), tag("tbody", lines)))


def _overview(stories: Sequence[Story]) -> Element:
    rows = [
        (
            tag("a.name", story.name, href=f"#vault-{at}"),
            _pill(story.verdict, _partly(story)),
            f"{len(story.findings):,}",
            when(story.last.time) if story.last else "",
        )
        for at, story in enumerate(stories)
    ]
    columns = [("Vault", ""), ("Verdict", ""), ("Open findings", ".number"), ("Last audit", ".number")]
    return tag("section", _table(columns, rows, ".overview"))


def _partly(story: Story) -> str | None:
    return "intact where audited" if story.verdict == "intact" and not story.whole else None


def _section(story: Story, at: int, now: float) -> Element:
    title = tag("h2", tag("span.name", story.name), _pill(story.verdict, _partly(story)))
    if story.last is None:
        past: Content = tag("p", _with_code("This home has no audit of it. Run `pdpstore audit` or `pdpstore watch`."))
    else:
        axis = charts.Axis(story.history, now)
        summary = _notices(story, story.last, now), _tiles(story, story.last)
        past = summary, _verdicts(story, axis), _coverage(story, axis)
    return tag("section", title, past, _damage(story), _last_checked(story), _recent(story), id=f"vault-{at}")


def _notices(story: Story, last: Audited, now: float) -> Iterator[Element]:
    gaps = [later.time - earlier.time for earlier, later in pairwise(story.history)]
    if now - last.time > max(_STALE, 3 * median(gaps) if gaps else 0):
        yield tag("p.notice.inconclusive", f"This verdict was {duration(now - last.time)} old when the page was made.")
    if last.scope:
        yield tag(
            "p.notice.inconclusive",
            "No audit has covered the whole vault. The last covered only ",
            tag("span.name", last.scope),
            ".",
        )
    if last.untracked:
        untracked = f"{counted(last.untracked, 'untracked object')}, which no audit checks. {ADOPT_THE_REST}."
        yield tag("p.notice.inconclusive", _with_code(with_vault(untracked, story.name)))
    for site, behind in story.commits_behind.items():
        lag = "could not be read" if behind is None else f"is {counted(behind, 'commit')} behind"
        yield tag("p.soft" if behind == 0 else "p.notice.inconclusive", "Mirror ", tag("span.name", site), f" {lag}.")
    if last.cause:
        yield tag("p.notice.inconclusive", "The last audit was inconclusive. ", _with_code(last.cause))


def _tiles(story: Story, last: Audited) -> Element:
    sized = next((a for a in reversed(story.history) if a.objects and a.scope == last.scope), last)
    damaged = sum(one.finding.is_damage for one in story.findings)
    if not last.confidence:
        shown = "none", "nothing is claimed"
    elif last.blocks_checked >= last.blocks:
        shown = "every block", f"checked: {last.blocks:,}"
    else:
        shown = percent(last.confidence), f"against {percent(last.damage_rate)} damage"
    tiles = {
        "Data": (size_text(sized.bytes), f"objects: {sized.objects:,}"),
        "Last audit": (when(last.time)[:10], f"{when(last.time)[11:]} UTC"),
        "Confidence": shown,
        "Open findings": (f"{len(story.findings):,}", f"{damaged:,} of them damage" if story.findings else ""),
    }
    return tag(
        "dl",
        (tag("div", tag("dt", name), tag("dd", tag("b", a), tag("span.soft", b))) for name, (a, b) in tiles.items()),
    )


def _verdicts(story: Story, axis: charts.Axis) -> Content:
    counts = Counter(audit.verdict for audit in story.history)
    legend = ((" ", tag(f"span.key.{verdict}", f"{count:,} {verdict}")) for verdict, count in counts.most_common())
    return tag("h3", "Verdicts", tag("span.soft", legend)), charts.verdicts(story.history, axis), axis.labels()


def _coverage(story: Story, axis: charts.Axis) -> Iterator[Content]:
    yield tag("h3", "Coverage")
    last = story.last
    walks = [audit.coverage for audit in story.history if audit.coverage and not audit.scope]
    if last and last.confidence and last.blocks_checked < last.blocks:
        sample = f"The last audit checked {last.blocks_checked:,} of {last.blocks:,} blocks"
        yield tag("p", f"{sample}: {claim(last.confidence, last.damage_rate)}. Less damage can be missed.")
    if since := max((walk.covered_since or "" for walk in walks), default=""):
        yield tag("p", f"All data written before {minute(since)} has been checked at least once since then.")
    else:
        yield tag("p", _with_code("No audit or walk has yet checked every block. `--full` or `--cover 30d` does."))
    if walks and (walks[-1].blocks_left or walks[-1].blocks_unread):
        yield tag("p", f"The current walk: {coverage_text(walks[-1])}.")
    if any(walk.blocks_left for walk in walks):
        yield charts.coverage(story.history, axis), axis.labels()


def _damage(story: Story) -> Iterator[Content]:
    if not story.findings:
        return
    findings = sorted(story.findings, key=lambda one: (not one.finding.is_damage, bool(one.finding.key)))
    yield tag("h3", "Open findings")
    yield _folders(findings)
    columns = [("Object", ".wide"), ("Status", ""), ("Position in the object", ".wide"), ("Since", ".time")]
    yield _table(columns, [_finding_row(one) for one in findings[:MAX_OBJECTS]], ".findings")
    if len(findings) > MAX_OBJECTS:
        yield tag("p.soft", _with_code(f"And {len(findings) - MAX_OBJECTS:,} more: `pdpstore audit --json` has all."))
    yield tag("h3", "Next steps")
    steps = dict.fromkeys((_kind(one), one.finding.status, one.finding.advice) for one in findings)
    yield (
        tag("p", _pill(kind, status), " ", _with_code(with_vault(advice, story.name))) for kind, status, advice in steps
    )


def _kind(one: OpenFinding) -> str:
    return "damaged" if one.finding.is_damage else "inconclusive"


def _folders(findings: Sequence[OpenFinding]) -> Element | None:
    """Losses often cluster under one prefix, which points at their cause."""
    groups: dict[str, Counter[str]] = {}
    for one in findings:
        if one.finding.key:
            groups.setdefault("".join(one.finding.key.rpartition("/")[:2]), Counter())[_kind(one)] += 1
    ranked = sorted(groups.items(), key=lambda group: (-group[1]["damaged"], -group[1].total()))
    most = max((counts.total() for counts in groups.values()), default=0)
    if len(findings) <= _FOLDERS or most < 2:
        return None
    rows = [
        (tag("span.name", name) if name else tag("i", "no prefix"), charts.shares(counts, most), f"{counts.total():,}")
        for name, counts in ranked[:_FOLDERS]
    ]
    title = "Prefix" if len(ranked) <= _FOLDERS else f"Prefix (the worst {_FOLDERS} of {len(ranked):,})"
    return _table([(title, ".wide"), ("", ".half"), ("Findings", ".number")], rows, ".folders")


def _finding_row(one: OpenFinding) -> Sequence[Content]:
    finding = one.finding
    name = tag("span.name", finding.key) if finding.key else tag("i", "the vault as a whole")
    site = tag("div.soft.name", f"at {finding.site}") if finding.site else None
    if finding.status in OF_WHOLE_OBJECTS or not finding.ranges:
        size = one.size or max((end for _, end in finding.ranges), default=0)
        text = "the whole object" + (f", {size_text(size)}" if size else "")
    else:
        text = ranges_text(finding) + (f" of {size_text(one.size)}" if one.size else "")
    where = (charts.ranges(finding, one.size), tag("div.soft", text)) if finding.key else None
    return (name, site), _pill(_kind(one), finding.status), where, tag("span.soft", when(one.first_seen))


def _last_checked(story: Story) -> Iterator[Content]:
    if not story.last_checked:
        return
    yield tag("h3", "When each object was last checked in full")
    rows = [
        (tag("span.name", key), when(moment) if moment else tag("i", "not yet"))
        for key, moment in story.last_checked[:MAX_OBJECTS]
    ]
    yield _table([("Object", ".wide"), ("Checked", ".time")], rows)
    if len(story.last_checked) > MAX_OBJECTS:
        yield tag(
            "p.soft", _with_code(f"These are the {MAX_OBJECTS} oldest checks. `pdpstore ls --checked` lists all.")
        )


def _recent(story: Story) -> Element | None:
    rows = [
        (
            when(audit.time),
            (_pill(audit.verdict), " ", tag("span.soft.name", audit.scope)),
            f"{audit.blocks_checked:,}",
            f"{audit.blocks_walked:,}",
            percent(audit.confidence),
            f"{audit.damaged + audit.doubtful:,}",
            size_text(audit.bytes_read),
            duration(audit.seconds),
        )
        for audit in reversed(story.history[-_RECENT:])
    ]
    figures = ("Checked", "Walked", "Confidence", "Findings", "Read", "Took")
    columns = [("Ended", ".time"), ("Verdict", ""), *((title, ".number") for title in figures)]
    return tag("details", tag("summary", f"Latest audits ({len(rows)})"), _table(columns, rows)) if rows else None


def _with_code(text: str) -> Content:
    return [tag("code", part) if at % 2 else part for at, part in enumerate(text.split("`"))]
