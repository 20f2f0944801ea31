"""Many audits checked in one equation, whatever their owners and provers."""

from collections.abc import Sequence

from pdpstore.audit.report import Report
from pdpstore.audit.run import Audit
from pdpstore.util.threads import parallel_map
from pdpstore.verifier.verdict import check_proofs

AUDITS_AT_ONCE = 8


def run_together(audits: Sequence[Audit]) -> list[Report]:
    """The reports, in order. Each is what that audit would have given alone."""
    if len(audits) == 1:
        return [audits[0].run()]
    list(parallel_map(lambda audit: audit.begin(), audits, AUDITS_AT_ONCE))
    credit_together(audits)
    return list(parallel_map(lambda audit: audit.finish(), audits, AUDITS_AT_ONCE))


def credit_together(audits: Sequence[Audit]) -> None:
    """Credit the proofs that hold. A bad one stays with its auditor, which halves it down to the blocks."""
    offered = [(audit.auditor, offer) for audit in audits for offer in audit.auditor.claimed]
    for (auditor, offer), evidence in zip(offered, check_proofs([offer for _, offer in offered]), strict=True):
        if evidence:
            auditor.credit(offer, evidence)
