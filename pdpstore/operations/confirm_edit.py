"""The audit that confirms an edit: of just the blocks that it tagged."""

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.report import Report
from pdpstore.errors import StatusError
from pdpstore.operations.run_audits import audit_vault
from pdpstore.protocol.messages import Scope
from pdpstore.prover.prover import Prover
from pdpstore.records.codec import key_bytes
from pdpstore.records.pins import NoPins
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
    auditor = Auditor(Prover(handle), handle.key.owner, handle.home or NoPins())
    blocks = auditor.open(Scope(keys=(key_bytes(key),))).blocks
    ranks = range(max(tagged.start - 1, 0), min(tagged.stop + 1, blocks))
    for first in range(0, len(ranks), _BLOCKS_AT_ONCE):
        auditor.challenge(ranks=ranks[first : first + _BLOCKS_AT_ONCE])
        auditor.settle()
    for sighting in auditor.sweep().sightings:
        auditor.findings.add(sighting.key, sighting.status, sighting.ranges)
    if (findings := auditor.findings.sorted()) or auditor.tally.undecided:
        notes = ["Some blocks were left undecided. Audit again."]
        Report(vault=handle.place, findings=findings, notes=notes).raise_unless_intact()
