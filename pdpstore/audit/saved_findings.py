"""A home's open findings outside an audit: listing them, and moving or forgetting them with a place."""

from collections.abc import Iterable

from msgspec import structs

from pdpstore.audit import past_audits
from pdpstore.errors import UsageError, ignoring
from pdpstore.home.folder import place_name
from pdpstore.home.home import Home
from pdpstore.verifier.journal import PLACE, Journal, mark_of, read_sections, write_sections
from pdpstore.verifier.open_findings import Finding, Memory, OpenFinding, bounded


def remembered(home: Home, vault: bytes, *, under_grant: bool = False) -> list[OpenFinding]:
    """The open findings of all sites at the home's place, or at the endpoint that was audited last. In key order."""
    saved = read_sections(home, vault)
    places = [name for name in saved if name.startswith(PLACE)]
    memories = [Journal(home, vault, site).memory for site in _sites_in(saved, home)]
    found = {name: one for memory in memories for name, one in memory.findings.items()}
    if under_grant and places:
        found = {name: one for name, one in found.items() if one.finding.site} | saved[places[-1]].findings
    return sorted(found.values(), key=lambda one: (one.finding.key, one.finding.site or ""))


def _sites_in(saved: dict[str, Memory], home: Home) -> list[str]:
    """The sites that have a section at the original place or at the home's. The empty name comes first."""
    names = (name.removeprefix(PLACE + home.place) if home.place else name for name in saved)
    return sorted({"", *(name for name in names if not name.startswith(PLACE))})


def open_findings(home: Home, vault: bytes) -> list[Finding]:
    """As the last audits left them: one that has been repaired since is closed by the next."""
    return [one.finding for one in remembered(home, vault)]


def joined(ours: Memory, theirs: Memory) -> Memory:
    """All that either requires of later audits, with the walks of the first."""
    more = [one for name, one in theirs.findings.items() if ours.findings.get(name) != one]
    return structs.replace(
        ours,
        findings=bounded([*ours.findings.values(), *more]),
        locates=ours.locates or theirs.locates,
        expected=max(ours.expected, theirs.expected),
    )


def without_site(one: OpenFinding) -> OpenFinding:
    return structs.replace(one, finding=structs.replace(one.finding, site=None))


def take_over(home: Home, vault: bytes, addresses: Iterable[str]) -> None:
    """`make_original` for each of these addresses that was once audited as another place."""
    apart = [name for name in read_sections(home, vault) if name.startswith(PLACE)]
    for place in map(place_name, addresses if apart else ()):
        if any(name.startswith(PLACE + place) for name in apart):
            make_original(home.named(place), vault)


def leave_behind(home: Home, vault: bytes, address: str, site: str | None = None) -> None:
    """Keep the findings of the original, or of one site, with an address that it has left, in case it returns there."""
    with home.locked(vault, "audit"):
        saved = read_sections(home, vault)
        found = (one for name in {"", site or ""} for one in saved.get(name, Memory()).findings.values())
        if unnamed := [without_site(one) for one in found if one.finding.site in (None, site)]:
            section = PLACE + place_name(address)
            left = joined(saved.pop(section, Memory()), Memory(bounded(unnamed)))
            write_sections(home, vault, {section: left} | saved)  # the last section stands for the latest audit


def make_original(home: Home, vault: bytes) -> None:
    """Move what audits left at the home's place to the original place, which it is about to become or has become."""
    with home.locked(vault, "audit"):
        saved = read_sections(home, vault)
        for site in _sites_in(saved, home):
            saved[site] = joined(saved.get(site, Memory()), Journal(home, vault, site).memory)
        write_sections(
            home, vault, {name: one for name, one in saved.items() if not name.startswith(PLACE + home.place)}
        )


def drop_walks(home: Home, vault: bytes) -> None:
    """Blocks that were checked at an old place, or before a rollback, say nothing of what is there now."""
    with home.locked(vault, "audit"):
        saved = read_sections(home, vault)
        kept = {name: structs.replace(one, laps={}) for name, one in saved.items()}
        if kept != saved:
            write_sections(home, vault, kept)


def forget(home: Home, address: str, place: str) -> bytes | None:
    """Drop a place's pin, binding, findings and history. Returns the id of the vault that was known there."""
    known = home.forget(address, place)
    if known is None:
        return None
    vault, here = known
    for other in () if here.place else home.other_places(vault, address):  # the vault may have moved there
        with ignoring(UsageError):
            inheriting = Journal(other, vault)
            inheriting.keep(inheriting.memory)
    drop(here, vault)
    return vault


def drop(home: Home, vault: bytes) -> None:
    """Forget the open findings, the walks and the history of the home's place. Other places keep theirs."""
    if not home.folder_of(vault).is_dir():
        return
    with home.locked(vault, "audit"):
        try:
            saved = read_sections(home, vault)
        except UsageError:
            saved = {}  # forgetting is also the way past a damaged file
        if home.place:
            foreign = [mark_of(one) for memory in saved.values() for one in memory.findings.values()]
            saved |= {PLACE + home.place + site: Memory(inherited=foreign) for site in _sites_in(saved, home)}
        else:
            saved = {name: memory for name, memory in saved.items() if name.startswith(PLACE)}
        write_sections(home, vault, saved)
        past_audits.drop(home, vault)
