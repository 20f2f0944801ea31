"""Finishing what dead writers left. Recovery only observes the data, and never deletes any."""

import logging
import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

from pdpstore.errors import Archived, Contested, Error, IntegrityError, StatusError, Unavailable, ignoring
from pdpstore.log.proposals import Proposal
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.record_files import PendingFile
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.commits import Claim, Remove, Supersede
from pdpstore.records.delete_claims import is_rename, renames_to
from pdpstore.records.notes import REFRESHED
from pdpstore.util.threads import parallel_map, together, width_for
from pdpstore.vault import backlog, uncommitted_notes
from pdpstore.vault.claims import Retiring, is_live
from pdpstore.vault.commit_write import unlogged_write
from pdpstore.vault.compare_listing import Pair, compared
from pdpstore.vault.delete import KEYS_AT_ONCE
from pdpstore.vault.delete_outcomes import release
from pdpstore.vault.due_writes import due_writes
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import with_new_hints
from pdpstore.vault.marks import has_mark
from pdpstore.vault.match_object import Raced, bytes_match, retry_if_raced, seems_to_be, stat
from pdpstore.vault.pending_writes import Standing, has_passed, is_signed, outcomes, record_in, spends, standing
from pdpstore.vault.rivals import has_rival
from pdpstore.vault.uncommitted_notes import Noted
from pdpstore.vault.usable_tags import may_enter

logger = logging.getLogger(__name__)

RECOVER_PENDING = "look for writes whose process ended before their commit"
"""The step of `Handle.once` that a handle takes before its first write."""
_TIDY_AT_MOST = 16
_ERRORS_KEPT = 100


@dataclass
class Synced:
    """What `sync` committed."""

    rolled_forward: int = 0
    claims_settled: int = 0
    """Announced deletes and edits that were ended."""
    etags_refreshed: int = 0
    """Objects whose ETag changed while their bytes did not."""
    errors: list[StatusError] = field(default_factory=list)
    """Why single objects could not be settled; at most 100. The rest of the vault was."""

    def trying(self, step: Callable[[], int]) -> int:
        try:
            return step()
        except StatusError as error:
            self.errors += [error][: _ERRORS_KEPT - len(self.errors)]
            return 0


def begin_writing(handle: Handle, max_age: float) -> View:
    """The head for a write, after the little that every writer does for those before it."""
    files: list[PendingFile] = []

    def find_pending() -> None:
        with ignoring(StatusError):
            files.extend(handle.record_files.pending(limit=_TIDY_AT_MOST))

    is_first = handle.once.first_time(RECOVER_PENDING)
    if is_first:  # a cold process saves a round trip
        probe = [handle.committer.probe_early] * (handle.key.secret is not None)
        together([lambda: handle.log.view(max_age), find_pending, *probe], handle.record_files.width)
    view = handle.log.view(math.inf if is_first else max_age)
    handle.writer(view)
    handle.committer.require_writable(view)
    with ignoring(StatusError):  # another's damage must not stop this write; `sync` and audits report it
        _settle_expired_claims(handle, view)
    with ignoring(StatusError):
        if is_first:
            commit_noted(handle)
        for file in files:
            with ignoring(Archived):
                settle_announced(handle, file)
    return view


def catch_up_with_process(handle: Handle) -> str | None:
    """Commit this process's writes. Says why, if acknowledged ones are left: a read-only home has no note of them."""
    try:
        handle.layout.flush()
        if backlog.has_acknowledged(handle):  # those of other handles
            backlog.flush_for(handle)
    except Error as error:
        if backlog.has_acknowledged(handle):
            return f"Writes that this process made in the background could not be committed: {error}"
        if not isinstance(error, Unavailable):  # otherwise the audit counts the writes as pending
            raise
    return None


def catch_up_with_home(handle: Handle) -> str | None:
    """Commit noted writes before a read or an audit, so that the store cannot drop them. Says why, if that fails."""
    try:
        commit_noted(handle)
    except Error as error:
        return f"Writes that this home made in the background could not be committed, so they are not checked: {error}"
    return None


def commit_noted(handle: Handle) -> int:
    """Commit the writes that other processes of this home have noted and may not have lived to commit."""
    committed = 0
    errors = []
    for notes, removable in uncommitted_notes.left_in(handle.home.notes_folder(handle.vault) if handle.home else None):
        try:
            committed += _commit_notes(handle, notes)
            uncommitted_notes.remove(removable)
        except Contested as error:  # the other files are still committed
            errors.append(error)
    if errors:
        raise errors[0]
    return committed


