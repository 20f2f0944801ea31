"""`gc`: condemn the records that nothing needs, and delete those whose grace period has passed."""

import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from pdpstore.errors import Archived, DiskFull, NoKey, RecordsDamaged, UsageError, ignoring
from pdpstore.gc.mark import LiveRecords
from pdpstore.log.proposals import Proposal
from pdpstore.log.record_files import Condemned, RecordFiles
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.codec import encode
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import Collect, Condemn
from pdpstore.store import RECORDS, ObjectInfo, Store
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault import recover
from pdpstore.vault.compare_listing import large_set
from pdpstore.vault.handle import Handle
from pdpstore.vault.usable_tags import SHORTEST_GRACE

LONGEST_GRACE = 3650 * 86_400
NAMES_IN_A_LIST = 50_000
LISTS_AT_ONCE = 16

_TEMPORARY = RECORDS + "tmp/"
_HEX = re.compile("[0-9a-f]{32}|[0-9a-f]{64}")
_KINDS: dict[str, Callable[[bytes], str]] = {
    paths.PAGES: paths.page,
    paths.TABLES: paths.table,
    paths.DIGESTS: paths.digest_file,  # named after its first segment, and needed as long as that segment
    paths.MOVED: paths.moved_tags,
    paths.SHARDS: paths.shard,
    paths.BLOBS: paths.blob,
}


@dataclass
class Amount:
    """A number of files and their total size."""

    files: int = 0
    bytes: int = 0

    def add(self, info: ObjectInfo) -> None:
        self.files += 1
        self.bytes += info.size


@dataclass
class Collected:
    """What one run of gc deleted, marked for deletion and left."""

    deleted: Amount = field(default_factory=Amount)
    condemned: Amount = field(default_factory=Amount)
    """By this run."""
    waiting: Amount = field(default_factory=Amount)
    """Condemned earlier, and still in their grace period."""
    left: Amount = field(default_factory=Amount)
    """Unneeded, but so new that a write may be under way, or beyond what one run condemns."""
    due: int | None = None
    """When the next condemned files may be deleted, in seconds since 1970."""


def gc(
    handle: Handle,
    grace: float = SHORTEST_GRACE,
    *,
    dry_run: bool = False,
    now: bool = False,
    progress: Callable[[int], None] | None = None,
) -> Collected:
    """Safe beside running writers, unless `now` waives all waiting. All sites are swept alike."""
    if not SHORTEST_GRACE <= grace <= LONGEST_GRACE:
        raise UsageError(
            "a grace period lasts from 1d to 10y, so that it outlasts every write: "
            "use --now when nothing else is using the vault"
        )
    if not dry_run and not handle.writer(handle.log.view()).signer.may_checkpoint:
        raise NoKey("a guest cannot run gc: ask the owner or a member")
    if not dry_run:
        handle.replicas.catch_up(thorough=True)  # a site that is behind needs what its own head names
    run = _Run(handle, [handle.record_files.store, *handle.replicas.stores()], 0 if now else grace, dry_run, progress)
    run.clear_leftovers()
    try:
        run.mark_and_sweep(condemning=True)
    except DiskFull as error:
        if not now:
            raise DiskFull(error.cause, advice="If nothing else is using the vault, run `pdpstore gc --now`.") from None
        run.sweep_unannounced()
        run.mark_and_sweep(condemning=True)
    if now and dry_run:
        run.result.deleted.files += run.result.condemned.files
        run.result.deleted.bytes += run.result.condemned.bytes
    elif now and run.result.condemned.files:
        run.mark_and_sweep(condemning=False)
    if now:
        run.result.condemned = Amount()
        run.result.due = None
    return run.result


