"""The catalogue entries that a prover shows so that an auditor can number the blocks in a scope."""

from bisect import bisect_right

from pdpstore.log.view import View
from pdpstore.protocol.messages import Scope
from pdpstore.records.catalogue import Wanted
from pdpstore.records.merkle_tree import Step
from pdpstore.util.threads import parallel_map


def evidence_for(view: View, scope: Scope) -> list[Step]:
    """The multi-proof from which an auditor builds the population."""
    catalogue = view.catalogue
    ranges = scope.ranges()
    leaves: set[int] = set()
    bounds = [bound for span in ranges for bound in span if bound]
    for position, _ in parallel_map(catalogue.seek, bounds, view.record_files.width):
        leaves |= {position - 1, position}
    starts = [start for start, _ in ranges]
    inside = [k for k in view.recent if (at := bisect_right(starts, k)) and k < (ranges[at - 1][1] or k + b"\0")]
    for position, row in parallel_map(catalogue.seek, inside, view.record_files.width):
        leaves |= {position} if row else {position - 1, position}  # neighbours show that a key has no entry
    return catalogue.prove(Wanted(leaves=sorted(leaves)))[0]
