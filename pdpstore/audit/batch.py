"""Many audits checked in one equation, whatever their owners and provers."""

from collections.abc import Sequence

from pdpstore.audit.report import Report
from pdpstore.audit.run import Audit
from pdpstore.scheme import verify
from pdpstore.util.threads import parallel_map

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
    offered = [(a.auditor, claim, claim.equation) for a in audits for claim in a.auditor.claimed if claim.equation]
    bad = set(verify.find_bad([equation for _, _, equation in offered]))
    for position, (auditor, claim, _) in enumerate(offered):
        if position not in bad:
            auditor.credit(claim)
