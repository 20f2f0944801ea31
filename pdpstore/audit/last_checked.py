"""When a home last checked all of an object. It follows from the walks, so nothing is stored for each object."""

import heapq
from collections.abc import Iterable

from pdpstore.audit import saved_findings
from pdpstore.audit.coverage_walk import lap_name
from pdpstore.home.home import Home
from pdpstore.protocol.messages import WHOLE
from pdpstore.records.codec import key_bytes
from pdpstore.verifier import journal


class Checks:
    """The full audits and coverage walks of a whole vault on one site."""

    def __init__(self, home: Home, vault: bytes) -> None:
        laps = journal.Journal(home, vault).memory.laps
        self._laps = [laps[name] for kind in ("full", "cover") if (name := lap_name(kind, WHOLE, "")) in laps]
        self._open = {one.finding.key for one in saved_findings.remembered(home, vault)}

    def of(self, key: str, committed: int) -> float | None:
        """The start of the last walk that passed over the object since it was committed, unless it has a finding."""
        times = [lap.covered_since or 0 for lap in self._laps]
        times += (lap.began for lap in self._laps if not lap.unchecked and key_bytes(key) < key_bytes(lap.key))
        latest = max(times, default=0)
        return latest if latest >= committed and key not in self._open else None

    def longest_ago(self, objects: Iterable[tuple[str, int]], count: int) -> list[tuple[str, float | None]]:
        """Of keys with their commit times, those whose last check is the oldest. Unchecked ones come first."""
        checked = ((key, self.of(key, committed)) for key, committed in objects)
        return heapq.nsmallest(count, checked, key=lambda one: one[1] or 0)