def _commit_notes(handle: Handle, notes: Sequence[Noted]) -> int:
    """An acknowledged write is logged whether or not the store still shows it: as superseded, if it was overtaken."""
    puts = {noted.put.key: noted.put for noted in notes if noted.is_acknowledged}
    committed: list[Put] = []
    stuck: list[bytes] = []

    def outcome(view: View, put: Put) -> Put | Supersede | None:
        record = put.rolled_forward
        current = view.get(put.key)
        if record is None or (current and current.entry.attempt == put.entry.attempt):
            return None
        since = [one for _, one in outcomes(handle, view, put.key, put.entry.seen, view.number)]
        if put.entry.seen > view.number or any(spends(one, put.entry.attempt) for one in since):
            return None
        is_usable = is_signed(view, put.key, record)
        if not (since and has_rival(handle, view, put.key, record, put.entry.seen)):
            if is_usable and may_enter(handle, view, put.key, put.entry):
                return put
            stuck.append(put.key)
        elif is_usable and standing(handle, view, put.key, record, scan_at_most=None) is not Standing.STALE:
            is_stored = (info := stat(handle, put.key)) and seems_to_be(put.entry, info)
            return None if is_stored else Supersede(put.key, put.entry.attempt)
        return None

    def decide(view: View) -> list[Put | Supersede]:
        stuck.clear()
        changes = [change for put in puts.values() if (change := outcome(view, put))]
        committed[:] = [change for change in changes if isinstance(change, Put)]
        return changes

    # First whatever the store holds, which may be a later write than the noted one.
    keys = list(dict.fromkeys(noted.put.key for noted in notes))
    attempts = {noted.put.entry.attempt for noted in notes if noted.is_acknowledged}
    roll = partial(_roll_forward_if_sound, handle, acknowledged=attempts)
    rolled = sum(parallel_map(roll, keys, width_for(handle.store)))
    if puts:
        handle.log.view()
        handle.commit(Proposal(decide, frozenset(puts)))
    if stuck:
        name = key_text(stuck[0])
        raise Contested(f"the vault's keys changed before {name!r} was committed", name, advice="write it again")
    return rolled + len(committed)


def sync(handle: Handle, progress: Callable[[int], None] | None = None) -> Synced:
    """Bring the log up to date with every write that reached the store, and end with a checkpoint."""
    view = handle.log.view()
    synced = Synced()
    handle.writer(view)
    handle.layout.flush()
    synced.rolled_forward += synced.trying(lambda: commit_noted(handle))
    synced.claims_settled += synced.trying(lambda: _settle_expired_claims(handle, view))
    for file in handle.record_files.pending():
        synced.rolled_forward += synced.trying(partial(settle_announced, handle, file))
    synced.claims_settled += synced.trying(lambda: _commit_finished_deletes(handle))

    def settle(pair: Pair) -> tuple[int, int]:
        rolled = synced.trying(lambda: _carries_record(handle, pair[0]) and roll_forward(handle, pair[0]))
        return rolled, synced.trying(lambda: _refresh_hints(handle, pair[0])) if pair[1] and not rolled else 0

    suspects = filter(is_unlogged, compared(handle, handle.log.view(), progress=progress))
    for rolled, refreshed in parallel_map(settle, suspects, width_for(handle.store)):
        synced.rolled_forward += rolled
        synced.etags_refreshed += refreshed
    handle.commit_locally(Proposal(lambda _: (), checkpoint=True))
    handle.replicas.catch_up(thorough=True)
    return synced


def is_unlogged(pair: Pair) -> bool:
    _, tracked, info = pair
    return info is not None and not info.unreadable and not (tracked and seems_to_be(tracked.entry, info))


def _carries_record(handle: Handle, key: bytes) -> bool:
    info = stat(handle, key) if handle.store.traits.metadata_room else None
    return info is not None and record_in(info) is not None


def _settle_expired_claims(handle: Handle, view: View) -> int:
    expired = [claim for claim in view.state.carried.claims.values() if not is_live(claim)]
    # Or an old delete would be logged as the rival of a newer write.
    expired = [claim for claim in expired if not due_writes(handle, claim.key)]
    _finish_renames(handle, expired)
    for first in range(0, len(expired), KEYS_AT_ONCE):
        release(handle, expired[first : first + KEYS_AT_ONCE], view)
    return len(expired)


