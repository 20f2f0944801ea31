"""What a home keeps from one audit of a vault for the next: open findings, and the walks' positions."""

import json

import msgspec
from msgspec import structs

from pdpstore.audit import past_audits
from pdpstore.audit.findings import Finding
from pdpstore.audit.open_findings import Memory, OpenFinding, bounded
from pdpstore.audit.past_audits import only_warning
from pdpstore.errors import UsageError, ignoring
from pdpstore.home.home import Home, place_name
from pdpstore.records.codec import hashed, key_bytes
from pdpstore.records.roster import Sites

MAX_LAPS = 64
_MEMORY = "audit-memory.json"
_FORMAT = 1
_PLACE = "\0"
_MAX_PLACES = 32


class _Saved(msgspec.Struct):
    format: int
    sites: dict[str, Memory]
    """By section: a site's name, which is empty for a vault on one site; or `_PLACE` and the name of another place."""


class Journal:
    """What one audit of one site reads and changes. Other processes' changes meanwhile are kept.

    A copy of the vault, or an endpoint reached under a grant, has a section of its own. It takes on the findings of the
    other places, because the vault may have moved there, but it closes them only for itself.
    """

    def __init__(self, home: Home, vault: bytes, site: str = "", endpoint: str = "") -> None:
        self._home = home
        self._vault = vault
        self._site = site
        place = place_name(endpoint) if endpoint else home.place
        self._section = _PLACE + place if place and not site else site
        saved = _read(home, vault)
        self._loaded = self._own(saved)
        self.memory = self._with_inherited(saved) if self._section != site else self._loaded

    def _own(self, saved: dict[str, Memory]) -> Memory:
        """Findings that name a site are shared by all places, since a site proves its identity by its key."""
        own = saved.get(self._section, Memory())
        if self._section == self._site:
            return own
        shared = {name: one for name, one in saved.get("", Memory()).findings.items() if one.finding.site}
        return structs.replace(own, findings=shared | own.findings)

    def _with_inherited(self, saved: dict[str, Memory]) -> Memory:
        findings = dict(self._loaded.findings)
        taken = set(self._loaded.inherited)
        others = (saved[name] for name in saved if name[:1] in ("", _PLACE) and name != self._section)
        foreign = {_mark(one): one for other in others for one in other.findings.values() if not one.finding.site}
        for one in (one for mark, one in foreign.items() if mark not in taken and (one.finding.key or one.overflow)):
            findings[one.name] = findings[one.name].joined(one) if one.name in findings else one
        return structs.replace(self._loaded, findings=findings, inherited=sorted(foreign))

    def keep(self, memory: Memory) -> None:
        if memory == self._loaded:
            return
        with only_warning(), self._home.locked(self._vault, "audit"):
            sites = _read(self._home, self._vault)
            merged = _merged(self._own(sites), self._loaded, memory)
            if self._section != self._site:
                base = sites.get("", Memory())
                shared = {name: one for name, one in merged.findings.items() if one.finding.site}
                unshared = {name: one for name, one in base.findings.items() if not one.finding.site}
                sites[""] = structs.replace(base, findings=unshared | shared)
                own = {name: one for name, one in merged.findings.items() if name not in shared}
                merged = structs.replace(merged, findings=own)
                sites.pop(self._section, None)  # so that the places stay in the order of their last audits
            sites[self._section] = merged
            for idle in [name for name in sites if name.startswith(_PLACE)][:-_MAX_PLACES]:
                del sites[idle]
            _write(self._home, self._vault, sites)
            self._loaded = self.memory = memory

    def follow(self, listed: Sites | None) -> None:
        """Let no finding be stranded where no audit looks any more. Only the leader's list is sure to be the newest."""
        if listed is None or self._site != ("" if listed.data else listed.sites[listed.leader].name):
            return
        if (saved := _read(self._home, self._vault)) != _rehomed(saved, listed):
            with only_warning(), self._home.locked(self._vault, "audit"):
                _write(self._home, self._vault, _rehomed(_read(self._home, self._vault), listed))


def _write(home: Home, vault: bytes, sites: dict[str, Memory]) -> None:
    # Through json, since a file name that is not UTF-8 has no place in msgspec's strings.
    home.write(home.folder_of(vault) / _MEMORY, json.dumps(msgspec.to_builtins(_Saved(_FORMAT, sites))))


def _mark(one: OpenFinding) -> str:
    return hashed(b"finding", key_bytes(one.finding.key) + repr(one.last_seen).encode()).hex()[:16]


def _rehomed(saved: dict[str, Memory], listed: Sites) -> dict[str, Memory]:
    """Without the sites that have left. What was found before there were mirrors goes to their leader."""
    sites = {name: saved[name] for name in ("", *(site.name for site in listed.sites)) if name in saved}
    sites |= {name: memory for name, memory in saved.items() if name.startswith(_PLACE)}
    if "" in sites and not listed.data:
        leader = listed.sites[listed.leader].name
        unnamed = sites[""]
        strays = [one for one in unnamed.findings.values() if one.finding.site is None]
        sites[""] = structs.replace(
            unnamed, findings={n: one for n, one in unnamed.findings.items() if one.finding.site}
        )
        # Of those without a key, only an overflow outlasts an audit of every site.
        moved = [one.at(leader) for one in strays if one.finding.key or one.overflow]
        known = sites.get(leader, Memory())
        if moved:
            sites[leader] = Memory({one.name: one for one in moved} | known.findings, known.laps)
    return sites


def _merged(saved: Memory, before: Memory, after: Memory) -> Memory:
    findings = {key: one for key, one in saved.findings.items() if one != before.findings.get(key)}
    for key, one in after.findings.items():
        if key in saved.findings or one != before.findings.get(key):
            findings[key] = findings[key].joined(one) if key in findings else one
    laps = saved.laps | {name: lap for name, lap in after.laps.items() if lap != before.laps.get(name)}
    newest = sorted(laps, key=lambda name: laps[name].stepped)[-MAX_LAPS:]
    kept = {name: laps[name] for name in newest}
    return Memory(bounded(findings.values()), kept, saved.locates or after.locates, after.inherited)


def _read(home: Home, vault: bytes) -> dict[str, Memory]:
    path = home.folder_of(vault) / _MEMORY
    try:
        saved = msgspec.convert(json.loads(path.read_bytes()), _Saved)
        if saved.format != _FORMAT:
            raise UsageError(f"{path} has format {saved.format}, which this pdpstore does not know: upgrade pdpstore")
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, RecursionError, msgspec.ValidationError) as error:
        raise UsageError(
            f"cannot read the open findings in {path} ({error}): restore the file, or delete it and audit with --full"
        ) from None
    return saved.sites


def remembered(home: Home, vault: bytes, *, under_grant: bool = False) -> list[OpenFinding]:
    """The open findings of all sites at the home's place, or at the endpoint that was audited last. In key order."""
    saved = _read(home, vault)
    places = [name for name in saved if name.startswith(_PLACE)]
    place = places[-1] if under_grant and places else _PLACE + home.place if home.place else ""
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
            saved = _read(home, vault)
        except UsageError:
            saved = {}  # forgetting is also the way past a damaged file
        if home.place:
            foreign = [_mark(one) for memory in saved.values() for one in memory.findings.values()]
            saved[_PLACE + home.place] = Memory(inherited=foreign)
        else:
            saved = {name: memory for name, memory in saved.items() if name.startswith(_PLACE)}
        _write(home, vault, saved)
        past_audits.drop(home, vault)
