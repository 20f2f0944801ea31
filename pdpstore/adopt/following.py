"""What other programs did to tracked objects. It is all gathered first, so that a mass change can be refused whole."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from functools import partial
from itertools import chain

from pdpstore.adopt.backlog import Backlog, Task
from pdpstore.adopt.commit_batches import Batches
from pdpstore.adopt.known_corruption import KnownCorruption
from pdpstore.adopt.moves import Move, Moves, differs_only_in_unicode_form
from pdpstore.adopt.options import AdoptOptions, Mandate
from pdpstore.adopt.result import Adopted
from pdpstore.adopt.survey import is_young
from pdpstore.audit import note_findings
from pdpstore.errors import BY_STATUS, IntegrityError, Missing, StatusError
from pdpstore.log.view import View
from pdpstore.protocol.messages import DAMAGE
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.commit_files import Put
from pdpstore.records.commits import Remove
from pdpstore.records.listings import Listing
from pdpstore.records.notes import found_notes, mark_adopted, move_notes
from pdpstore.store import ObjectInfo
from pdpstore.vault.handle import Handle
from pdpstore.vault.hints import with_new_hints
from pdpstore.vault.match_object import stat
from pdpstore.vault.tag_stream import new_entry
from pdpstore.vault.usable_tags import may_enter

DEFAULT_MAX_CHANGE = 0.3
_ALWAYS_FEW = 8
"""By default so many changes are no mass change, unless they are the whole vault."""
_NOTES_SHOWN = 20
_CHANGES_REMEMBERED = 1000
"""Well below what a home holds, so that a large edit which is accepted next leaves no summary finding behind."""

JudgeFault = Callable[[Task, ObjectInfo | None, StatusError], None]


class Following:
    """Holds back the objects that are changed or gone, finds the moves among them, and takes what may be taken."""

    def __init__(
        self,
        handle: Handle,
        view: View,
        options: AdoptOptions,
        mandate: Mandate,
        tally: Adopted,
        held: Backlog,
        moves: Moves,
    ) -> None:
        self._handle = handle
        self._view = view
        self._options = options
        self._takes_moves = options.follows or mandate.accepting
        self._tally = tally
        self._held = held
        self._moves = moves
        self._is_gathering = not mandate.key
        self._known_corrupt: Container[bytes] = KnownCorruption(handle, view) if options.follows else ()
        self._damaged: defaultdict[str, list[str]] = defaultdict(list)
        """Keys, by status."""
        self._accepted: set[str] = set()
        self._left_new: set[bytes] = set()

    def note_fault(self, task: Task, error: StatusError) -> None:
        """For a fault that stays unresolved. A missing object is left to the sweep, which sees as much as this did."""
        keys = self._damaged[error.status]
        has_room = error.status == "corrupt" or len(keys) < _CHANGES_REMEMBERED
        if error.status in DAMAGE and error.status != "missing" and has_room:
            keys.append(key_text(task.key))

    def note_accepted(self, key: bytes) -> None:
        self._accepted.add(key_text(key))

    def holds_back(self, task: Task, info: ObjectInfo | None, error: StatusError) -> bool:
        if not self._is_gathering or error.status not in ("changed", "missing", "expired"):
            return False
        size, etag = (info.size, info.etag) if info else (0, "")
        self._held.add(task._replace(size=size, etag=etag, status=error.status, detail=str(error).encode()))
        if error.status == "missing":
            self._moves.add_missing(task.key)
        return True

    def settle(
        self, untracked: Iterable[Backlog], tracked: int, batches: Batches, reads: Backlog, judge: JudgeFault
    ) -> None:
        """Whatever is not taken here goes to `judge`."""
        self._is_gathering = False
        self._moves.search(lambda: chain(*map(self._untracked, untracked), self._overwritten()))
        if self._takes_moves:
            self._moves.search_tracked()
        self._tally.halted = self._mass_change(tracked)
        for task in self._held.draw():
            info = ObjectInfo(key_text(task.key), task.size, task.etag) if task.status == "changed" else None
            error: StatusError | None = BY_STATUS[task.status](task.detail.decode())
            if not self._tally.halted:
                move = self._moves.of(task.key)
                error = self._take_move(move, batches) if move else None if self._take(task, batches, reads) else error
            if error:
                judge(task, info, error)

    def _untracked(self, backlog: Backlog) -> Iterator[Task]:
        return (task for task in backlog.waiting() if task.step != "listed" and not task.expected)

    def _overwritten(self) -> Iterator[Task]:
        changed = (task for task in self._held.waiting() if task.status == "changed" and self._options.follows)
        return (task for task in changed if task.key not in self._known_corrupt)

    def _listing(self, key: bytes) -> Listing | None:
        tracked = self._view.get(key)
        return tracked.entry.listing(key) if tracked else None

    def _mass_change(self, tracked: int) -> str:
        if not self._options.follows:
            return ""
        count = sum(self._is_a_change(task) for task in self._held.waiting())
        share = self._options.max_change
        if share is None:
            share = DEFAULT_MAX_CHANGE
            if count <= _ALWAYS_FEW and not 2 < count == tracked:
                return ""
        if count <= share * tracked:
            return ""
        return (
            f"{count:,} of {tracked:,} objects have changed or gone, which is more than {share:.0%}, so none was "
            "recorded. Check that the drive is mounted and that nothing has attacked the data. "
            "If the changes are right, run again with --max-change 100%, and with --follow-deletes for deletions."
        )

    def _is_a_change(self, task: Task) -> bool:
        move = self._moves.of(task.key)
        return task.status != "expired" and (move is None or move.is_damaged)

    def is_moved_to(self, key: bytes) -> bool:
        return self._moves.is_dest(key) and key not in self._left_new

    def _take(self, task: Task, batches: Batches, reads: Backlog) -> bool:
        options = self._options
        if task.key in self._known_corrupt:
            return False
        if task.status == "changed" and options.follows:
            info = stat(self._handle, task.key)
            if info and is_young(info, options):
                self._tally.young += 1
            elif not self._moves.is_dest(task.key):
                reads.add(task._replace(step="accept"))
            return True
        is_expired = task.status == "expired"
        if task.status == "changed" or not (options.follow_deletes or (is_expired and options.retire_expired)):
            return False
        batches.add(Remove(task.key, "expire" if is_expired else "accept"), self._count_deleted)
        return True

    def _take_move(self, move: Move, batches: Batches) -> StatusError | None:
        """The new key gets the old digests, so that damage stays damage. Returns the old key's finding, if any."""
        source = key_text(move.source)
        dest = key_text(move.dest)
        if differs_only_in_unicode_form(move) and len(self._tally.notes) < _NOTES_SHOWN:
            self._tally.notes.append(f"{source!a} and {dest!a} differ only in their Unicode form")
        if move.is_damaged:
            cause = f"{dest!r} was moved from {source!r}, but some of its blocks are not what was stored"
            self._tally.find(move.dest, IntegrityError(cause, advice="restore it, or accept it by name"))
        if self._options.dry_run:
            return None
        # First, in case nothing runs after the commit.
        if self._handle.home and (move.is_damaged or (not move.etag and move.source in self._known_corrupt)):
            self._open("corrupt", [dest] * move.is_damaged)
            note_findings.carry(self._handle.home, self._handle.vault, {source: dest})
        removal = Remove(move.source, "accept")
        notes = move_notes(move.source, move.dest)
        done = partial(self._count_moved, move)
        if not move.etag:
            batches.add(removal, done, notes)
        elif put := self._inheriting(move):
            notes = mark_adopted(move.dest, notes if self._takes_moves else found_notes(move.source, move.dest))
            batches.add(put, done, [removal, *notes] if self._takes_moves else notes)
        elif move.is_damaged or not self._takes_moves or self._view.get(move.dest):
            self._left_new.update([] if move.is_damaged else [move.dest])
            return Missing(f"{source!r} seems to have been moved to {dest!r}", advice="check both, then accept them")
        else:  # its bytes are verified, but its tags are under a retired key
            self._left_new.add(move.dest)
            batches.add(removal, done, notes)
        advice = "record the move with `pdpstore adopt --follow`"
        return None if self._takes_moves else Missing(f"{source!r} was moved to {dest!r}", advice=advice)

    def _inheriting(self, move: Move) -> Put | None:
        files = self._handle.record_files
        old = self._view.get(move.source)
        info = stat(self._handle, move.dest)
        if old is None or info is None or info.etag != move.etag:
            return None
        entry = with_new_hints(new_entry(files, files.extents(old.entry), self._view.number), info, old.entry)
        return Put(move.dest, entry, "copy") if may_enter(self._handle, self._view, move.dest, entry) else None

    def _count_deleted(self, committed: bool) -> None:
        self._tally.deleted += committed

    def _count_moved(self, move: Move, committed: bool) -> None:
        self._damaged["corrupt"] += [key_text(move.dest)] * (move.is_damaged and committed)
        if committed and not move.is_damaged:
            self.note_accepted(move.dest)
        self._tally.moved += committed and self._takes_moves
        self._tally.adopted += committed and not self._takes_moves and not move.is_damaged

    def remember_damage(self) -> None:
        """So that sampled audits report it, and a later edit or touch cannot pass corruption off as a change."""
        for status, keys in self._damaged.items():
            self._open(status, keys)
        if self._handle.home and self._accepted:
            note_findings.close_changes(self._handle.home, self._handle.vault, self._accepted, self._site())

    def _open(self, status: str, keys: list[str]) -> None:
        if self._handle.home and keys:
            listings = {key: self._listing(key_bytes(key)) for key in keys}
            note_findings.open_damage(
                self._handle.home, self._handle.vault, status, listings, self._view.number, self._site()
            )

    def _site(self) -> str:
        sites = self._view.roster.sites
        return sites.sites[sites.leader].name if sites else ""
