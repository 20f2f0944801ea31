"""Ending announced deletes: what to commit for each key, given what the store is seen to hold."""

import time
from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from pdpstore.errors import Contested
from pdpstore.log.proposals import Proposal
from pdpstore.log.view import View
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.commits import Claim, Release, Remove, Supersede
from pdpstore.records.delete_claims import names_version
from pdpstore.records.entries import Entry
from pdpstore.records.excuses import DELETE_SECONDS, delete_kind, names_write
from pdpstore.records.notes import REFUSED
from pdpstore.records.salts import encoding_of
from pdpstore.store import ObjectInfo
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault.claims import Retiring, is_void
from pdpstore.vault.commit_write import winning_write
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import with_new_hints
from pdpstore.vault.marks import has_mark
from pdpstore.vault.match_object import own_records, retry_if_raced, seems_to_be, stat
from pdpstore.vault.pending_writes import PROMPT, record_in
from pdpstore.vault.tag_stream import new_entry
from pdpstore.vault.usable_tags import may_enter, retagged

_HINTED_COMMITS = 256

Explains = Callable[[Claim, Tracked], bool]


class Replies(NamedTuple):
    """What the store has just answered to this process's own deletes."""

    gone: Collection[bytes]
    """Keys that have no current version now."""
    done: Collection[Claim]
    """The deletes that it reported as carried out."""


def release(handle: Handle, claims: Sequence[Claim], since: View, own: Replies | None = None) -> None:
    """End claims, and commit what became of the keys that were to be deleted. This deletes nothing."""
    deletes: dict[bytes, list[Claim]] = {}
    for claim in claims:
        if claim.purpose == "delete" and (own or not is_void(claim)):
            deletes.setdefault(claim.key, []).append(claim)
    gone, done = own or ((), ())
    ignored: list[bytes] = []

    def observe(view: View, explains: Explains, key: bytes) -> Sequence[Change]:
        info = stat(handle, key)
        changes = _observed(handle, view, deletes[key], info, explains)
        current = view.get(key)
        if changes or not (current and info):
            return changes
        asked = [claim for claim in deletes[key] if claim in done and names_write(claim, current.entry.attempt)]
        if not asked:
            return []
        # The deleted write must not stay tracked, or the host could bring it back.
        winner = winning_write(handle, view, key, info, asked[0].deadline - DELETE_SECONDS)
        if newer := winner and winner.decide(view):
            return newer
        if not seems_to_be(current.entry, info) and any(delete_kind(claim) == "object" for claim in asked):
            return [Remove(key)]
        ignored.append(key)
        return []

    def outcome(view: View, explains: Explains, key: bytes) -> Sequence[Change]:
        just_now = time.time() <= deletes[key][0].deadline - DELETE_SECONDS + PROMPT
        if key in gone and just_now and not handle.log.touched(key, since, view):
            return _observed(handle, view, deletes[key], None, explains)
        return retry_if_raced(partial(observe, view, explains, key))

    def decide(view: View) -> list[Change]:
        ignored.clear()
        # A claim that another has released is observed again: that one may have looked before the delete was done.
        explains = _was_for if own else Retiring(handle.log, view, claims).allows
        outcomes = parallel_map(partial(outcome, view, explains), list(deletes), width_for(handle.store))
        standing = [Release(c.key, c.id) for c in claims if (c.key, c.id) in view.state.carried.claims]
        return [*(change for found in outcomes for change in found), *standing]

    handle.commit(Proposal(decide, frozenset(claim.key for claim in claims)))
    if ignored:
        name = key_text(min(ignored))
        raise Contested(f"the store still has {name!r}, so it stays tracked", name, advice="delete it again")


def _observed(
    handle: Handle, view: View, claims: Sequence[Claim], info: ObjectInfo | None, explains: Explains
) -> list[Change]:
    """The changes that follow from one key's deletes. A tracked write is retired only if one of them was for it."""
    key = claims[0].key
    current = view.get(key)
    if current:
        claims = [claim for claim in claims if explains(claim, current)]
    if not claims:
        return []
    if info is None:
        return [Remove(key)] if current else []
    if current and current.entry.version == info.version and seems_to_be(current.entry, info):
        return []
    version = current and (current.entry.version or ("null" if info.version else ""))
    uncovered = current is None or (version and stat(handle, key, version) is None)
    # Only the delete of a version or of a delete marker brings an older version back.
    may_restore = any(delete_kind(claim) != "object" for claim in claims) and (current or info.version)
    older = _uncovered_entry(handle, view, key, info) if uncovered and may_restore else None
    if older is None:
        # A newer write will commit itself; a version from before the vault is simply untracked.
        return [Remove(key)] if current and uncovered else []
    files = handle.record_files
    entry = with_new_hints(new_entry(files, files.extents(older), view.number, encoding_of(older)), info, older)
    return [Put(key, entry if may_enter(handle, view, key, entry) else retagged(handle, view, entry, info), "restore")]


def _was_for(own_claim: Claim, tracked: Tracked) -> bool:
    return delete_kind(own_claim) == "object" or names_version(own_claim, tracked.entry.version)


def _uncovered_entry(handle: Handle, view: View, key: bytes, info: ObjectInfo) -> Entry | None:
    """A version whose write lost a race, or died, has no entry in the log. Its own signed record stands in."""
    announced = handle.record_files.pending_for(key)
    signed = (record.entry for record in own_records(handle, view, key, info, announced))
    stored = (entry for entry in signed if not _was_refused(handle, view, key, entry))
    return entry_of_version(handle, view, key, info) or next(stored, None)


def _was_refused(handle: Handle, view: View, key: bytes, entry: Entry) -> bool:
    withdrawal = Supersede(key, entry.attempt), REFUSED
    return any(withdrawal in pairwise(changes) for _, changes in handle.log.backwards(view, entry.seen + 1))


def entry_of_version(handle: Handle, view: View, key: bytes, info: ObjectInfo) -> Entry | None:
    """The entry that the log gave to one version of a key. Without a record in the metadata, this walks the log."""
    record = record_in(info)
    hinted = [(record.entry.seen + 1, record.entry.seen + _HINTED_COMMITS)] if record else []
    for first, last in (*hinted, (0, view.number)):
        for _, changes in handle.log.backwards(view, first, last):
            for change in reversed(changes):
                if isinstance(change, Put) and change.key == key and is_version(change.entry, info):
                    return change.entry
    return None


def is_version(entry: Entry, info: ObjectInfo) -> bool:
    return entry.version == info.version and bool(info.version or has_mark(entry, info))
