"""What a key had tagged when it was retired. Nothing else is multiplied by its re-tagging factor.

Honest writers let no segment in under a retired key, but the log's rules cannot see one. A guest could sign any
points as such a segment's tags, and with the revoked member's key their multiples would forge proofs under the heir.
"""

from pdpstore.errors import RecordsDamaged
from pdpstore.history.byte_origins import segment_identity, versions
from pdpstore.log import member_secrets
from pdpstore.log.reader import LogReader
from pdpstore.log.view import View
from pdpstore.records.catalogue import Tracked
from pdpstore.records.entries import Entry, Extent
from pdpstore.teams.live_rows import LiveRows
from pdpstore.util.threads import LruCache


class RetiredKeyGuard:
    """Refuses segments that entered the vault after their tag key was retired."""

    def __init__(self, log: LogReader, view: View) -> None:
        self._log = log
        self.view = view
        self.live_rows = LiveRows(self.view)
        # Without guests there is nobody to guard against: members know the basis, and could forge proofs anyway.
        has_guests = any(member.guest for member in view.roster.members)
        self._retirements = member_secrets.retirements(view.record_files, view.roster) if has_guests else {}
        self._views: LruCache[int, View] = LruCache(4)
        self._segments: LruCache[tuple[bytes, int], frozenset[object]] = LruCache(4)

    def check(self, key: bytes, tracked: Tracked, extent: Extent) -> None:
        """Raises unless the object had this segment when the segment's key was retired."""
        retired = self._retirements.get(extent.run.tag_key, tracked.number)
        if tracked.number <= retired:
            return
        if segment_identity(extent) not in self._segments.get((key, retired), lambda: self._segments_at(key, retired)):
            raise RecordsDamaged("a writer gave it tags under a retired key: see `pdpstore log`, then write it again")

    def _segments_at(self, key: bytes, number: int) -> frozenset[object]:
        entry = self._entry_at(key, number)
        return frozenset(map(segment_identity, self.view.record_files.extents(entry) if entry else ()))

    def _entry_at(self, key: bytes, number: int) -> Entry | None:
        try:
            tracked = self._views.get(number, lambda: earlier_view(self._log, self.view, number)).get(key)
        except RecordsDamaged:  # `gc` takes old pages, but never commits
            version = next(versions(self._log, self.view, key, number), None)
            return version.put.entry if version else None
        return tracked.entry if tracked else None


def earlier_view(log: LogReader, latest: View, number: int) -> View:
    view = log.view_at(number)
    if view.state.pin.hash != log.hash_at(latest, number):
        raise RecordsDamaged(f"commit {number} is not the one that the log's head descends from")
    return view
