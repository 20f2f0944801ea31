"""What a log reader remembers of the commits that it has passed, so that writers need no request to ask about them."""

from collections.abc import Iterator, Sequence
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
    """An unbroken run of commits, from a checkpoint on.

    Threads share it, and a host may show each of them another history. So a question about the past names the view
    that it is asked for, and a view that is not on the run gets the cautious answer.
    """

    def __init__(self, start: View) -> None:
        self._passed = {start.number: _Passed(start.state.pin, None, True)}
        self.older_pins: Sequence[Pin] = ()
        """Pins that the run has been shown to descend from, or to include."""
        self._attempts: LruCache[bytes, int] = LruCache(_ATTEMPTS)
        """The first commit that has each."""
        self._overlay: tuple[View, dict[bytes, tuple[int, Tracked | None]]] = start, {}
        """An older view, whose pages stay cached, and what has been written since, with its commit."""
        self._overlay_reaches = start.number

    def add(self, view: View, commit: Commit, changes: Sequence[Change]) -> bool:
        """Says whether the commit is on the run now. One that does not continue the run is left out."""
        header = commit.header
        if view.number in self._passed or self._hash_of(view.number - 1) != header.previous:
            return self._includes(view.state.pin)
        keys = keys_of(changes)
        changes_rules = header.roster.since == header.number or any(isinstance(c, Condemn) for c in changes)
        is_bulk = len(keys) > _KEYS_OF_A_COMMIT
        self._passed[view.number] = _Passed(view.state.pin, None if is_bulk else keys, changes_rules)
        self._passed.pop(view.number - _COMMITS, None)
        for change in changes:
            if isinstance(change, Put) and self._attempts.peek(change.entry.attempt) is None:
                self._attempts.put(change.entry.attempt, view.number)
        if is_bulk or len(self._overlay[1]) > _OVERLAY_KEYS:
            self._overlay = view, {}
        else:
            written = entries_set_by(changes, header.number, header.time, commit.signature.signer)
            self._overlay[1].update({key: (view.number, tracked) for key, tracked in written.items()})
        self._overlay_reaches = view.number
        return True

    def _hash_of(self, number: int) -> bytes | None:
        passed = self._passed.get(number)
        return passed.pin.hash if passed else None

    def _includes(self, pin: Pin) -> bool:
        return self._hash_of(pin.number) == pin.hash

    def leads_to(self, number: int, commit_hash: bytes, view: View) -> bool:
        """Whether the view is known to have this commit in its history."""
        is_older = any((pin.number, pin.hash) == (number, commit_hash) for pin in self.older_pins)
        is_known = is_older or self._hash_of(number) == commit_hash
        return is_known and number <= view.number and self._includes(view.state.pin)

    def has_logged(self, attempt: bytes, view: View) -> bool:
        """Whether the view's history has this write. False also where it is too old to be remembered."""
        number = self._attempts.peek(attempt)
        return number is not None and number <= view.number and self._includes(view.state.pin)

    def touched(self, key: bytes, after: int, view: View) -> bool:
        """Whether a commit since that one, up to the view, may have concerned the key."""
        return any(one is None or one.keys is None or key in one.keys for one in self._between(after, view))

    def rules_changed(self, after: int, view: View) -> bool:
        return any(one is None or one.changes_rules for one in self._between(after, view))

    def _between(self, after: int, view: View) -> Iterator[_Passed | None]:
        passed = self._passed if self._includes(view.state.pin) else {}
        return map(passed.get, range(after + 1, view.number + 1))

    def get(self, view: View, key: bytes) -> Tracked | None:
        """As `view.get`, but without reading the pages that each new checkpoint brings."""
        older, written = self._overlay
        if older.number <= view.number <= self._overlay_reaches and self._includes(view.state.pin):
            if key not in written:
                return older.get(key)
            number, tracked = written[key]
            if number <= view.number:
                return tracked
        return view.get(key)
