"""A home's history of audits: one line for each, for `status`, `watch` and the report page. No verdict rests on it."""

import json
import os
import time
import warnings
from contextlib import suppress
from pathlib import Path

import msgspec

from pdpstore.audit.report import Coverage, Report
from pdpstore.errors import StoreWarning
from pdpstore.home.home import Home
from pdpstore.records.excuses import CLOCK_SKEW
from pdpstore.verifier.journal import only_warning
from pdpstore.verifier.verdict import Verdict

MAX_HISTORY_BYTES = 4 << 20
"""Past this, the older half of the audits is dropped."""
_HISTORY = "audit-history.jsonl"
_FORMAT = 1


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
    place: str = ""
    """As `Home.place`."""
    untracked: int = 0
    swept: bool = False


def record(home: Home, vault: bytes, report: Report, now: float) -> None:
    """Add an audit that has just ended to the history."""
    damaged = sum(finding.is_damage for finding in report.findings)
    causes = [finding.advice for finding in report.findings] + report.notes
    line = Audited(
        time=now,
        place=home.place,
        got_through=report.got_through,
        damaged=damaged,
        doubtful=len(report.findings) - damaged,
        cause=causes[0][:300] if causes and report.verdict == "inconclusive" else "",
        **{name: getattr(report, name) for name in Audited.__struct_fields__ if name in Report.__struct_fields__},
    )
    path = home.folder_of(vault) / _HISTORY
    with only_warning(), home.locked(vault, "audit"):
        with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            # The line end comes first, so that a line cut short by a crash takes no other with it.
            file.write(b"\n" + json.dumps(msgspec.to_builtins(line)).encode())
            is_full = file.tell() > MAX_HISTORY_BYTES
        if is_full:
            lines = _lines(path)
            home.write(path, b"\n".join(lines[len(lines) // 2 :]).decode("ascii", "replace"))


def history(home: Home, vault: bytes) -> list[Audited]:
    """The audits of the home's place, oldest first, without those that a clock running ahead has dated."""
    latest = time.time() + CLOCK_SKEW
    path = home.folder_of(vault) / _HISTORY
    parsed = _parsed(path)
    # An unreadable line further up is what a crash leaves, and hides no recent verdict.
    if parsed and parsed[-1] is None:
        advice = "restore it from a backup, or run `pdpstore audit` to continue the history"
        warnings.warn(f"{path} is damaged, so past audits are missing: {advice}", StoreWarning, stacklevel=2)
    audits = [one for one in parsed if one and one.place == home.place and one.time <= latest]
    return sorted(audits, key=lambda audited: audited.time)


def drop(home: Home, vault: bytes) -> None:
    """Forget the audits of the home's place. The caller holds the lock."""
    path = home.folder_of(vault) / _HISTORY
    kept = [json.dumps(msgspec.to_builtins(one)) for one in _parsed(path) if one and one.place != home.place]
    home.write(path, "\n".join(kept))


def _parsed(path: Path) -> list[Audited | None]:
    """None stands for a line that cannot be understood."""
    return [_audit_in(line) for line in _lines(path) if line.strip()]


def _audit_in(line: bytes) -> Audited | None:
    with suppress(ValueError, RecursionError, msgspec.ValidationError):
        return msgspec.convert(json.loads(line), Audited)
    return None


def _lines(path: Path) -> list[bytes]:
    try:
        return path.read_bytes().splitlines()
    except (FileNotFoundError, NotADirectoryError):
        return []
