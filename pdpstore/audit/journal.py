"""A home's audit history of one vault: open findings, the walks' positions, and a line for each audit."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from pdpstore.audit.findings import Finding
from pdpstore.audit.open_findings import Memory, OpenFinding, bounded
from pdpstore.audit.report import Coverage, Report, Verdict
from pdpstore.errors import StoreWarning, UsageError
from pdpstore.home.home import Home
from pdpstore.records.roster import Sites

MAX_HISTORY_BYTES = 4 << 20
"""Past this, the older half of the audits is dropped."""
MAX_LAPS = 64
_MEMORY = "audit-memory.json"
_HISTORY = "audit-history.jsonl"
_FORMAT = 1


class _Saved(msgspec.Struct):
    format: int
    sites: dict[str, Memory]
    """The one site of most vaults has the empty name."""


class Audited(msgspec.Struct, kw_only=True):
    """One line of the history."""

    format: int = _FORMAT
    time: float
    verdict: Verdict
    got_through: bool = False
    scope: str = ""
    objects: int = 0
    blocks: int = 0
    bytes: int = 0
    blocks_checked: int = 0
    blocks_walked: int = 0
    confidence: float = 0.0
    damage_rate: float = 0.0
    bytes_read: int = 0
    seconds: float = 0.0
    damaged: int = 0
    doubtful: int = 0
    coverage: Coverage | None = None
    cause: str = ""
    """Why it could not tell."""


class Journal:
    """What one audit of one site reads and changes. Other processes' changes meanwhile are kept."""

    def __init__(self, home: Home, vault: bytes, site: str = "") -> None:
        self._home = home
        self._vault = vault
        self._site = site
        self.memory = _read(home, vault).get(site, Memory())

    def keep(self, memory: Memory) -> None:
        if memory == self.memory:
            return
        with _only_warning(), self._home.locked(self._vault, "audit"):
            sites = _read(self._home, self._vault)
            sites[self._site] = _merged(sites.get(self._site, Memory()), self.memory, memory)
            self._write(sites)
            self.memory = memory

    def follow(self, listed: Sites | None) -> None:
        """Let no finding be stranded where no audit looks any more. Only the leader's list is sure to be the newest."""
        if listed is None or self._site != ("" if listed.data else listed.sites[listed.leader].name):
            return
        if (saved := _read(self._home, self._vault)) != _rehomed(saved, listed):
            with _only_warning(), self._home.locked(self._vault, "audit"):
                self._write(_rehomed(_read(self._home, self._vault), listed))

    def _write(self, sites: dict[str, Memory]) -> None:
        # Through json, since a file name that is not UTF-8 has no place in msgspec's strings.
        text = json.dumps(msgspec.to_builtins(_Saved(_FORMAT, sites)))
        self._home.write(self._home.folder_of(self._vault) / _MEMORY, text)


def _rehomed(saved: dict[str, Memory], listed: Sites) -> dict[str, Memory]:
    """Without the sites that have left. What was found before there were mirrors goes to their leader."""
    sites = {name: saved[name] for name in ("", *(site.name for site in listed.sites)) if name in saved}
    if "" in sites and not listed.data:
        leader = listed.sites[listed.leader].name
        unnamed = sites[""]
        strays = [one for one in unnamed.findings.values() if one.finding.site is None]
        sites[""] = Memory({name: one for name, one in unnamed.findings.items() if one.finding.site}, unnamed.laps)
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
    return Memory(bounded(findings.values()), {name: laps[name] for name in newest})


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


@contextmanager
def _only_warning() -> Iterator[None]:
    """An audit stands even where its history cannot be written."""
    try:
        yield
    except (UsageError, OSError) as error:
        warnings.warn(f"this audit and its findings will not be remembered: {error}", StoreWarning, stacklevel=1)


def remembered(home: Home, vault: bytes) -> list[OpenFinding]:
    """The open findings of all sites, in key order."""
    found = [one for memory in _read(home, vault).values() for one in memory.findings.values()]
    return sorted(found, key=lambda one: (one.finding.key, one.finding.site or ""))


def open_findings(home: Home, vault: bytes) -> list[Finding]:
    """As the last audits left them: one that has been mended since is closed by the next."""
    return [one.finding for one in remembered(home, vault)]


def drop(home: Home, vault: bytes) -> None:
    """Forget the open findings, the walks and the history."""
    if home.folder_of(vault).is_dir():
        with home.locked(vault, "audit"):
            for name in (_MEMORY, _HISTORY):
                (home.folder_of(vault) / name).unlink(missing_ok=True)


def record(home: Home, vault: bytes, report: Report, now: float) -> None:
    """Add an audit that has just ended to the history."""
    damaged = sum(finding.is_damage for finding in report.findings)
    causes = [finding.advice for finding in report.findings] + report.notes
    line = Audited(
        time=now,
        got_through=report.got_through,
        damaged=damaged,
        doubtful=len(report.findings) - damaged,
        cause=causes[0][:300] if causes and report.verdict == "inconclusive" else "",
        **{name: getattr(report, name) for name in Audited.__struct_fields__ if name in Report.__struct_fields__},
    )
    path = home.folder_of(vault) / _HISTORY
    with _only_warning(), home.locked(vault, "audit"):
        with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            # The line end comes first, so that a line cut short by a crash takes no other with it.
            file.write(b"\n" + json.dumps(msgspec.to_builtins(line)).encode())
            is_full = file.tell() > MAX_HISTORY_BYTES
        if is_full:
            lines = _lines(path)
            home.write(path, b"\n".join(lines[len(lines) // 2 :]).decode("ascii", "replace"))


def history(home: Home, vault: bytes) -> list[Audited]:
    """Oldest first."""
    audits = []
    for line in _lines(home.folder_of(vault) / _HISTORY):
        try:
            audits.append(msgspec.convert(json.loads(line), Audited))
        except (ValueError, RecursionError, msgspec.ValidationError):
            continue
    return sorted(audits, key=lambda audited: audited.time)


def _lines(path: Path) -> list[bytes]:
    try:
        return path.read_bytes().splitlines()
    except (FileNotFoundError, NotADirectoryError):
        return []