class _Run:
    def __init__(
        self, handle: Handle, stores: list[Store], grace: float, dry_run: bool, progress: Callable[[int], None] | None
    ) -> None:
        self._handle = handle
        self._stores = stores
        self._grace = grace
        self._dry_run = dry_run
        self._progress = progress
        self.result = Collected()

    def clear_leftovers(self) -> None:
        """Intents and temporary files, which no commit can name and so need no condemning."""
        handle = self._handle
        for info in handle.record_files.store.list(paths.PENDING):
            file = next(handle.record_files.pending(info.key, 1), None)
            if file is None or paths.pending(file.key, file.record.entry.attempt) != info.key:
                self._delete(handle.record_files.store, filter(self._is_old, [info]))
            elif recover.is_abandoned(handle, file):
                with ignoring(Archived):  # its record stays until the object can be read
                    if not self._dry_run:
                        recover.settle_announced(handle, file)
                    self.result.deleted.add(info)
        for store in {store.address: store for store in (handle.store, *self._stores) if store.traits.local}.values():
            self._delete(store, filter(self._is_old, store.list(_TEMPORARY)))

    def mark_and_sweep(self, condemning: bool) -> None:
        marking = LiveRecords(self._handle, self._progress)
        # Only what was due before the marking began: by then every write that might use it was stored.
        due = [c for c in marking.view.state.carried.condemned if c.after <= time.time() or not self._grace]
        with large_set(marking.names()) as is_needed:
            standing = marking.view.state.carried.condemned
            with large_set(self._paths_in(standing)) as is_condemned, large_set(self._paths_in(due)) as is_due:
                for store in self._stores if due else ():
                    self._delete(store, (info for info in _unneeded(store, is_needed) if is_due(info.key)))
                self._close(due)
                if condemning:
                    unneeded = chain.from_iterable(_unneeded(store, is_needed) for store in self._stores)
                    self._condemn(marking, self._sorted_out(unneeded, is_condemned, is_due))
        afters = [c.after for c in marking.view.state.carried.condemned if c not in due]
        if self._dry_run and self.result.condemned.files:
            afters.append(int(time.time() + self._grace))
        self.result.due = min(afters, default=None)

    def sweep_unannounced(self) -> None:
        """For a full disk, which has no room for a commit. Only while nothing else uses the vault."""
        with large_set(LiveRecords(self._handle, self._progress).names()) as is_needed:
            for store in self._stores:
                self._delete(store, _unneeded(store, is_needed))

    def _paths_in(self, lists: Sequence[Condemn]) -> Iterator[str]:
        for condemned in lists:
            try:
                yield from self._handle.record_files.condemned(condemned.names)
            except RecordsDamaged:
                self._close([condemned])  # a lost list condemns nothing, and would stop every writer

    def _is_old(self, info: ObjectInfo) -> bool:
        return not self._grace or info.modified <= time.time() - self._grace

    def _delete(self, store: Store, infos: Iterable[ObjectInfo]) -> None:
        def delete(info: ObjectInfo) -> ObjectInfo:
            if not self._dry_run:
                store.delete(info.key)
            return info

        for info in parallel_map(delete, infos, width_for(store)):
            self.result.deleted.add(info)

    def _close(self, lists: Sequence[Condemn]) -> None:
        def decide(view: View) -> list[Change]:
            return [Collect(condemned.names) for condemned in lists if condemned in view.state.carried.condemned]

        if lists and not self._dry_run:
            self._handle.commit(Proposal(decide))
            for condemned in lists:
                for store in self._stores:
                    store.delete(paths.blob(condemned.names))

    def _sorted_out(
        self, unneeded: Iterator[ObjectInfo], is_condemned: Callable[[str], bool], is_due: Callable[[str], bool]
    ) -> Iterator[ObjectInfo]:
        """Those to condemn now. No commit can come to need a page, so pages need no age."""
        for info in unneeded:
            if is_condemned(info.key):
                if not is_due(info.key):
                    self.result.waiting.add(info)
            elif info.key.startswith(paths.PAGES) or self._is_old(info):
                yield info
            else:
                self.result.left.add(info)

    def _condemn(self, marking: LiveRecords, unneeded: Iterator[ObjectInfo]) -> None:
        used_meanwhile: set[str] = set()
        for _ in range(LISTS_AT_ONCE - len(self._handle.log.view().state.carried.condemned)):
            infos = list(islice(unneeded, NAMES_IN_A_LIST))
            if infos and not self._dry_run:
                self._commit_list(marking, infos, used_meanwhile)
            for info in infos:
                if _name_of(info.key) not in used_meanwhile:
                    self.result.condemned.add(info)
        for info in unneeded:
            if _name_of(info.key) not in used_meanwhile:  # the listing may show this run's own lists
                self.result.left.add(info)

    def _commit_list(self, marking: LiveRecords, infos: list[ObjectInfo], used_meanwhile: set[str]) -> None:
        handle = self._handle
        seen = marking.view.number
        stored = dict[frozenset[str], bytes]()

        def decide(view: View) -> list[Change]:
            used_meanwhile.update(marking.names_since(view))
            doomed = frozenset(info.key for info in infos if _name_of(info.key) not in used_meanwhile)
            if doomed and doomed not in stored:
                content = encode(Condemned(doomed, seen))
                for store in self._stores:  # any site may come to lead, and its writers read the list
                    stored[doomed] = RecordFiles(store).put_blob(content)
            return [Condemn(stored[doomed], int(time.time() + self._grace))] if doomed else []

        # With a signer it has a commit to itself, so no write beside it can use what it condemns.
        view = handle.commit(Proposal(decide, signer=handle.writer(marking.view).signer))
        used_meanwhile.update(marking.names_since(view))


def _name_of(path: str) -> str:
    return path.rpartition("/")[2]


def _unneeded(store: Store, is_needed: Callable[[str], bool]) -> Iterator[ObjectInfo]:
    """Files that pdpstore would not have named so are not its to delete."""
    for prefix, path_of in _KINDS.items():
        for info in store.list(prefix):
            name = _name_of(info.key)
            if _HEX.fullmatch(name) and path_of(bytes.fromhex(name)) == info.key and not is_needed(name):
                yield info
