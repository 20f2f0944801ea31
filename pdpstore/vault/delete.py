"""Deleting: announce it in a commit, delete, then commit what the store is seen to hold."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise

from pdpstore.errors import Denied, DiskFull, Error, Unavailable, UsageError
from pdpstore.log.proposals import Proposal
from pdpstore.log.view import View
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.commits import Claim, Release, Remove, Supersede
from pdpstore.records.delete_claims import delete_claim, names_version, rename_claim
from pdpstore.records.entries import Entry
from pdpstore.records.excuses import DELETE_SECONDS, delete_kind
from pdpstore.records.notes import REFUSED
from pdpstore.store import ObjectInfo
from pdpstore.util import cancellation
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault.claims import Retiring, is_void
from pdpstore.vault.commit_write import may_enter, retagged
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import with_new_hints
from pdpstore.vault.marks import has_mark
from pdpstore.vault.match_object import own_records, retry_if_raced, seems_to_be, stat
from pdpstore.vault.pending_writes import PROMPT, record_in
from pdpstore.vault.tag_stream import new_entry

KEYS_AT_ONCE = 1000
_HINTED_COMMITS = 256

Explains = Callable[[Claim, Tracked], bool]


class Deletion:
    """Announces, on creation, that up to `KEYS_AT_ONCE` keys or versions of them are about to be deleted."""

    def __init__(
        self,
        handle: Handle,
        keys: Sequence[str],
        versions: Sequence[str | None] = (),
        new_keys: Mapping[str, str] | None = None,
    ) -> None:
        """`versions` has the version id, or None, for each key. `new_keys` is for objects that a rename removes."""
        self._handle = handle
        self._new_keys = new_keys or {}
        targets = dict.fromkeys(zip(map(handle.checked_key, keys), versions or [None] * len(keys), strict=True))
        handle.writer(handle.log.view())
        self.deadline = int(time.time()) + DELETE_SECONDS
        self._claims: dict[tuple[bytes, str | None], Claim] = {}

        is_cancelled = cancellation.is_cancelled.get()  # another thread may make the commit

        def announce(view: View) -> list[Claim]:
            self._claims = {} if is_cancelled() else {target: self._claim(view, *target) for target in targets}
            return list(self._claims.values())

        self.announced = handle.commit_locally(Proposal(announce, frozenset(key for key, _ in targets)))

    def _claim(self, view: View, key: bytes, version: str | None) -> Claim:
        tracked = view.get(key)
        removes_it = tracked is not None and version in (None, tracked.entry.version or "null")
        attempt = tracked.entry.attempt if tracked and removes_it else None
        if new_key := self._new_keys.get(key_text(key)):
            return rename_claim(key, attempt, new_key, self.deadline)
        return delete_claim(key, attempt, version, self.deadline)

    def check_deadline(self) -> None:
        """To be called before each request that deletes."""
        if time.time() > self.deadline:
            raise Unavailable("the delete missed its deadline and was abandoned: run it again")

    def finish(self, gone: Collection[str] = (), unsure: Collection[str] = ()) -> None:
        """Commit the outcome.

        `gone` are the keys known to have no current version now; the store is asked about the others. Requests for
        `unsure` keys may still be deleted, so their announcements stand until the deadline.
        """
        claims = [claim for claim in self._claims.values() if key_text(claim.key) not in unsure]
        confirmed = {claim.key for claim in claims if key_text(claim.key) in gone}
        release(self._handle, claims, self.announced, confirmed, own=True)

    def cancel(self, keys: Collection[str]) -> None:
        """End the announcements of deletes that were refused or never sent. If such a key is gone, it stays a loss."""
        self.cancel_versions((key_text(key), version) for key, version in self._claims if key_text(key) in keys)

    def cancel_versions(self, targets: Iterable[tuple[str, str | None]]) -> None:
        """As `cancel`, for pairs of a key and the version id, or None, that it was announced with."""
        raw_targets = [(key_bytes(key), version) for key, version in targets]
        ended = [self._claims.pop(target) for target in raw_targets if target in self._claims]

        def decide(view: View) -> list[Change]:
            return [Release(c.key, c.id) for c in ended if (c.key, c.id) in view.state.carried.claims]

        if ended:
            self._handle.commit(Proposal(decide, frozenset(claim.key for claim in ended)))


def delete(handle: Handle, keys: Sequence[str]) -> None:
    for first in range(0, len(keys), KEYS_AT_ONCE):
        batch = keys[first : first + KEYS_AT_ONCE]
        try:
            deletion = Deletion(handle, batch)
        except DiskFull:
            # The announcement needs room too. A crash just here leaves `missing` findings, which `accept` closes.
            for key in batch:
                handle.store.delete(key)
            deletion = Deletion(handle, batch)
        _carry_out(handle, deletion, batch)


def delete_if_unchanged(handle: Handle, seen: Mapping[str, tuple[Entry, ObjectInfo]]) -> None:
    """Delete each key, unless the log or the store shows that it holds another write by now."""
    deletion = Deletion(handle, list(seen))

    def has_changed(key: str) -> bool:
        entry, info = seen[key]
        tracked = deletion.announced.get(key_bytes(key))
        now = stat(handle, key_bytes(key)) or info
        is_logged = tracked is not None and tracked.entry.attempt == entry.attempt
        return not is_logged or (now.etag, now.version) != (info.etag, info.version)

    _carry_out(handle, deletion, list(seen), has_changed)


def _carry_out(
    handle: Handle, deletion: Deletion, keys: Sequence[str], should_stay: Callable[[str], bool] = lambda _: False
) -> None:
    kept: set[str] = set()

    def try_delete(key: str) -> Error | None:
        try:
            with handle.store.lock(key):
                if should_stay(key):
                    kept.add(key)
                else:
                    deletion.check_deadline()
                    handle.store.delete(key)
        except Error as error:
            return error
        return None

    tried = parallel_map(try_delete, keys, width_for(handle.store))
    errors = {key: error for key, error in zip(keys, tried, strict=True) if error}
    unsure = {key for key, error in errors.items() if not isinstance(error, Denied | UsageError)}
    refused = {key for key in errors.keys() - unsure if errors[key].is_refusal or handle.store.traits.local}
    deletion.cancel(kept | refused)
    deletion.finish(set(keys) - set(errors), unsure)
    if errors:
        raise next(iter(errors.values()))


def release(
    handle: Handle, claims: Sequence[Claim], since: View, gone: Collection[bytes] = (), *, own: bool = False
) -> None:
    """End claims, and commit what became of the keys that were to be deleted. This only observes.

    With `own`, the claims are this process's, whose deletes have just returned.
    """
    deletes: dict[bytes, list[Claim]] = {}
    for claim in claims:
        if claim.purpose == "delete" and (own or not is_void(claim)):
            deletes.setdefault(claim.key, []).append(claim)

    def outcome(view: View, explains: Explains, key: bytes) -> list[Change]:
        just_now = time.time() <= deletes[key][0].deadline - DELETE_SECONDS + PROMPT
        if key in gone and just_now and not handle.log.touched(key, since, view):
            return _observed(handle, view, deletes[key], None, explains)
        return retry_if_raced(lambda: _observed(handle, view, deletes[key], stat(handle, key), explains))

    def decide(view: View) -> list[Change]:
        # A claim that another has released is observed again: that one may have looked before the delete was done.
        explains = _was_for if own else Retiring(handle.log, view, claims).allows
        outcomes = parallel_map(partial(outcome, view, explains), list(deletes), width_for(handle.store))
        standing = [Release(c.key, c.id) for c in claims if (c.key, c.id) in view.state.carried.claims]
        return [*(change for found in outcomes for change in found), *standing]

    handle.commit(Proposal(decide, frozenset(claim.key for claim in claims)))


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
    uncovered = current is None or (current.entry.version and stat(handle, key, current.entry.version) is None)
    # Only the delete of a version or of a delete marker brings an older version back.
    may_restore = any(delete_kind(claim) != "object" for claim in claims) and (current or info.version)
    older = _uncovered_entry(handle, view, key, info) if uncovered and may_restore else None
    if older is None:
        # A newer write will commit itself; a version from before the vault is simply untracked.
        return [Remove(key)] if current and uncovered else []
    entry = with_new_hints(new_entry(handle.record_files, handle.record_files.extents(older), view.number), info, older)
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
