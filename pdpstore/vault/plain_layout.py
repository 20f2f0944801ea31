"""The usual layout: each object is stored whole under its key, as any other program would store it.

A write survives a crash at any point because of its order: tag tables, signed record, data, commit.
"""

import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence

from pdpstore.errors import Contested, Error, NoKey, Unavailable, UsageError, ignoring
from pdpstore.log.proposals import Proposal
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import Supersede
from pdpstore.records.entries import Extent, SignedWrite
from pdpstore.records.listings import SEGMENT_BLOCKS, Run
from pdpstore.records.notes import REFUSED
from pdpstore.records.roster import Roster
from pdpstore.store import ObjectInfo, metadata_size
from pdpstore.util.cancellation import raise_if_cancelled
from pdpstore.vault import pending_writes
from pdpstore.vault.backlog import Backlog
from pdpstore.vault.commit_write import WriteCommit, refuse_if_overtaken
from pdpstore.vault.handle import Handle, Parts
from pdpstore.vault.key_spelling import check_spelling
from pdpstore.vault.layout import Blocks, Segments, TaggedObject
from pdpstore.vault.replicas import NoReplicas
from pdpstore.vault.tag_stream import new_entry
from pdpstore.vault.usable_tags import refuse_if_collected

logger = logging.getLogger(__name__)


class PlainLayout:
    """Objects are plain objects in the site's own store."""

    max_head_age = WARM_SECONDS

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self.store = handle.site
        self._backlog = Backlog(handle)

    def flush(self, keys: Collection[bytes] | None = None) -> None:
        self._backlog.flush_others(keys or ())
        self._backlog.flush(keys)

    def check_key(self, key: str) -> None:
        for store in (self.store, *self._handle.replicas.stores()):
            store.check_key(key)
            check_spelling(store, key)

    def segments(self, roster: Roster) -> Segments:
        return _PlainSegments()

    def publish(self, tagged: TaggedObject) -> ObjectInfo:
        handle = self._handle
        key = tagged.key
        name = key_text(key)
        check_spelling(self.store, name, sum(extent.run.size for extent in tagged.extents))
        with handle.key_locks.holding(key), self.store.lock(name):
            self._backlog.make_room(key)
            max_age = 0 if handle.record_files.store.traits.local else WARM_SECONDS
            view, current = handle.log.lookup_to_write(key, max_age)
            raise_if_cancelled()
            refuse_if_overtaken(handle, tagged, current)
            entry = new_entry(handle.record_files, tagged.extents, view.number, tagged.encoding, tagged.how == "copy")
            record = pending_writes.sign_record(handle, view, key, entry, current)
            tagged.signed(entry.attempt)
            metadata = None
            try:
                metadata = self._announce(tagged, record)
                info = tagged.store(metadata)
            except Exception as error:
                logger.debug("storing %r failed: %s", name, type(error).__name__)
                # A store can keep a pending file that it reports as failed, and make the object from that.
                if tagged.refused and (metadata is None or tagged.refused(error)):
                    self._withdraw(key, record, has_pending_file=not metadata)
                raise
            self._commit(tagged, record, info, view, has_pending_file=not metadata)
        return info

    def _announce(self, tagged: TaggedObject, record: SignedWrite) -> Mapping[str, str]:
        """Return the metadata that carries the record. Where there is no room for it, store a pending file."""
        record_files = self._handle.record_files
        name = key_text(tagged.key)
        metadata = pending_writes.as_metadata(record)
        if metadata_size(metadata) > tagged.metadata_room:
            metadata = {}
            record_files.put_pending(tagged.key, record)
        refuse_if_collected(self._handle, name, record_files.extents(record.entry), tagged.began)
        if time.time() > record.deadline:
            raise Unavailable(f"the write of {name!r} stalled past its deadline", name, advice="write it again")
        return metadata

    def _commit(
        self, tagged: TaggedObject, record: SignedWrite, info: ObjectInfo, view: View, has_pending_file: bool
    ) -> None:
        handle = self._handle
        write = WriteCommit(handle, tagged.key, record, info, view, tagged.how, tagged.span)
        is_fresh = tagged.how in ("put", "copy")
        try:
            if info.version or handle.record_files.store is self.store:
                handle.committer.saw_reply(info)
            # Not a copy: its source may be deleted next, and findings follow an object only through the log.
            if tagged.how == "put" and handle.connection.commit == "background":
                write.is_acknowledged = True
                self._backlog.add(write, has_pending_file)
                self._backlog.commit_soon()
                return
            handle.commit_locally(write.proposal())
            tagged.signed(write.attempt)
        except (Unavailable, UsageError) as error:
            if is_fresh and not write.is_acknowledged and not isinstance(error, Contested | NoKey):
                self._commit_later(write, record, has_pending_file)
            raise
        if has_pending_file:
            self._remove_pending(tagged.key, record)
        handle.replicas.catch_up()

    def _commit_later(self, write: WriteCommit, record: SignedWrite, has_pending_file: bool) -> None:
        """This handle's next write commits it. So does any other writer's first, by the note or the pending file."""
        self._backlog.add(write, has_pending_file=True)
        if not has_pending_file:
            with ignoring(Error):
                self._handle.record_files.put_pending(write.key, record)

    def _withdraw(self, key: bytes, record: SignedWrite, has_pending_file: bool) -> None:
        """The store has seen the signed record of a write that it refused. Spend it, so that it cannot be used."""
        with ignoring(Error):  # the record's deadline still limits it
            changes: list[Change] = [Supersede(key, record.entry.attempt), REFUSED]
            self._handle.commit(Proposal(lambda _: changes, frozenset([key])))
        if has_pending_file:
            self._remove_pending(key, record)

    def _remove_pending(self, key: bytes, record: SignedWrite) -> None:
        with ignoring(Error):  # the record is spent or void, and `sync` removes it later
            self._handle.record_files.store.delete(paths.pending(key, record.entry.attempt))


class _PlainSegments:
    """The caller stores the object, so nothing happens to its blocks here."""

    data_blocks = SEGMENT_BLOCKS

    def add(self, first_row: int, blocks: Blocks) -> None:
        pass

    def close(self, run: Run, salt: bytes, tag_more: Callable[[Blocks], None]) -> Run:
        return run

    def completed(self, extents: Sequence[Extent]) -> list[Extent]:
        return list(extents)


SINGLE_SITE = Parts(lambda _, key: NoReplicas(key), PlainLayout)
"""The parts of a handle that never reaches another site."""
