"""What an adoption would read and cost."""

from pdpstore.adopt.backlog import Backlog
from pdpstore.adopt.result import Estimate
from pdpstore.adopt.survey import Survey
from pdpstore.records.catalogue import LEAF_ROWS
from pdpstore.records.tag_tables import ROW
from pdpstore.util.storage_classes import CLASSES, GIB, StorageClass, egress_dollars

_RECORD_BYTES = 420
"""For one object, beside its key and its tables."""


def estimate(reads: Backlog, doubts: Backlog, survey: Survey, commits: int, priced: bool) -> Estimate:
    """Objects in doubt count as if each had to be read."""
    size = reads.bytes + doubts.bytes
    objects = reads.count + doubts.count
    gets = max(reads.count, reads.segments) + 3 * doubts.count
    pages = -(-reads.count // LEAF_ROWS) + 3 * commits
    puts_and_lists = reads.tables + pages + commits + survey.listed // 1000 + 1 + 2 * doubts.count
    kept = reads.count * _RECORD_BYTES + 2 * reads.key_bytes + max(reads.blocks - reads.count, 0) * ROW
    found = Estimate(objects, size, gets + puts_and_lists, kept)
    if priced:
        found.dollars = (gets * 0.0004 + puts_and_lists * 0.005) / 1000
        _price_classes(found, survey)
        found.egress_dollars = egress_dollars(found.bytes)
        found.monthly_dollars = kept / 2**30 * 0.023
    return found


def _price_classes(found: Estimate, survey: Survey) -> None:
    for name, size in sorted(survey.bytes_by_class.items()):
        prices = CLASSES.get(name, StorageClass())
        objects = survey.objects_by_class[name]
        found.bytes_by_class[name] = size
        found.retrieval_dollars += size / GIB * prices.dollars_a_gib_read
        found.dollars += objects * (prices.dollars_a_thousand_gets - StorageClass().dollars_a_thousand_gets) / 1000
        if prices.caveat or not prices.is_readable:
            found.caveats[name] = prices.caveat or "it cannot be read unless it is restored first"
        if not prices.is_readable:
            found.unreadable_bytes += size
            found.bytes -= size
            found.objects -= objects
