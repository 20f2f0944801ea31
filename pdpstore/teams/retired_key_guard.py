"""What a key had tagged when it was retired. Nothing else is multiplied by its re-tagging factor.

Honest writers let no segment in under a retired key, but the log's rules cannot see one. A guest could sign any
points as such a segment's tags, and with the leaver's key their multiples would forge proofs under the heir.
"""

from pdpstore.errors import RecordsDamaged
from pdpstore.history.byte_origins import segment_identity, versions
from pdpstore.log import member_secrets
from pdpstore.log.reader import Ledger
from pdpstore.log.view import View
from pdpstore.records.catalogue import Tracked
from pdpstore.records.entries import Entry, Extent
from pdpstore.util.threads import Recent


class Legacy:
    def __init__(self, ledger: Ledger, view: View) -> None:
        self._ledger, self.view = ledger, view
        # Without guests there is nobody to guard against: members know the basis, and could forge proofs anyway.
        has_guests = any(member.guest for member in view.roster.members)
        self._retirements = member_secrets.retirements(view.shelf, view.roster) if has_guests else {}
        self._views: Recent[int, View] = Recent(4)
        self._segments: Recent[tuple[bytes, int], frozenset[object]] = Recent(4)

    def check(self, key: bytes, tracked: Tracked, extent: Extent) -> None:
        """Raises unless the object had this segment when the segment's key was retired."""
        retired = self._retirements.get(extent.run.tag_key, tracked.number)
        if tracked.number <= retired:
            return
        if segment_identity(extent) not in self._segments.get((key, retired), lambda: self._segments_at(key, retired)):
            raise RecordsDamaged("a writer gave it tags under a retired key: see `pdpstore log`, then write it again")

    def _segments_at(self, key: bytes, number: int) -> frozenset[object]:
        entry = self._entry_at(key, number)
        return frozenset(map(segment_identity, self.view.shelf.extents(entry) if entry else ()))

    def _entry_at(self, key: bytes, number: int) -> Entry | None:
        try:
            tracked = self._views.get(number, lambda: earlier_view(self._ledger, self.view, number)).get(key)
        except RecordsDamaged:  # `gc` takes old pages, but never commits
            version = next(versions(self._ledger, self.view, key, number), None)
            return version.put.entry if version else None
        return tracked.entry if tracked else None


def earlier_view(ledger: Ledger, latest: View, number: int) -> View:
    view = ledger.view_at(number)
    if view.state.pin.hash != ledger.hash_at(latest, number):
        raise RecordsDamaged(f"commit {number} is not the one that the log's head descends from")
    return view
