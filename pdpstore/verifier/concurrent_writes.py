"""The auditor's verified knowledge of writes during an audit, and the rules by which one excuses a block.

A recent commit excuses the blocks that it replaced. A pending write or an announced delete excuses only the write
that it names, and only within the limits of `records.excuses`.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from pdpstore.errors import RecordsDamaged
from pdpstore.protocol.messages import FOLLOW_COMMITS, Updates
from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.records import trust
from pdpstore.records.commits import FRESH, Header, Listed, PublicCommit, Remove, Supersede, public_hash
from pdpstore.records.excuses import (
    CLOCK_SKEW,
    DELETE_SECONDS,
    has_expired,
    is_too_distant,
    names_write,
    write_seconds,
)
from pdpstore.records.listings import Intent, Listing, Run, shape_of
from pdpstore.records.signatures import Signature
from pdpstore.records.trust import State
from pdpstore.verifier.verdict import Excuse

_LOOK_BACK_COMMITS = 16 * FOLLOW_COMMITS
_CHANGES_TO_CHASE = 6  # a busier key would outrun the audit, and a host could just wait for its next write
AnyBlock = Callable[[Listing], Pick]
CommitsAfter = Callable[[int], Sequence[PublicCommit]]


@dataclass(frozen=True)
class Clock:
    """The times against which an audit holds deadlines. A replayed receipt has the times of the original audit."""

    began: float = field(default_factory=lambda: time.time())
    now: Callable[[], float] = lambda: time.time()
    limits_excuses: bool = True
    """False only to replay a receipt of the first release, whose auditor applied no limit."""

    def allows(self, deadline: int, seconds: int) -> bool:
        return not has_expired(deadline, self.began) and not is_too_distant(deadline, seconds, self.now())


class Following:
    """All that was written since an audit's head."""

    def __init__(self, state: State, tail: Sequence[PublicCommit], clock: Clock, commits_after: CommitsAfter) -> None:
        """`tail` are the verified commits since the checkpoint. What `commits_after` returns is not yet verified."""
        self.state = state
        self.passed = {state.pin}
        """Every head on the way to `state`."""
        self._clock = clock
        self._commits_after = commits_after
        self._written: dict[bytes, Listing | None] = {}
        self._replaced_at: dict[tuple[bytes, bytes], int] = {}
        """Commit times, by key and replaced attempt. The attempt is empty for a key's write at the head."""
        self._changes: Counter[bytes] = Counter()
        self._kept: dict[bytes, Sequence[Run]] = {}
        """By key, the runs of those writes that may hold older blocks."""
        self._pending: dict[bytes, tuple[Intent, Sequence[Run]]] = {}
        self._spent: set[bytes] = set()
        """Attempts that the log has withdrawn, from commit `_oldest` on."""
        self._oldest: Header = tail[0].header if tail else state.head
        self._has_seen_oldest = bool(tail)
        self._looked_back = 0
        self._note_spent(tail)

    def take(self, updates: Updates) -> None:
        rosters = {trust.roster_hash(signed): signed for signed in updates.rosters}
        last: dict[bytes, Listed | Remove] = {}
        for commit in updates.commits:
            self.state = trust.advance(self.state, commit, rosters.get(commit.header.roster.hash))
            self.passed.add(self.state.pin)
            for change in (one for one in commit.changes if isinstance(one, Listed | Remove)):
                before = self._written.get(change.key)
                self._replaced_at.setdefault((change.key, before.attempt if before else b""), commit.header.time)
                self._written[change.key] = change.listing if isinstance(change, Listed) else None
                self._changes[change.key] += 1
                last[change.key] = change
        self._note_spent(updates.commits)
        for key, change in last.items():
            self._kept.pop(key, None)
            if isinstance(change, Listed) and change.how not in FRESH:
                self._kept[key] = _runs_of(change.listing, updates.runs)
        offered = {intent.listing.key: (intent, signature) for intent, signature in updates.pending}
        self._pending = {
            key: (intent, _runs_of(intent.listing, updates.runs))
            for key, (intent, signature) in offered.items()
            if self._is_signed(intent, signature)
        }

    def _note_spent(self, commits: Iterable[PublicCommit]) -> None:
        changes = (change for commit in commits for change in commit.changes)
        self._spent.update(change.attempt for change in changes if isinstance(change, Supersede))

    def _is_signed(self, intent: Intent, signature: Signature) -> bool:
        try:
            trust.check_intent(self.state, intent, signature)
        except RecordsDamaged:
            return False  # the roster may have changed since; the record then excuses nothing
        return True

    def committed_over(self, listing: Listing, replaces: bytes | None) -> bool:
        """Whether a commit since the head has replaced this write. A pending one stands in for `replaces`."""
        now = self._written.get(listing.key, listing)
        return now is None or now.attempt not in (listing.attempt, replaces)

    def excuse_by_commit(self, pick: Pick, target: SampledBlock | None, any_block: AnyBlock) -> Excuse | None:
        """For a write that `committed_over` holds for. A block that a newer write has kept is still due."""
        now = self._written[pick.listing.key]
        date = self._replaced_at.get((pick.listing.key, pick.listing.attempt), self._replaced_at[pick.listing.key, b""])
        if self._clock.limits_excuses and has_expired(date, self._clock.began):
            return None  # the prover hid this commit when it showed its head
        for key in sorted(self._kept, key=lambda key: key != pick.listing.key):
            listing = self._written[key]
            index = _index_of(target, self._kept[key])
            if listing is not None and index is not None:
                return Excuse(pick, Pick(listing, index), same_block=True)
        # A block of the newest write stands in if there is no name to follow, or the commit may have been hidden.
        may_be_hidden = date <= self._clock.began and self._changes[pick.listing.key] <= _CHANGES_TO_CHASE
        needs_stand_in = target is None or (self._clock.limits_excuses and may_be_hidden)
        return Excuse(pick, any_block(now) if needs_stand_in and now and now.shape.blocks else None)

    def excuse_by_pending(self, pick: Pick, target: SampledBlock | None, any_block: AnyBlock) -> Excuse | None:
        """If a signed write is replacing this one, a block of that write is due instead."""
        intent, runs = self._pending.get(pick.listing.key, (None, ()))
        if intent is None or intent.replaces != pick.listing.attempt or not self._may_stand_in(intent):
            return None
        if (index := _index_of(target, runs)) is not None:
            return Excuse(pick, Pick(intent.listing, index), same_block=True)
        return Excuse(pick, any_block(intent.listing) if intent.listing.shape.blocks else None)

    def excuse_by_delete(self, pick: Pick) -> Excuse | None:
        for claim in self.state.claims_on(pick.listing.key, "delete"):
            applies = names_write(claim, pick.listing.attempt) and self._clock.allows(claim.deadline, DELETE_SECONDS)
            if applies or not self._clock.limits_excuses:
                return Excuse(pick, None)
        return None

    def _may_stand_in(self, intent: Intent) -> bool:
        if not self._clock.limits_excuses:
            return True
        seconds = write_seconds(intent.listing.shape.size)
        if not self._clock.allows(intent.deadline, seconds):
            return False
        signed_after = intent.deadline - seconds - CLOCK_SKEW
        return self._look_back_to(signed_after) and intent.listing.attempt not in self._spent

    def _look_back_to(self, moment: float) -> bool:
        """Learn of every withdrawal since a time. A checkpoint does not carry them, so follow the hash chain back."""
        while self._oldest.time >= moment and (self._oldest.number > 1 or not self._has_seen_oldest):
            last = self._oldest.number - self._has_seen_oldest
            if last == 0:
                break
            expected = self._oldest.previous if self._has_seen_oldest else self._oldest.hash
            self._looked_back += FOLLOW_COMMITS
            if self._looked_back > _LOOK_BACK_COMMITS:
                return False
            commits = [one for one in self._commits_after(max(last - FOLLOW_COMMITS, 0)) if one.header.number <= last]
            if not commits or not is_chain(commits, expected):
                return False
            self._note_spent(commits)
            self._oldest = commits[0].header
            self._has_seen_oldest = True
        return True


def is_chain(commits: Sequence[PublicCommit], last_hash: bytes) -> bool:
    for commit in reversed(commits):
        if commit.header.hash != last_hash or commit.header.public_changes != public_hash(commit.changes):
            return False
        last_hash = commit.header.previous
    return True


def _runs_of(listing: Listing, shown: Mapping[bytes, Sequence[Run]]) -> Sequence[Run]:
    runs = shown.get(listing.attempt)
    if runs is None or shape_of(runs) != listing.shape:
        raise RecordsDamaged("the prover did not show the extents of a newer write")
    return runs


def _index_of(target: SampledBlock | None, runs: Iterable[Run]) -> int | None:
    before = 0
    for run in runs:
        if target and run.segment == target.run.segment and run.first <= target.row < run.first + run.blocks:
            return before + target.row - run.first
        before += run.blocks
    return None
