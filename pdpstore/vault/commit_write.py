"""What to commit for an object that has just been stored, given whatever other writers did meanwhile."""

import warnings
from collections.abc import Container, Sequence
from dataclasses import replace
from itertools import chain, takewhile

from msgspec import structs

from pdpstore.errors import Archived, Contested, IntegrityError, StoreWarning, ignoring
from pdpstore.log.proposals import Proposal
from pdpstore.log.view import View
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Change, Put, Span
from pdpstore.records.commits import Claim, How, Listed, Remove, Supersede
from pdpstore.records.delete_claims import names_version
from pdpstore.records.entries import Entry, SignedWrite
from pdpstore.records.excuses import CLOCK_SKEW, delete_kind, has_expired
from pdpstore.records.notes import REFRESHED
from pdpstore.records.salts import is_marked_as_copy
from pdpstore.store import ObjectInfo
from pdpstore.vault.block_map import BlockMap
from pdpstore.vault.due_writes import due_writes, not_committed
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import with_hints
from pdpstore.vault.layout import TaggedObject
from pdpstore.vault.match_object import (
    Raced,
    bad_ranges,
    block_map,
    bytes_match,
    own_records,
    retry_if_raced,
    seems_to_be,
    stat,
)
from pdpstore.vault.pending_writes import (
    Outcome,
    Standing,
    is_signed,
    outcomes,
    record_in,
    signed_just_now,
    spends,
    standing,
)
from pdpstore.vault.rivals import has_rival, signing_time
from pdpstore.vault.usable_tags import may_enter, retagged

_NEW_BYTES: tuple[How, ...] = ("put", "copy", "edit")
_FROM_OLD_BYTES: tuple[How, ...] = ("edit", "repair", "retag")
"""Writes that build on the object as it was, and so cannot rightly take a newer one's place."""


