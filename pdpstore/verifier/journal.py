"""What a home keeps from one audit of a vault for the next: open findings, and the walks' positions."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
from msgspec import structs

from pdpstore.errors import StoreWarning, UsageError
from pdpstore.home.folder import HomeFolder, place_name
from pdpstore.records.codec import hashed, key_bytes
from pdpstore.verifier.open_findings import Memory, OpenFinding, bounded

MAX_LAPS = 64
MEMORY_FILE = "audit-memory.json"
_FORMAT = 1
PLACE = "\0"
_PLACE_LENGTH = len(PLACE + place_name(""))
_MAX_PLACES = 32


class _Saved(msgspec.Struct):
    format: int
    sites: dict[str, Memory]
    """By section: a site's name, empty for a vault on one site. At another place, `PLACE` and its name come first."""


class Journal:
    """What one audit of one site reads and changes. Other processes' changes meanwhile are kept.

    A copy of the vault, or an endpoint reached under a grant, has a section of its own. It takes on the findings of the
    other places, because the vault may have moved there, but it closes them only for itself.
    """

    def __init__(self, home: HomeFolder, vault: bytes, site: str = "", endpoint: str = "") -> None:
        self.home = home
        self.vault = vault
        self._site = site
        place = place_name(endpoint) if endpoint else home.place
        self._section = PLACE + place + site if place else site
        saved = read_sections(home, vault)
        self._loaded = self.own(saved)
        self.memory = self._with_inherited(saved) if self._section != site else self._loaded

    def own(self, saved: dict[str, Memory]) -> Memory:
        """Every place has the findings that name a site, since a mirror proves its identity by its key."""
        own = saved.get(self._section, Memory())
        if self._site or not self._section:
            return own
        shared = {name: one for name, one in saved.get("", Memory()).findings.items() if one.finding.site}
        both = {name: shared[name].joined(one) for name, one in own.findings.items() if name in shared}
        return structs.replace(own, findings=shared | own.findings | both)

    def _with_inherited(self, saved: dict[str, Memory]) -> Memory:
        findings = dict(self._loaded.findings)
        taken = set(self._loaded.inherited)
        alike = (name for name in saved if (name[_PLACE_LENGTH:] if name[:1] == PLACE else name) == self._site)
        others = ((name, one) for name in alike if name != self._section for one in saved[name].findings.values())
        foreign = {mark_of(one): one for name, one in others if name or not one.finding.site}
        for one in (one for mark, one in foreign.items() if mark not in taken and (one.finding.key or one.overflow)):
            findings[one.name] = findings[one.name].joined(one) if one.name in findings else one
        return structs.replace(self._loaded, findings=findings, inherited=sorted(foreign))

    def keep(self, memory: Memory, is_mirror: bool = False) -> None:
        if memory == self._loaded:
            return
        with only_warning(), self.home.locked(self.vault, "audit"):
            sites = read_sections(self.home, self.vault)
            merged = _merged(self.own(sites), self._loaded, memory)
            if self._section and not self._site:
                base = sites.get("", Memory())
                at_sites = {name: one for name, one in merged.findings.items() if one.finding.site}
                if is_mirror:  # otherwise the site is only the one that a spread vault's joint audit blamed
                    others = {name: one for name, one in base.findings.items() if not one.finding.site}
                    base = sites[""] = structs.replace(base, findings=others | at_sites)
                shared = {name for name, one in at_sites.items() if one == base.findings.get(name)}
                merged = structs.replace(merged, findings={n: f for n, f in merged.findings.items() if n not in shared})
                sites.pop(self._section, None)  # so that the places stay in the order of their last audits
            sites[self._section] = merged
            for idle in [name for name in sites if name.startswith(PLACE) and not sites[name].findings][:-_MAX_PLACES]:
                del sites[idle]
            write_sections(self.home, self.vault, sites)
            self._loaded = self.memory = memory


def write_sections(home: HomeFolder, vault: bytes, sites: dict[str, Memory]) -> None:
    # Through json, since a file name that is not UTF-8 has no place in msgspec's strings.
    home.write(home.folder_of(vault) / MEMORY_FILE, json.dumps(msgspec.to_builtins(_Saved(_FORMAT, sites))))


def mark_of(one: OpenFinding) -> str:
    return hashed(b"finding", key_bytes(one.finding.key) + repr(one.last_seen).encode()).hex()[:16]


def _merged(saved: Memory, before: Memory, after: Memory) -> Memory:
    findings = {key: one for key, one in saved.findings.items() if one != before.findings.get(key)}
    for key, one in after.findings.items():
        if key in saved.findings or one != before.findings.get(key):
            findings[key] = findings[key].joined(one) if key in findings else one
    laps = saved.laps | {name: lap for name, lap in after.laps.items() if lap != before.laps.get(name)}
    newest = sorted(laps, key=lambda name: laps[name].stepped)[-MAX_LAPS:]
    kept = {name: laps[name] for name in newest}
    expected = after.expected if saved.expected == before.expected else max(saved.expected, after.expected)
    return Memory(bounded(findings.values()), kept, saved.locates or after.locates, expected, after.inherited)


def read_sections(home: HomeFolder, vault: bytes) -> dict[str, Memory]:
    path = home.folder_of(vault) / MEMORY_FILE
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


@contextmanager
def only_warning() -> Iterator[None]:
    """An audit stands even where its history cannot be written."""
    try:
        yield
    except (UsageError, OSError) as error:
        warnings.warn(f"this audit and its findings will not be remembered: {error}", StoreWarning, stacklevel=1)
