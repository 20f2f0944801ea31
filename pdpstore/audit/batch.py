"""Many audits checked in one equation, whatever their owners and provers."""

from collections.abc import Callable, Sequence

from pdpstore.audit.run import Audit
from pdpstore.scheme.verify_batch import find_bad
from pdpstore.util.threads import parallel_map
from pdpstore.verifier.verdict import Offer, Proven

AUDITS_AT_ONCE = 8


def run_together(audits: Sequence[Audit]) -> dict[Audit, Exception]:
    """Run every audit to its end, or its findings would be lost. Returns what each one that failed has raised."""
    errors: dict[Audit, Exception] = {}

    def step(audit: Audit, action: Callable[[], object]) -> None:
        try:
            action()
        except Exception as error:
            errors[audit] = error

    # A full audit gains nothing from a batch, and only in the main thread does Ctrl-C stop it at once.
    if len(audits) == 1 or any(audit.options.full for audit in audits):
        for audit in audits:
            step(audit, audit.run)
        return errors
    list(parallel_map(lambda audit: step(audit, audit.begin), audits, AUDITS_AT_ONCE))
    begun = [audit for audit in audits if audit not in errors]
    credit_together(begun)
    list(parallel_map(lambda audit: step(audit, audit.finish), begun, AUDITS_AT_ONCE))
    return errors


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