class WriteCommit:
    """Decides what to commit for a stored object, again after each lost race."""

    def __init__(
        self,
        handle: Handle,
        key: bytes,
        record: SignedWrite,
        info: ObjectInfo,
        view: View,
        how: How = "put",
        span: Span | None = None,
        rolled_forward: bool = False,
    ) -> None:
        """`view` was loaded before the store gave `info`."""
        self._handle = handle
        self._key = key
        self._record = record
        self._info = info
        self._looked = view
        self._put = Put(key, with_hints(record.entry, info), how, span, record if rolled_forward else None)
        self._own = not rolled_forward
        self._began = view
        self._warned = False
        self.is_acknowledged = False
        """The caller has been told that the write succeeded, so it is committed even if the store has lost it."""

    @property
    def key(self) -> bytes:
        return self._key

    @property
    def deadline(self) -> int:
        return self._record.deadline

    @property
    def signed_put(self) -> Put:
        """The put as any member can commit it."""
        return Put(self._key, with_hints(self._record.entry, self._info), self._put.how, self._put.span, self._record)

    def proposal(self) -> Proposal:
        return Proposal(self.decide, frozenset([self._key]), share=self.share)

    def share(self, view: View) -> Sequence[Put]:
        """The put for another process to commit, if nothing has happened since that needs a decision."""
        is_plain = (
            self._own and self._put.how in ("put", "copy") and self._put.entry.attempt == self._record.entry.attempt
        )
        if not is_plain or not signed_just_now(self._record) or self._handle.log.touched(self._key, self._looked, view):
            return ()
        return [self.signed_put] if may_enter(self._handle, view, self._key, self._put.entry) else ()

    @property
    def attempt(self) -> bytes:
        """Another than the signed one, if the object had to be tagged again."""
        return self._put.entry.attempt

    def decide(self, view: View) -> Sequence[Change]:
        handle = self._handle
        key = self._key
        attempt = self._record.entry.attempt
        if handle.log.recent.has_logged(attempt, view):
            return self._tie_version(view)
        if not self._own and not is_signed(view, key, self._record):
            return []  # its writer has been revoked meanwhile
        if handle.log.touched(key, self._looked, view) or not (self._own and signed_just_now(self._record)):
            current = view.get(key)
            is_logged = current and current.entry.attempt == attempt
            instead = self._tie_version(view) if is_logged else retry_if_raced(lambda: self._if_gone(view))
            if self._own and self._put.how in _FROM_OLD_BYTES and not instead:
                self._warn_of_lost_writes(view)
            if instead is not None:
                return instead
            self._looked = view
        if not may_enter(handle, view, key, self._put.entry):
            try:
                fresh = retagged(handle, view, self._put.entry, self._info)
            except Raced:
                if (instead := retry_if_raced(lambda: self._if_gone(view))) is None:
                    raise
                return instead
            self._put = structs.replace(self._put, entry=fresh, rolled_forward=None)
        return [self._put] if self._put.entry.attempt == attempt else [Supersede(key, attempt), self._put]

    def _tie_version(self, view: View) -> list[Change]:
        """Another process has logged this write. The version id that the caller is given must be in the log too."""
        version = self._put.entry.version
        current = view.get(self._key) if self._own and version else None
        if current and current.entry.attempt == self._record.entry.attempt and current.entry.version != version:
            return [Put(self._key, structs.replace(current.entry, version=version), "repair"), REFRESHED]
        return []

    def _if_gone(self, view: View) -> list[Change] | None:
        """What to commit in this write's place, or None if the store has kept it."""
        handle = self._handle
        key = self._key
        attempt = self._record.entry.attempt
        now = stat(handle, key)
        current = view.get(key)
        if now and self._is_ours(view, now):
            return self._if_outdated(view)
        if not self._own or any(spends(outcome, attempt) for outcome in self._logged(view)):
            return []
        shows_older = bool(now and current and seems_to_be(current.entry, now))
        began = signing_time(self._record)
        winner = winning_write(handle, view, key, now, began) if now and not shows_older else None
        if winner and winner._record.entry.attempt == attempt:  # under another version id than the caller has
            return self._if_outdated(view)
        # The winner goes into the log with the loser, or the host could drop both and go unnoticed.
        if won := winner and winner.decide(view):
            return [Supersede(key, attempt), *won]
        # Behind the head, this commit is sure to lose its race, and the cause may lie in those that are not yet read.
        if (cause := self._unfair_loss(view, now, shows_older)) and handle.log.view().number == view.number:
            if self.is_acknowledged:
                return None
            raise Contested(f"{cause}: write it again", key_text(key))
        # The older write goes too, or the host could bring it back once the delete's announcement has lapsed.
        if current and not shows_older and self._put.how in _NEW_BYTES and not self._has_rival(view):
            return [Supersede(key, attempt), Remove(key)]
        return [Supersede(key, attempt)]

    def _if_outdated(self, view: View) -> list[Change] | None:
        """For a write that the store shows, perhaps again: it may be long since its commit was first tried."""
        current = view.get(self._key)
        is_next = current and current.entry.attempt == self._record.replaces
        if is_next or not self._handle.log.touched(self._key, self._began, view):
            return None
        attempt = self._record.entry.attempt
        if any(spends(outcome, attempt) for outcome in self._logged(view)):
            return []
        is_stale = standing(self._handle, view, self._key, self._record, scan_at_most=None) is Standing.STALE
        return [Supersede(self._key, attempt)] if is_stale and self._has_rival(view) else None

    def _has_rival(self, view: View) -> bool:
        return has_rival(self._handle, view, self._key, self._record, self._began.number)

    def _unfair_loss(self, view: View, now: ObjectInfo | None, shows_older: bool) -> str:
        """A write that is gone is acknowledged only if a signed write or delete may have come after it."""
        name = key_text(self._key)
        signed_at = signing_time(self._record)
        if self._has_rival(view):
            return ""
        found = outcomes(self._handle, view, self._key, self._began.number, view.number)
        hows = {one.how for at, one in found if isinstance(one, Listed) and at >= signed_at - CLOCK_SKEW}
        if now and not hows.isdisjoint(_FROM_OLD_BYTES):
            return f"an edit or a repair of the older {name!r} overwrote this write"
        since = (c for _, changes in self._handle.log.backwards(view, self._began.number + 1) for c in changes)
        deletes = (c for c in since if isinstance(c, Claim) and (c.key, c.purpose) == (self._key, "delete"))
        announced = chain(self._began.state.claims_on(self._key, "delete"), deletes)
        claims = (claim for claim in announced if not has_expired(claim.deadline, signed_at))
        if any(self._is_removed_by(claim, shows_older) for claim in claims):
            return ""
        return f"the store did not keep this write of {name!r}, and no other writer took its place"

    def _is_removed_by(self, delete: Claim, shows_older: bool) -> bool:
        """Only the delete of a version brings an older write back."""
        if delete_kind(delete) == "version":
            return names_version(delete, self._info.version)
        return not shows_older or (delete_kind(delete) == "unknown" and bool(self._info.version))

    def _is_ours(self, view: View, now: ObjectInfo) -> bool:
        entry = self._put.entry
        if now.version and self._info.version and now.version != self._info.version:
            return False
        if seems_to_be(entry, now):
            return True
        if record_in(now) is not None or not bytes_match(self._handle, view, entry, now):
            return False
        self._info = replace(now, version=now.version or self._info.version)  # the caller may have been given it
        self._put = structs.replace(self._put, entry=with_hints(entry, self._info))
        return True

    def _logged(self, view: View) -> list[Outcome]:
        """What has been committed to the key since this write began, oldest first."""
        found = outcomes(self._handle, view, self._key, self._began.number, view.number)
        return [outcome for _, outcome in found][::-1]

    def _warn_of_lost_writes(self, view: View) -> None:
        """On a store that ignores If-Match, a write can slip in between the last check and this write."""
        earlier = takewhile(lambda outcome: not spends(outcome, self._record.entry.attempt), self._logged(view))
        lost = (isinstance(o, Remove) or (isinstance(o, Listed) and o.how in _NEW_BYTES) for o in earlier)
        if any(lost) and not self._warned:
            self._warned = True
            message = f"the {self._put.how} of {key_text(self._key)!r} overwrote a write made at the same time"
            warnings.warn(f"{message}: see `pdpstore log`", StoreWarning, stacklevel=2)


