"""Finishing what dead writers left. Recovery only observes the data, and never deletes any."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from pdpstore.errors import StatusError
from pdpstore.records import paths
from pdpstore.records.codec import key_text
from pdpstore.records.commits import Change, Put, Remove
from pdpstore.records.entries import Entry, etag_mark
from pdpstore.store import ObjectInfo
from pdpstore.vault.committer import Proposal
from pdpstore.vault.deleting import KEYS_AT_ONCE, release
from pdpstore.vault.handle import Handle
from pdpstore.vault.identifying import holds, own_records, seems_to_be, settled, stat
from pdpstore.vault.landing import Landing, with_hints
from pdpstore.vault.listing import compared
from pdpstore.vault.pending import Standing, has_passed, standing
from pdpstore.vault.shelf import PendingFile
from pdpstore.vault.threads import in_parallel, width_for
from pdpstore.vault.view import View

_TIDY_AT_MOST = 16


@dataclass
class Synced:
    rolled_forward: int = 0
    claims_settled: int = 0
    """Announced deletes and edits that were ended."""
    etags_refreshed: int = 0
    """Objects whose ETag changed while their bytes did not."""


def tidy(handle: Handle, view: View) -> None:
    """The little that every writer does for those before it."""
    with suppress(StatusError):  # another's damage must not stop this write; `sync` and audits report it
        _settle_expired_claims(handle, view)
        if not handle.recovered:
            handle.recovered = True
            for file in list(handle.shelf.pending(limit=_TIDY_AT_MOST)):
                _settle_announced(handle, file)


def sync(handle: Handle, progress: Callable[[int], None] | None = None) -> Synced:
    """Bring the log up to date with every write that reached the store, and end with a checkpoint."""
    view = handle.ledger.view()
    handle.writer(view)
    synced = Synced(claims_settled=_settle_expired_claims(handle, view) + _commit_landed_deletes(handle))
    synced.rolled_forward += sum(_settle_announced(handle, file) for file in handle.shelf.pending())
    suspects = (
        key
        for key, tracked, info in compared(handle, handle.ledger.view(), progress=progress)
        if info and (not seems_to_be(tracked.entry, info) if tracked else handle.store.traits.metadata_room)
    )
    for outcome in in_parallel(lambda key: _settle_object(handle, key), suspects, width_for(handle.store)):
        synced.rolled_forward += outcome == "rolled forward"
        synced.etags_refreshed += outcome == "refreshed"
    handle.commit(Proposal(lambda _: (), checkpoint=True))
    return synced


def _settle_expired_claims(handle: Handle, view: View) -> int:
    expired = [claim for claim in view.state.carried.claims.values() if has_passed(claim.deadline)]
    for first in range(0, len(expired), KEYS_AT_ONCE):
        release(handle, expired[first : first + KEYS_AT_ONCE], view)
    return len(expired)


def _commit_landed_deletes(handle: Handle) -> int:
    """Their announcements stand until they expire, because a request may still be on its way."""
    keys = {claim.key for claim in handle.ledger.view().state.carried.claims.values() if claim.purpose == "delete"}
    removed: list[Change] = []

    def decide(view: View) -> list[Change]:
        announced = (key for key in sorted(keys) if view.state.claims_on(key, "delete") and view.get(key))
        removed[:] = [Remove(key) for key in announced if stat(handle, key) is None]
        return removed

    handle.commit(Proposal(decide, frozenset(keys)))
    return len(removed)


def _settle_announced(handle: Handle, file: PendingFile) -> bool:
    """Roll one announced write forward if it reached the store, and remove its record once that is of no more use."""
    key, attempt = file.key, file.record.entry.attempt
    if paths.is_reserved(key_text(key)):
        return False
    with handle.key_locks.holding(key), handle.store.lock(key_text(key)):
        rolled = roll_forward(handle, key)
        current = handle.ledger.lookup(key)[1]
        # In a folder, holding the key's lock shows that the record's writer is gone.
        abandoned = handle.store.traits.local or has_passed(file.record.deadline)
        if abandoned or (current and current.entry.attempt == attempt):
            handle.shelf.store.delete(paths.pending(key, attempt))
    return rolled


def roll_forward(handle: Handle, key: bytes) -> bool:
    """Commit the key's pending or contested write, if it has one."""

    def attempt() -> bool:
        before, tracked = handle.ledger.lookup(key)
        info = stat(handle, key)
        if info is None or (tracked and seems_to_be(tracked.entry, info)):
            return False
        announced = handle.shelf.pending_for(key)
        view, tracked = handle.ledger.lookup(key)
        for record in own_records(handle, view, key, info, announced):
            if tracked and tracked.entry.salt == record.entry.salt:
                return False
            if standing(handle, view, key, record, scan_at_most=None) is not Standing.STALE:
                landing = Landing(handle, key, record, info, before, rolled_forward=True)
                handle.commit(Proposal(landing.decide, frozenset([key])))
                return True
        return False

    with handle.key_locks.holding(key), handle.store.lock(key_text(key)):
        return settled(attempt)


def _settle_object(handle: Handle, key: bytes) -> str:
    if roll_forward(handle, key):
        return "rolled forward"
    with suppress(StatusError):  # damage is for an audit to report
        view, tracked = handle.ledger.lookup(key)
        info = stat(handle, key) if tracked else None
        if tracked and info and tracked.entry.mark != etag_mark(info.etag) and holds(handle, view, tracked.entry, info):
            _refresh_hints(handle, view, key, tracked.entry, info)
            return "refreshed"
    return ""


def _refresh_hints(handle: Handle, since: View, key: bytes, entry: Entry, info: ObjectInfo) -> None:
    def decide(view: View) -> list[Change]:
        return [] if handle.ledger.touched(key, since, view) else [Put(key, with_hints(entry, info), "repair")]

    handle.commit(Proposal(decide, frozenset([key])))
