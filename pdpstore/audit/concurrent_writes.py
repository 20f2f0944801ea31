"""The auditor's verified record of the writes that happen during an audit."""

from collections.abc import Iterable, Mapping, Sequence

from pdpstore.errors import RecordsDamaged
from pdpstore.protocol.messages import Updates
from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.records import trust
from pdpstore.records.commits import FRESH, Listed, Remove
from pdpstore.records.entries import Intent, Listing, Run, shape_of
from pdpstore.records.signatures import Signature
from pdpstore.records.trust import State


class Following:
    """The auditor's verified knowledge of all that was written since its head."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.passed = {state.pin}
        """Every head on the way to `state`."""
        self.written: dict[bytes, Listing | None] = {}
        self._kept: dict[bytes, Sequence[Run]] = {}
        """By key, the runs of those writes that may hold older blocks."""
        self._pending: dict[bytes, tuple[Intent, Sequence[Run]]] = {}

    def take(self, updates: Updates) -> None:
        rosters = {trust.roster_hash(signed): signed for signed in updates.rosters}
        last: dict[bytes, Listed | Remove] = {}
        for commit in updates.commits:
            self.state = trust.advance(self.state, commit, rosters.get(commit.header.roster.hash))
            self.passed.add(self.state.pin)
            last.update((change.key, change) for change in commit.changes if isinstance(change, Listed | Remove))
        for key, change in last.items():
            self.written[key] = change.listing if isinstance(change, Listed) else None
            self._kept.pop(key, None)
            if isinstance(change, Listed) and change.how not in FRESH:
                self._kept[key] = _runs_of(change.listing, updates.runs)
        offered = {intent.listing.key: (intent, signature) for intent, signature in updates.pending}
        self._pending = {
            key: (intent, _runs_of(intent.listing, updates.runs))
            for key, (intent, signature) in offered.items()
            if self._is_signed(intent, signature)
        }

    def _is_signed(self, intent: Intent, signature: Signature) -> bool:
        try:
            trust.check_intent(self.state, intent, signature)
        except RecordsDamaged:
            return False  # the roster may have changed since; the record then excuses nothing
        return True

    def alive(self, target: SampledBlock) -> Pick | None:
        """Where a block whose key has been written now lies, if a write since has kept its name."""
        for key in sorted(self._kept, key=lambda key: key != target.key):
            listing = self.written[key]
            index = _index_of(target, self._kept[key])
            if listing is not None and index is not None:
                return Pick(listing, index)
        return None

    def pending_over(self, listing: Listing, target: SampledBlock | None) -> tuple[Listing, int | None] | None:
        """The signed write that is replacing this one, and where it keeps the block; None for that if it does not."""
        intent, runs = self._pending.get(listing.key, (None, ()))
        if intent is None or intent.replaces != listing.attempt:
            return None
        return intent.listing, _index_of(target, runs) if target else None


def _runs_of(listing: Listing, shown: Mapping[bytes, Sequence[Run]]) -> Sequence[Run]:
    runs = shown.get(listing.attempt)
    if runs is None or shape_of(runs) != listing.shape:
        raise RecordsDamaged("the prover did not show the extents of a newer write")
    return runs


def _index_of(target: SampledBlock, runs: Iterable[Run]) -> int | None:
    row = target.row
    before = 0
    for run in runs:
        if run.segment == target.run.segment and run.first <= row < run.first + run.blocks:
            return before + row - run.first
        before += run.blocks
    return None
