"""Open findings at a vault's sites: moving each to where its site's audit looks, and reporting it in other audits."""

from collections.abc import Callable

from msgspec import structs

from pdpstore.audit.findings import dated
from pdpstore.audit.report import Report
from pdpstore.audit.saved_findings import joined, without_site
from pdpstore.home.folder import HomeFolder
from pdpstore.protocol.messages import Scope
from pdpstore.records.roster import Sites
from pdpstore.verifier.journal import PLACE, only_warning, read_sections, write_sections
from pdpstore.verifier.open_findings import Memory, bounded, within
from pdpstore.verifier.verdict import combined

_ELSEWHERE = "Findings of another kind of audit are open. To check them again, audit the vault itself, on all sites."


def follow(home: HomeFolder, vault: bytes, listed: Sites | None) -> None:
    """Let no finding be stranded where no audit looks any more. `listed` must be no older than the home's pin."""
    if (saved := read_sections(home, vault)) != _followed(saved, listed, home.place):
        with only_warning(), home.locked(vault, "audit"):
            write_sections(home, vault, _followed(read_sections(home, vault), listed, home.place))


def _followed(saved: dict[str, Memory], listed: Sites | None, place: str) -> dict[str, Memory]:
    """A copy's list of sites may be an old one, so it has no say in the original's findings."""
    if not place:
        return _rehomed(saved, listed)
    prefix = PLACE + place
    here = _sections_at(saved, place)
    if listed and not listed.data:  # the original's findings from before any mirror concern each mirror here
        unnamed = (one for one in saved.get("", Memory()).findings.values() if one.finding.key or one.overflow)
        here[""] = joined(here.get("", Memory()), Memory(bounded(one for one in unnamed if not one.finding.site)))
    others = {name: memory for name, memory in saved.items() if not name.startswith(prefix)}
    return others | {prefix + name: memory for name, memory in _rehomed(here, listed).items()}


def _sections_at(saved: dict[str, Memory], place: str) -> dict[str, Memory]:
    """Those of a place other than the original, by site."""
    return {name.removeprefix(PLACE + place): one for name, one in saved.items() if name.startswith(PLACE + place)}


def _rehomed(saved: dict[str, Memory], listed: Sites | None) -> dict[str, Memory]:
    """Without the sites that have left. Each mirror gets its findings, and all get those from before any mirror."""
    names = [site.name for site in listed.sites] if listed else []
    sections = {name: memory for name, memory in saved.items() if name in ("", *names) or name.startswith(PLACE)}
    if listed is None or listed.data:
        return _with_inherited(sections, [memory for name, memory in saved.items() if name not in sections])
    if "" not in sections:
        return sections
    unnamed = sections[""]
    if unnamed.locates:  # the first site is the one that the vault had before any mirror
        sections.setdefault(names[0], Memory(locates=True))
    placed = [one.at(name) for one in unnamed.findings.values() for name in (names[:1] if one.finding.site else names)]
    left = {one.name: one for one in placed if one.finding.site not in names}
    sections[""] = structs.replace(unnamed, findings=left, expected=Memory().expected)
    for name in names:
        moved = Memory(bounded(one for one in placed if one.finding.site == name), expected=unnamed.expected)
        if moved != Memory():
            sections[name] = joined(sections.get(name, Memory()), moved)
    return sections


def _with_inherited(sections: dict[str, Memory], departed: list[Memory]) -> dict[str, Memory]:
    """A spread site's successor has its blocks as they were. So has a vault whose log went back to before any site."""
    unnamed = [without_site(one) for memory in departed for one in memory.findings.values()]
    if not unnamed:
        return sections
    joint = sections.get("", Memory())
    return sections | {"": structs.replace(joint, findings=bounded([*joint.findings.values(), *unnamed]))}


def add_unexamined(
    report: Report, home: HomeFolder | None, vault: bytes, scope: Scope, concerns: Callable[[str, str | None], bool]
) -> None:
    """Report the saved findings that an audit did not look at, if `concerns` holds for their section and their site."""
    reported = {(finding.key, finding.site) for finding in report.findings}
    saved = read_sections(home, vault) if home else {}
    at_copy = _sections_at(saved, home.place) if home and home.place else {}
    unexamined = [
        one
        for section, memory in (*saved.items(), *at_copy.items())
        if not section.startswith(PLACE)
        for one in memory.findings.values()
        if ((site := one.finding.site) or not section)
        and concerns(section, site)
        and (one.finding.key, site) not in reported
    ]
    more = [dated(one) for one in within(scope, unexamined)]
    if more or any(one.can_move for one in unexamined):  # its object may have been moved into the scope
        report.findings += more
        report.notes.append(_ELSEWHERE)
        report.verdict = combined([report.verdict, "inconclusive"], more)
