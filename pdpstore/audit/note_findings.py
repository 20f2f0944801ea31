"""Open findings that come from outside an audit: corruption that adoption meets, and findings on moved objects."""

import time
from collections.abc import Iterable, Mapping

from msgspec import structs

from pdpstore.audit import journal
from pdpstore.audit.findings import ADVICE, Finding
from pdpstore.audit.open_findings import OpenFinding
from pdpstore.home.home import Home


def open_corrupt(home: Home, vault: bytes, keys: Iterable[str], site: str = "") -> None:
    now = time.time()
    found = (Finding(key, "corrupt", [], ADVICE["corrupt"], site or None) for key in keys)
    _add(home, vault, site, [OpenFinding(finding, now, now, is_unreported=True) for finding in found])


def carry(home: Home, vault: bytes, new_keys: Mapping[str, str]) -> None:
    """Open each finding on a key that is about to be moved under its new key too. Audits close the other."""
    for one in journal.remembered(home, vault):
        if one.finding.key in new_keys:
            finding = structs.replace(one.finding, key=new_keys[one.finding.key])
            moved = structs.replace(one, finding=finding, moved_from=one.finding.key)
            _add(home, vault, one.finding.site or "", [moved])


def corrupt_keys(home: Home, vault: bytes) -> set[str]:
    return {one.finding.key for one in journal.remembered(home, vault) if one.is_corrupt}


def _add(home: Home, vault: bytes, site: str, findings: list[OpenFinding]) -> None:
    if findings:
        kept = journal.Journal(home, vault, site)
        older = kept.memory.findings
        joined = {one.name: older[one.name].joined(one) if one.name in older else one for one in findings}
        kept.keep(structs.replace(kept.memory, findings=older | joined))
