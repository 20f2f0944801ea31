"""A home's open findings outside an audit: listing them, and moving or forgetting them with a place."""

from msgspec import structs

from pdpstore.audit import past_audits
from pdpstore.errors import UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.verifier.journal import PLACE, Journal, mark_of, read_sections, write_sections
from pdpstore.verifier.open_findings import Finding, Memory, OpenFinding


def remembered(home: Home, vault: bytes, *, under_grant: bool = False) -> list[OpenFinding]:
    """The open findings of all sites at the home's place, or at the endpoint that was audited last. In key order."""
    saved = read_sections(home, vault)
    places = [name for name in saved if name.startswith(PLACE)]
    place = places[-1] if under_grant and places else PLACE + home.place if home.place else ""
    found = [
        one
        for name, memory in saved.items()
        for one in memory.findings.values()
        if name == place or (one.finding.site and name not in places)
    ]
    if place and place not in saved:
        found += (one for one in saved.get("", Memory()).findings.values() if not one.finding.site)
    return sorted(found, key=lambda one: (one.finding.key, one.finding.site or ""))


def open_findings(home: Home, vault: bytes) -> list[Finding]:
    """As the last audits left them: one that has been repaired since is closed by the next."""
    return [one.finding for one in remembered(home, vault)]


def make_original(home: Home, vault: bytes) -> None:
    """Open the findings of the home's place at the original place too, which it is about to become."""
    original = Journal(home.named(""), vault)
    findings = dict(original.memory.findings)
    for name, one in Journal(home, vault).memory.findings.items():
        findings[name] = findings[name].joined(one) if findings.get(name, one) != one else one
    original.keep(structs.replace(original.memory, findings=findings))


def drop_walks(home: Home, vault: bytes) -> None:
    """Blocks that were checked at an old place say nothing of a new one."""
    with home.locked(vault, "audit"):
        saved = read_sections(home, vault)
        kept = {name: one if name.startswith(PLACE) else structs.replace(one, laps={}) for name, one in saved.items()}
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
            saved[PLACE + home.place] = Memory(inherited=foreign)
        else:
            saved = {name: memory for name, memory in saved.items() if name.startswith(PLACE)}
        write_sections(home, vault, saved)
        past_audits.drop(home, vault)
