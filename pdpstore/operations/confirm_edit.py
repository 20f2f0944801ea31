"""The audit that confirms an edit: of just the blocks that it tagged."""

from pdpstore.audit.options import AuditOptions
from pdpstore.audit.prepare import prepare
from pdpstore.audit.report import Report
from pdpstore.errors import StatusError
from pdpstore.operations.audit_targets import local_subject
from pdpstore.operations.run_audits import audit_vault
from pdpstore.vault.handle import Handle

_BLOCKS_AT_ONCE = 512


def confirm(handle: Handle, key: str, tagged: range) -> None:
    """Raise unless the store proves these blocks, and the one on either side, which shows that they lie right."""
    try:
        if handle.key.sites:
            audit_vault(handle, AuditOptions(keys=[key], full=True, restart=True)).raise_unless_intact()
        else:
            _audit_blocks(handle, key, tagged)
    except StatusError as error:  # the caller must not take it for an edit that failed, and make it again
        raise type(error)(f"{key!r} was edited, but not confirmed: {error}", error.key, error.ranges) from error


def _audit_blocks(handle: Handle, key: str, tagged: range) -> None:
    audit = prepare(local_subject(handle), handle.home, AuditOptions(keys=[key]))
    auditor = audit.auditor
    try:
        blocks = audit.verification.open().blocks
        ranks = range(max(tagged.start - 1, 0), min(tagged.stop + 1, blocks))
        for first in range(0, len(ranks), _BLOCKS_AT_ONCE):
            auditor.challenge(ranks=ranks[first : first + _BLOCKS_AT_ONCE])
            auditor.settle()
        for sighting in auditor.sweep().sightings:
            auditor.suspect(sighting.key, sighting.status, sighting.ranges, sighting.site)
    finally:
        auditor.give_up_unanswered()
        audit.remember()
    if (findings := auditor.findings.sorted()) or auditor.tally.undecided:
        notes = ["Some blocks were left undecided. Audit again."]
        Report(vault=handle.place, findings=findings, notes=notes).raise_unless_intact()
