"""Writes that happen during an audit: what the prover shows of them, and what the auditor makes of that."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from pdpstore.errors import RecordsDamaged, StatusError
from pdpstore.log.view import View
from pdpstore.protocol.messages import FOLLOW_COMMITS, FollowRequest, Updates
from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.records import trust
from pdpstore.records.commits import FRESH, Listed, PublicCommit, Put, Remove, made_public
from pdpstore.records.entries import Entry, Intent, Listing, Run, SignedWrite, shape_of
from pdpstore.records.signatures import Signature
from pdpstore.records.trust import State
from pdpstore.util.threads import parallel_map
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import identify, stat
from pdpstore.vault.pending_writes import is_signed, record_in

_FOLLOW_CHANGES = 32_768


def updates(handle: Handle, request: FollowRequest) -> Updates:
    # Pending records are sought before the head is loaded, so one that is committed meanwhile shows there.
    before = handle.log.view()
    found = parallel_map(
        lambda key: _pending_record(handle, before, key), list(request.keys), handle.record_files.width
    )
    records = {key: record for key, record in zip(request.keys, found, strict=True) if record}
    view = handle.log.view()
    commits: list[PublicCommit] = []
    sharing: dict[bytes, Entry] = {}
    changes = 0
    for commit, body in handle.log.forwards(view, request.since + 1, request.since + FOLLOW_COMMITS):
        commits.append(PublicCommit(commit.header, commit.signature, made_public(body)))
        sharing.update((c.key, c.entry) for c in body if isinstance(c, Put) and c.how not in FRESH)
        changes += len(body)
        if changes > _FOLLOW_CHANGES:
            break
    entries = (*sharing.values(), *(record.entry for record in records.values()))
    return Updates(
        tuple(commits),
        tuple(handle.record_files.roster(c.header.roster) for c in commits if c.header.roster.since == c.header.number),
        request.since + len(commits) < view.number,
        tuple((record.intent(key), record.signature) for key, record in records.items()),
        {entry.attempt: tuple(extent.run for extent in handle.record_files.extents(entry)) for entry in entries},
    )


def _pending_record(handle: Handle, view: View, key: bytes) -> SignedWrite | None:
    with suppress(StatusError):
        return identify(handle, view, key, stat(handle, key)).record
    return None


def entry_of_attempt(handle: Handle, view: View, key: bytes, attempt: bytes) -> Entry | None:
    """The write that a spot names: the key's entry, or a signed record that is not yet in the log."""
    tracked = view.get(key)
    if tracked and tracked.entry.attempt == attempt:
        return tracked.entry
    with suppress(StatusError):
        info = stat(handle, key)
        for record in (record_in(info) if info else None, *handle.record_files.pending_for(key)):
            if record and record.entry.attempt == attempt and is_signed(view, key, record):
                return record.entry
    return None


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
