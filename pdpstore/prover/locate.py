"""A prover's answer to "locate": the Merkle paths to some positions of a scope."""

from pdpstore.errors import UsageError
from pdpstore.log.view import View
from pdpstore.protocol.block_ranks import Measure, Population
from pdpstore.protocol.messages import LocateRequest, Locations
from pdpstore.protocol.positions import objects_at
from pdpstore.prover.scope_evidence import evidence_for
from pdpstore.records import tree_paths
from pdpstore.records.catalogue import Wanted, deal
from pdpstore.records.codec import encode


def locate(view: View, request: LocateRequest) -> Locations:
    population = Population(view.state, request.scope, evidence_for(view, request.scope))
    if max(request.offsets, default=-1) >= population.size or max(request.objects, default=-1) >= population.objects:
        raise UsageError("the request asks for positions that the vault does not have")

    def catalogued(positions: tuple[int, ...], measure: Measure) -> list[int]:
        located = (population.locate(position, measure) for position in positions)
        return sorted(offset for recent, offset in located if not recent)

    wanted = Wanted(leaves=catalogued(request.objects, "leaves"), offsets=catalogued(request.offsets, "size"))
    steps, opened = view.catalogue.prove(wanted)
    offsets: dict[bytes, list[int]] = {}
    for hit in objects_at(view.state, population, "size", request.offsets, steps):
        if hit.listing.shape.leaves > 1:
            offsets.setdefault(hit.listing.key, []).append(hit.offset)
    shapes = {}
    for key, inside in offsets.items():
        if tracked := opened.get(key) or view.get(key):
            runs = [extent.run for extent in view.record_files.extents(tracked.entry)]
            summaries = [run.summary() for run in runs]
            holders = deal(inside, [summary.size for summary in summaries])
            shapes[key] = tree_paths.prune(summaries, {at: [encode(runs[at])] for at in holders})
    return Locations(steps, shapes)
