"""Many audits checked in one equation, whatever their owners and provers."""

from collections.abc import Callable, Sequence
from itertools import compress

from pdpstore.audit.report import Report
from pdpstore.audit.run import Audit
from pdpstore.scheme.verify_batch import find_bad
from pdpstore.util.threads import parallel_map
from pdpstore.verifier.verdict import Offer, Proven

AUDITS_AT_ONCE = 8


def run_together(audits: Sequence[Audit]) -> list[Report]:
    """The reports, in order. Each is what that audit would have given alone."""
    if len(audits) == 1:
        return [audits[0].run()]
    errors: list[Exception] = []

    def step(action: Callable[[], object]) -> bool:
        """One audit's error waits until the others have ended, or their findings would be lost."""
        try:
            action()
        except Exception as error:
            errors.append(error)
            return False
        return True

    have_begun = list(parallel_map(step, [audit.begin for audit in audits], AUDITS_AT_ONCE))
    begun = list(compress(audits, have_begun))
    credit_together(begun)
    list(parallel_map(step, [audit.finish for audit in begun], AUDITS_AT_ONCE))
    if errors:
        raise errors[0]
    return [audit.report for audit in audits]


def credit_together(audits: Sequence[Audit]) -> None:
    """Credit the proofs that hold. A bad one stays with its auditor, which halves it down to the blocks."""
    offered = [(audit.auditor, offer) for audit in audits for offer in audit.auditor.claimed]
    for (auditor, offer), evidence in zip(offered, check_proofs([offer for _, offer in offered]), strict=True):
        if evidence:
            auditor.credit(offer, evidence)


def check_proofs(offers: Sequence[Offer]) -> list[Proven | None]:
    """Check many proofs in one equation. A proof that does not hold gives None."""
    equations = {at: offer.equation for at, offer in enumerate(offers) if offer.equation}
    bad = set(find_bad(list(equations.values())))
    sound = {at for position, at in enumerate(equations) if position not in bad}
    return [Proven([one.pick for one in offer.targets]) if at in sound else None for at, offer in enumerate(offers)]