def _finish_renames(handle: Handle, claims: Iterable[Claim]) -> None:
    """The new key comes first, since the old one is retired only once the log has that."""
    renames = list(filter(is_rename, claims))
    for file in handle.record_files.pending() if renames else ():
        if any(renames_to(claim, key_text(file.key)) for claim in renames):
            settle_announced(handle, file)


def _commit_finished_deletes(handle: Handle) -> int:
    """Their announcements stand until they expire, because a request may still be on its way."""
    keys = {claim.key for claim in handle.log.view().state.carried.claims.values() if claim.purpose == "delete"}
    removed: list[Change] = []

    def decide(view: View) -> list[Change]:
        live = [claim for key in keys for claim in view.state.claims_on(key, "delete") if is_live(claim)]
        allows = Retiring(handle.log, view, live).allows
        announced = {claim.key for claim in live if (tracked := view.get(claim.key)) and allows(claim, tracked)}
        removed[:] = [Remove(key) for key in sorted(announced) if stat(handle, key) is None]
        return removed

    handle.commit_locally(Proposal(decide, frozenset(keys)))
    return len(removed)


def is_abandoned(handle: Handle, file: PendingFile) -> bool:
    """In a folder, whoever holds the key's lock knows that the record's writer is gone."""
    return handle.store.traits.local or has_passed(file.record.deadline)


def settle_announced(handle: Handle, file: PendingFile) -> bool:
    """Roll one announced write forward if it reached the store, and remove its record once that is of no more use."""
    key = file.key
    attempt = file.record.entry.attempt
    with handle.key_locks.holding(key), handle.store.lock(key_text(key)):
        abandoned = is_abandoned(handle, file)  # before the object is checked, or it could be stored in between
        view = handle.log.view()
        rolled = False
        with ignoring(IntegrityError):  # any other error keeps the record, since the write may yet prove sound
            rolled = is_signed(view, key, file.record) and roll_forward(handle, key)
        current = handle.log.lookup(key, WARM_SECONDS)[1]
        if abandoned or (current and current.entry.attempt == attempt):
            handle.record_files.store.delete(paths.pending(key, attempt))
    return rolled


def roll_forward(handle: Handle, key: bytes, acknowledged: Container[bytes] = ()) -> bool:
    """Commit the key's pending or contested write, if it has one, once a live writer of it has had its turn.

    Raises as `unlogged_write` does if that write is damaged.
    """
    with handle.key_locks.holding(key), handle.store.lock(key_text(key)):
        return commit_stored(handle, key, handle.commit, acknowledged)


def _roll_forward_if_sound(handle: Handle, key: bytes, acknowledged: Container[bytes] = ()) -> bool:
    """For work that must go on whatever the key holds. `sync` and audits report what is left."""
    with ignoring(IntegrityError, Archived):
        return roll_forward(handle, key, acknowledged)
    return False


def commit_stored(
    handle: Handle, key: bytes, commit: Callable[[Proposal], View], acknowledged: Container[bytes] = ()
) -> bool:
    """`roll_forward` without its lock. Replication calls this, and a holder of the lock may be waiting for it."""

    def attempt() -> bool:
        tracked = handle.log.lookup(key)[1]
        info = stat(handle, key)
        if info is None or (tracked and seems_to_be(tracked.entry, info)):
            return False
        announced = handle.record_files.pending_for(key)
        unlogged = unlogged_write(handle, handle.log.view(), key, info, announced, acknowledged)
        if unlogged:
            logger.debug("rolling forward a write of %r that is not in the log", key)
            commit(Proposal(unlogged.decide, frozenset([key])))
        return unlogged is not None

    return retry_if_raced(attempt)


def _refresh_hints(handle: Handle, key: bytes) -> bool:
    """Record a new ETag, once the bytes are seen to be the old ones."""
    since, tracked = handle.log.lookup(key)
    info = stat(handle, key)
    try:
        if not (tracked and info) or has_mark(tracked.entry, info):
            return False
        if not bytes_match(handle, since, tracked.entry, info):
            return False
    except (IntegrityError, Raced):  # damage is for an audit to report
        return False
    changes: list[Change] = [Put(key, with_new_hints(tracked.entry, info, tracked.entry), "repair"), REFRESHED]

    def decide(view: View) -> list[Change]:
        now = stat(handle, key)
        if now is None or now.etag != info.etag or handle.log.touched(key, since, view):
            changes.clear()
        return changes

    handle.commit_locally(Proposal(decide, frozenset([key])))
    return bool(changes)