def winning_write(handle: Handle, view: View, key: bytes, now: ObjectInfo, began: float) -> WriteCommit | None:
    """The signed write that the store shows after a race. It is not read: the loser may have no right to.

    A write whose deadline had passed when the loser `began` was in no race with it.
    """
    announced = handle.record_files.pending_for(key)
    carried = record_in(now)
    with ignoring(IntegrityError, Archived):
        write = unlogged_write(handle, view, key, now, announced, [carried.entry.attempt] if carried else ())
        return write if write and not has_expired(write.deadline, began) else None
    return None


def unlogged_write(
    handle: Handle,
    view: View,
    key: bytes,
    info: ObjectInfo,
    announced: list[SignedWrite],
    acknowledged: Container[bytes] = (),
) -> WriteCommit | None:
    """The commit for an object that comes from a signed write which the log does not have yet.

    A store can put a record on any bytes, so they are read first, and `IntegrityError` is raised if they are wrong.
    The `acknowledged` attempts are exempt, since they belong in the log whatever the store has made of them.
    """
    current = view.get(key)
    for record in own_records(handle, view, key, info, announced):
        if current and current.entry.salt == record.entry.salt:
            return None
        if standing(handle, view, key, record, scan_at_most=None) is not Standing.STALE:
            is_unread = record == record_in(info) and record.entry.attempt not in acknowledged
            if is_unread and (bad := next(bad_ranges(handle, view, record.entry, info), None)):
                raise _damaged_before_commit(info.key, bad)
            span = _span_between(handle, view, current.entry, record.entry) if current else None
            how: How = "edit" if span else "copy" if is_marked_as_copy(record.entry) else "put"
            return WriteCommit(handle, key, record, info, view, how, span, rolled_forward=True)
    return None


def _damaged_before_commit(key: str, bad: tuple[int, int]) -> IntegrityError:
    cause = f"bytes {bad[0]:,} to {bad[1]:,} of {key!r} are not what its writer signed, so the write was not committed"
    return IntegrityError(cause, key, [bad], advice="write it again, or run `pdpstore accept`")


def _span_between(handle: Handle, view: View, old: Entry, new: Entry) -> Span | None:
    """The blocks in which two entries differ, if they have any in common. A record does not give an edit's bytes."""
    before = block_map(handle, view, old)
    after = block_map(handle, view, new)
    if {e.run.segment for e in before.extents}.isdisjoint(e.run.segment for e in after.extents):
        return None
    head = _common_bytes(before, after, from_end=False)
    tail = min(_common_bytes(before, after, from_end=True), before.size - head, after.size - head)
    return Span(head, before.size - head - tail, after.size - head - tail)


def _common_bytes(one: BlockMap, other: BlockMap, from_end: bool) -> int:
    common = 0
    while common < min(one.size, other.size):
        mine, theirs = (side.block_at(side.size - 1 - common if from_end else common) for side in (one, other))
        if (mine.extent.run.segment, mine.row) != (theirs.extent.run.segment, theirs.row):
            break
        common += mine.end - mine.start
    return common


def refuse_if_overtaken(handle: Handle, tagged: TaggedObject, current: Tracked | None) -> None:
    """Before a record is signed. The store's own check of If-Match is only its word."""
    base = tagged.view.get(tagged.key) if tagged.how in _FROM_OLD_BYTES else current
    if (base and base.entry.attempt) != (current and current.entry.attempt):
        name = key_text(tagged.key)
        raise Contested(f"{name!r} was written meanwhile, so nothing was changed", name, advice="try again")
    if tagged.how in _FROM_OLD_BYTES and due_writes(handle, tagged.key):
        raise not_committed(tagged.key)
