"""Following a vault's log: loading its head, holding it against the pin, and looking back."""

import logging
import math
import shlex
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain, islice, takewhile

from pdpstore.errors import Denied, IntegrityError, LogRolledBack, NotFound, NotMounted, RecordsDamaged, RolledBack
from pdpstore.log import drafts
from pdpstore.log.recent import RecentCommits
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.view import View, changes_of
from pdpstore.records import mountain_range, paths, tree_paths, trust
from pdpstore.records.catalogue import Tracked
from pdpstore.records.commit_files import Change, Commit, body_hash
from pdpstore.records.commits import Pin
from pdpstore.records.pins import Pins
from pdpstore.records.signatures import vault_id
from pdpstore.util.threads import ForkSafe, parallel_map, together

logger = logging.getLogger(__name__)

WARM_SECONDS = 60.0
"""How long a client caches the latest commit, so that a read or a write needs no request for it."""

STALL_SECONDS = 3.0
"""How long a thread waits for another's request before it makes its own."""
_WALK_AT_MOST = 2 * drafts.CHECKPOINT_COMMITS
_STRETCH = 32
_SMALL_COMMIT = 256 << 10


class LogReader(ForkSafe):
    """Loads, verifies and caches the head of one vault's log."""

    def __init__(self, record_files: RecordFiles, owner: bytes, pins: Pins) -> None:
        super().__init__()
        self.record_files = record_files
        self.owner = owner
        self.vault = vault_id(owner)
        self._pins = pins
        self._view: View | None = None
        self._recent: RecentCommits | None = None
        self._checked_at = self._refreshed_at = float("-inf")

    def make_locks(self) -> None:
        self._lock = threading.RLock()

    def view(self, max_age: float = 0.0) -> View:
        """The head, as it stood no more than `max_age` seconds before this call."""
        asked = time.monotonic()
        view = self._view
        if view is not None and max_age and asked - self._checked_at < max_age:
            return view
        with self._turn():
            view = self._view
            if view is None or self._refreshed_at <= asked:
                started = time.monotonic()
                view = self._advance_to(self._refreshed(view), may_go_back=view)
                self._checked_at = self._refreshed_at = max(started, self._refreshed_at)
            return view

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Threads share one refresh. If its request has stalled, the others go on without it."""
        while not (lock := self._lock).acquire(timeout=STALL_SECONDS):
            if lock is self._lock:
                self.make_locks()
        try:
            yield
        finally:
            lock.release()

    def _advance_to(self, view: View, may_go_back: View | None = None) -> View:
        """Keep a view, unless another thread has meanwhile kept a newer one than `may_go_back`."""
        if self._view is None or self._view is may_go_back or self._view.number < view.number:
            self._view = view
        return self._view

    def step_ahead(self, view: View, also: Callable[[], object]) -> View:
        """Take in the commits after a view by name, which is one round trip less than listing them first."""
        found: dict[int, bytes | None] = {}

        def fetch(number: int) -> None:
            found[number] = self.record_files.commit_file(number)

        numbers = (view.number + 1, view.number + 2)
        together([also, *(partial(fetch, number) for number in numbers)], self.record_files.width)
        if all(found.values()):  # there may be many more
            return self.view()
        if not (file := found[numbers[0]]):
            return view
        commit = self.record_files.parsed_commit(numbers[0], file)
        changes = changes_of(commit)
        return self._take_in(view.advanced(commit, changes), commit, changes) or self.view()

    @property
    def recent(self) -> RecentCommits:
        return self._recent or RecentCommits(self.view(math.inf))

    def expire_if_outrun(self) -> None:
        """Stop trusting the cached head if this home has pinned a newer one. Makes no request."""
        view = self._view
        if view and any(pin.number > view.number for pin in self._pins.pins(self.vault)):
            self._checked_at = float("-inf")

    def lookup_to_write(self, key: bytes, max_age: float) -> tuple[View, Tracked | None]:
        """As `lookup`, from pages that are already cached wherever it can."""
        self.expire_if_outrun()  # or this home's earlier write of the key would pass for a concurrent one
        view = self.view(max_age)
        try:
            return view, self.recent.get(view, key)
        except RecordsDamaged:
            self._recent = RecentCommits(view)  # gc may have taken the older pages
            return self.lookup(key)

    def lookup(self, key: bytes, max_age: float = 0.0) -> tuple[View, Tracked | None]:
        view = self.view(max_age)
        try:
            return view, view.get(key)
        except RecordsDamaged:
            view = self.view()  # gc may have taken a page that only an old head needs
            return view, view.get(key)

    def touched(self, key: bytes, since: View, until: View) -> bool:
        """Whether a commit between two views may have concerned this key."""
        return self.recent.touched(key, since.number, until)

    def committed(self, view: View, commit: Commit, changes: Sequence[Change]) -> None:
        """Take in a commit that this process has just made. Raises if the store has also shown another in its place."""
        if self._take_in(view, commit, changes) is None:
            self._require_in_history(view.state.pin, self.view())

    def _take_in(self, view: View, commit: Commit, changes: Sequence[Change]) -> View | None:
        """Pin a commit. Returns the newest view, or None if the commit is not known to agree with all that was seen."""
        with self._turn():
            is_on_run = self.recent.add(view, commit, changes)
            if self._pin(view) or not is_on_run:
                self._checked_at = float("-inf")
                return None
            return self._advance_to(view)

    def _pin(self, view: View) -> Sequence[Pin]:
        """Returns the home's pins that are not known to agree with the view."""
        others = self._pins.advance_pin(self.vault, view.state.pin, lambda pin: self._has_passed(pin, view))
        return [pin for pin in others if not self._has_passed(pin, view)]

    def _require_in_history(self, pin: Pin, view: View) -> None:
        if pin.number > view.number or self.hash_at(view, pin.number) != pin.hash:
            raise _forked(pin)

    def _refreshed(self, known: View | None) -> View:
        """Other threads may move on from `known` while the store is answering."""
        pins = self._pins.pins(self.vault)  # before the head, or another process's commit would look like a rollback
        try:
            with self.record_files.prefetching():
                newest, rosters = self._look_cold(pins) if known is None else (self._newest(), None)
                view = self._walked(known, newest, pins) or self._loaded(known, newest, pins, rosters)
            for pin in () if view.state.pin in pins else self._pin(view):
                if pin not in pins and pin.number <= view.number:  # it was saved while the store was answering
                    self._require_in_history(pin, view)
        except IntegrityError:
            self._checked_at = float("-inf")
            self._name_foreign_vault()
            raise
        logger.debug("verified the log of %s up to commit %d", self.record_files.store.place, view.number)
        return view

    def _look_cold(self, pins: Sequence[Pin]) -> tuple[int, list[int] | None]:
        """The newest commit and rosters. All that the head will probably need is fetched in one more round trip."""
        files = self.record_files
        if files.width == 1:
            return self._newest(), None
        sizes: dict[int, int] = {}
        rosters: dict[str, int] = {}
        listings = [
            lambda: sizes.update(files.newest_commits(drafts.CHECKPOINT_COMMITS)),
            lambda: rosters.update(files.newest_roster_files()),
        ]
        together(listings, files.width)
        if not sizes:
            return self._newest(), None
        newest = max(sizes)
        base = newest - newest % drafts.CHECKPOINT_COMMITS
        tail = takewhile(lambda number: sizes.get(number, math.inf) <= _SMALL_COMMIT, range(newest, base - 1, -1))
        paths_to_pins = (at for pin in pins if pin.number < base for at in tree_paths.needed(pin.number, base + 1))
        files.prefetch([*map(paths.commit, chain(tail, paths_to_pins)), *islice(rosters, 1)])
        return newest, sorted(set(rosters.values()))

    def _newest(self) -> int:
        view = self._view
        if view is not None and self.record_files.store.traits.local and self._has(view.number):
            # A folder would have to list its whole log to find the first name.
            number = view.number
            while self._has(number + 1):
                number += 1
            return number
        newest = self.record_files.newest_commit()
        if newest is None:
            store = self.record_files.store
            cause = f"the records of the vault at {store.place} are gone"
            advice = "if the vault has a mirror, run `pdpstore site lead MIRROR MIRROR`; or restore .pdpstore/"
            if store.traits.local and not any(store.list()):
                relocate = f"`pdpstore relocate {shlex.quote(store.place)} NEW`"
                raise NotMounted(cause, advice=f"is it mounted? If it has moved, run {relocate}. Otherwise, {advice}")
            if not any(store.list("", 1)):
                advice += "; only if the bucket was emptied on purpose, run `pdpstore forget`"
            raise RecordsDamaged(cause, advice=advice)
        return newest

    def _has(self, number: int) -> bool:
        try:
            self.record_files.store.stat(paths.commit(number))
        except NotFound:
            return False
        return True

    def _walked(self, view: View | None, newest: int, pins: Sequence[Pin]) -> View | None:
        """The head, reached from the one in memory, where that is near and agrees with every pin."""
        recent = self._recent
        if view is None or recent is None or not 0 <= newest - view.number <= _WALK_AT_MOST:
            return None
        try:
            for commit in self.record_files.commits(range(view.number + 1, newest + 1)):
                view = _step(view, commit, recent)
        except RolledBack:
            return None  # the pin decides: the user may have accepted this history in another process
        return view if all(self._has_passed(pin, view) for pin in pins) else None

    def _has_passed(self, pin: Pin, view: View) -> bool:
        recent = self._recent
        return recent is not None and recent.leads_to(pin.number, pin.hash, view)

    def _loaded(self, known: View | None, newest: int, pins: Sequence[Pin], rosters: Sequence[int] | None) -> View:
        if self._view is known:
            self._view = self._recent = None
        base, tail = self._from_checkpoint(newest)
        recent = RecentCommits(base)
        view = base
        heads = [base.state.pin]
        for commit in tail:
            view = _step(view, commit, recent)
            heads.append(view.state.pin)
        for pin in pins:
            trust.check_pin(pin, base.state, heads, self.path_to(pin.number, base))
        self._check_no_newer_roster(view, self.record_files.newest_rosters() if rosters is None else rosters)
        recent.older_pins = pins
        if self._view is None or self._view.number < view.number:
            self._recent = recent
        return view

    def _from_checkpoint(self, number: int) -> tuple[View, Iterator[Commit]]:
        """A commit's checkpoint, and the commits from there to it. Those are read only as fast as they are verified."""
        head = self.record_files.commit(number)
        first = head.header.base
        if not 0 <= number - first <= trust.MAX_TAIL_COMMITS:
            raise RecordsDamaged(f"commit {number} is too far past its checkpoint")
        commits = chain(self.record_files.commits(range(first, number)), [head])
        base = next(commits)
        if body_hash(base.body) != base.header.body:
            raise RecordsDamaged(f"commit {first} does not hold the changes that were signed")
        return View.at_checkpoint(self.record_files, self.owner, base), commits

    def _check_no_newer_roster(self, view: View, rosters: Sequence[int]) -> None:
        """A revoked member could append a checkpoint under the roster that had it. The newer roster shows that."""
        for since in rosters:
            if view.roster.since < since <= view.number:
                header = self.record_files.commit(since).header
                if header.roster.since == since:
                    raise RecordsDamaged(f"commit {view.number} was made under a roster that is not in force")

    def _name_foreign_vault(self) -> None:
        try:
            marker = self.record_files.marker()
        except (IntegrityError, Denied):
            return
        if marker is not None and marker.owner != self.owner:
            raise RecordsDamaged(
                f"{self.record_files.store.place} now holds another owner's vault, not the one that this home knows",
                advice="restore the records, or run `pdpstore forget` if it was replaced on purpose",
            )

    def view_at(self, number: int) -> View:
        """An earlier state, checked for its signatures but against no pin."""
        view, tail = self._from_checkpoint(number)
        for commit in tail:
            view = view.advanced(commit, changes_of(commit))
        return view

    def path_to(self, number: int, view: View) -> list[bytes]:
        """What shows that an earlier commit is in the history of this view's checkpoint."""
        base = view.base

        @cache
        def lookup(at: int) -> tuple[bytes, Sequence[bytes]]:
            commit = base if at == base.header.number else self.record_files.commit(at)
            return commit.header.hash, commit.peaks

        if number >= base.header.number:
            return []
        needed = tree_paths.needed(number, base.header.number + 1)
        list(parallel_map(lookup, needed, self.record_files.width))
        return tree_paths.path(number, base.header.number + 1, lookup)

    def hash_at(self, view: View, number: int) -> bytes:
        """The verified hash of a commit up to this view."""
        base = view.base.header
        if number >= base.number:
            return view.tail[number - base.number - 1].header.hash if number > base.number else base.hash
        found = self.record_files.commit(number).header.hash
        peaks = mountain_range.extend(view.base.peaks, base.number, base.hash)
        if not mountain_range.includes(peaks, base.number + 1, number, found, self.path_to(number, view)):
            raise RecordsDamaged(f"commit {number} is not the one that the log's head descends from")
        return found

    def backwards(
        self, view: View, first: int = 0, last: int | None = None
    ) -> Iterator[tuple[Commit, Sequence[Change]]]:
        """Commits from `last` down to `first`, each authenticated by the hash chain."""
        last = view.number if last is None else min(last, view.number)
        expected = self.hash_at(view, last) if first <= last else b""
        for commit in self.record_files.commits(range(last, first - 1, -1)):
            if commit.header.hash != expected:
                raise RecordsDamaged(f"commit {commit.header.number} is not the one that the log's head descends from")
            expected = commit.header.previous
            yield commit, changes_of(commit)

    def forwards(
        self, view: View, first: int = 0, last: int | None = None
    ) -> Iterator[tuple[Commit, Sequence[Change]]]:
        """Commits from `first` up to `last`, authenticated a stretch at a time."""
        last = view.number if last is None else min(last, view.number)
        for start in range(first, last + 1, _STRETCH):
            yield from reversed(list(self.backwards(view, start, min(start + _STRETCH - 1, last))))


def _step(view: View, commit: Commit, recent: RecentCommits) -> View:
    changes = changes_of(commit)
    later = view.advanced(commit, changes)
    if not recent.add(later, commit, changes):
        raise _forked(later.state.pin)
    return later


def _forked(pin: Pin) -> LogRolledBack:
    return LogRolledBack(f"the store has shown two histories, and only one of them has commit {pin}")
