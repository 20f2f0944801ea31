"""Deleting: announce it in a commit, delete, then commit what the store is seen to hold."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from pdpstore.errors import Denied, DiskFull, Error, Unavailable, UsageError
from pdpstore.log.proposals import Proposal
from pdpstore.log.view import View
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import Claim, Release
from pdpstore.records.delete_claims import delete_claim, rename_claim
from pdpstore.records.excuses import DELETE_SECONDS
from pdpstore.store import ObjectInfo
from pdpstore.util import cancellation
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault.delete_outcomes import Replies, release
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import stat

KEYS_AT_ONCE = 1000

Target = tuple[str, str | None]
"""A key, and the id of the version to delete or None."""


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

    def finish(self, gone: Collection[str] = (), unsure: Collection[str] = (), done: Collection[Target] = ()) -> None:
        """Commit the outcome. Raises `Contested` if the store has kept a write that it reported as deleted.

        `gone` are the keys known to have no current version now; the store is asked about the others, among them those
        whose deletes it has reported as `done`. Requests for `unsure` keys may still take effect, so their
        announcements stand until the deadline.
        """
        claims = [claim for claim in self._claims.values() if key_text(claim.key) not in unsure]
        confirmed = {claim.key for claim in claims if key_text(claim.key) in gone}
        reported = {
            claim
            for (key, version), claim in self._claims.items()
            if key in confirmed or (key_text(key), version) in done
        }
        release(self._handle, claims, self.announced, Replies(confirmed, reported))

    def cancel(self, keys: Collection[str]) -> None:
        """End the announcements of deletes that were refused or never sent. If such a key is gone, it stays a loss."""
        self.cancel_versions((key_text(key), version) for key, version in self._claims if key_text(key) in keys)

    def cancel_versions(self, targets: Iterable[Target]) -> None:
        """As `cancel`, for single versions."""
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


class Seen(NamedTuple):
    """An object as it was when a move copied it."""

    attempts: Collection[bytes | None]
    """Its write and, if that was pending, the one that it replaces."""
    info: ObjectInfo


def delete_if_unchanged(handle: Handle, seen: Mapping[str, Seen]) -> None:
    """Delete each key, unless the log or the store shows that it holds another write by now."""
    deletion = Deletion(handle, list(seen))

    def is_still_logged(key: str) -> bool:
        tracked = deletion.announced.get(key_bytes(key))
        return tracked is not None and tracked.entry.attempt in seen[key].attempts

    def is_replaced(key: str) -> bool:
        info = seen[key].info
        now = stat(handle, key_bytes(key)) or info
        return (now.etag, now.version) != (info.etag, info.version)

    logged = set(filter(is_still_logged, seen))
    deletion.cancel(seen.keys() - logged)
    _carry_out(handle, deletion, sorted(logged), is_replaced)


def _carry_out(
    handle: Handle, deletion: Deletion, keys: Sequence[str], is_replaced: Callable[[str], bool] = lambda _: False
) -> None:
    """An object that `is_replaced` stays in the store, and the write that it replaced leaves the records."""
    kept: set[str] = set()

    def try_delete(key: str) -> Error | None:
        try:
            with handle.store.lock(key):
                if is_replaced(key):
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
    deletion.cancel(refused)
    deletion.finish(set(keys) - set(errors) - kept, unsure, done={(key, None) for key in kept})
    if errors:
        raise next(iter(errors.values()))
