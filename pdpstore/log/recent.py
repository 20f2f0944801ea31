"""What a log reader remembers of the commits that it has passed, so that writers need no request to ask about them."""

from collections.abc import Sequence
from typing import NamedTuple

from pdpstore.log.view import View, entries_set_by
from pdpstore.records.catalogue import Tracked
from pdpstore.records.commit_files import Change, Commit, Put, keys_of
from pdpstore.records.commits import Condemn, Pin
from pdpstore.util.threads import LruCache

_COMMITS = 256
_KEYS_OF_A_COMMIT = 2048
"""Larger commits, such as adoption's, are not remembered by key: a long run of them would fill the memory."""
_ATTEMPTS = 32_768
_OVERLAY_KEYS = 50_000


class _Passed(NamedTuple):
    pin: Pin
    keys: frozenset[bytes] | None
    """None where they are unknown or too many."""
    changes_rules: bool
    """The commit changes the roster, or marks records for deletion."""


class RecentCommits:
    """An unbroken run of commits, from a checkpoint on."""

    def __init__(self, start: View) -> None:
        self._passed = {start.number: _Passed(start.state.pin, None, True)}
        self._attempts: LruCache[bytes, bool] = LruCache(_ATTEMPTS)
        self._overlay: tuple[View, dict[bytes, tuple[int, Tracked | None]]] = start, {}
        """An older view, whose pages stay cached, and what has been written since, with its commit."""
        self._overlay_reaches = start.number

    def add(self, view: View, commit: Commit, changes: Sequence[Change]) -> None:
        header = commit.header
        keys = keys_of(changes)
        changes_rules = header.roster.since == header.number or any(isinstance(c, Condemn) for c in changes)
        is_bulk = len(keys) > _KEYS_OF_A_COMMIT
        self._passed[view.number] = _Passed(view.state.pin, None if is_bulk else keys, changes_rules)
        self._passed.pop(view.number - _COMMITS, None)
        for change in changes:
            if isinstance(change, Put):
                self._attempts.put(change.entry.attempt, True)
        if view.number <= self._overlay_reaches:
            return
        if is_bulk or view.number > self._overlay_reaches + 1 or len(self._overlay[1]) > _OVERLAY_KEYS:
            self._overlay = view, {}
        else:
            written = entries_set_by(changes, header.number, header.time, commit.signature.signer)
            self._overlay[1].update({key: (view.number, tracked) for key, tracked in written.items()})
        self._overlay_reaches = view.number

    def has_passed(self, pin: Pin) -> bool:
        return pin.number in self._passed and self._passed[pin.number].pin == pin

    def hash_of(self, number: int) -> bytes | None:
        return self._passed[number].pin.hash if number in self._passed else None

    def has_logged(self, attempt: bytes) -> bool:
        """False also where the write is too old to be remembered."""
        return bool(self._attempts.peek(attempt))

    def touched(self, key: bytes, after: int, last: int) -> bool:
        """Whether a commit in this range may have concerned the key."""
        passed = map(self._passed.get, range(after + 1, last + 1))
        return any(commit is None or commit.keys is None or key in commit.keys for commit in passed)

    def rules_changed(self, after: int, last: int) -> bool:
        return any(one is None or one.changes_rules for one in map(self._passed.get, range(after + 1, last + 1)))

    def get(self, view: View, key: bytes) -> Tracked | None:
        """As `view.get`, but without reading the pages that each new checkpoint brings."""
        older, written = self._overlay
        if older.number <= view.number <= self._overlay_reaches and self.has_passed(view.state.pin):
            if key not in written:
                return older.get(key)
            number, tracked = written[key]
            if number <= view.number:
                return tracked
        return view.get(key)
