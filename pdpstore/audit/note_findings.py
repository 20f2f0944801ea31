"""Open findings that come from outside an audit: damage that adoption meets, and findings on moved objects."""

import time
from collections.abc import Container, Mapping

from msgspec import structs

from pdpstore.audit import saved_findings
from pdpstore.audit.findings import ADVICE
from pdpstore.home.home import Home
from pdpstore.records.listings import Listing
from pdpstore.verifier import journal
from pdpstore.verifier.open_findings import Finding, OpenFinding


def open_damage(
    home: Home, vault: bytes, status: str, listings: Mapping[str, Listing | None], commit: int, site: str = ""
) -> None:
    """`listings` has what each key holds at that commit, if anything."""
    now = time.time()
    findings = []
    for key, listing in listings.items():
        finding = Finding(key, status, [], ADVICE[status], site or None)
        one = OpenFinding(finding, now, now, is_unreported=True, commit=commit)
        findings.append(one.seen_as(listing, commit) if listing else one)
    _add(home, vault, site, findings)


def carry(home: Home, vault: bytes, new_keys: Mapping[str, str]) -> None:
    """Open each finding on a key that is about to be moved under its new key too. Audits close the other."""
    for one in saved_findings.remembered(home, vault):
        if one.finding.key in new_keys:
            finding = structs.replace(one.finding, key=new_keys[one.finding.key])
            moved = structs.replace(one, finding=finding, moved_from=one.finding.key)
            _add(home, vault, one.finding.site or "", [moved])


def corrupt(home: Home, vault: bytes) -> list[OpenFinding]:
    return [one for one in saved_findings.remembered(home, vault) if one.is_corrupt]


def close_changes(home: Home, vault: bytes, keys: Container[str], site: str = "") -> None:
    """For changes that only adoption had seen, once it has read and accepted those objects whole."""
    kept = journal.Journal(home, vault, site)
    left = {
        name: one
        for name, one in kept.memory.findings.items()
        if not (one.is_unreported and one.finding.status == "changed" and one.finding.key in keys) or one.is_corrupt
    }
    if len(left) < len(kept.memory.findings):
        kept.keep(structs.replace(kept.memory, findings=left))


def _add(home: Home, vault: bytes, site: str, findings: list[OpenFinding]) -> None:
    if findings:
        kept = journal.Journal(home, vault, site)
        older = kept.memory.findings
        joined = {one.name: older[one.name].joined(one) if one.name in older else one for one in findings}
        kept.keep(structs.replace(kept.memory, findings=older | joined))
