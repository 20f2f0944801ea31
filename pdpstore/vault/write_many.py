"""Writing many small objects in the order of a single write, each step once for all: records, data, commit."""

import unicodedata
from collections.abc import Sequence
from contextlib import ExitStack

from pdpstore.log.proposals import Proposal
from pdpstore.log.record_files import PendingFile
from pdpstore.records import paths
from pdpstore.records.codec import to_file
from pdpstore.records.tag_tables import Table
from pdpstore.store import WritesMany
from pdpstore.vault import pending_writes, recover
from pdpstore.vault.commit_write import WriteCommit
from pdpstore.vault.handle import Handle
from pdpstore.vault.tag_stream import Tagging, new_entry


def takes_batches(handle: Handle) -> bool:
    return isinstance(handle.store, WritesMany) and isinstance(handle.record_files.store, WritesMany)


def put_many(handle: Handle, items: Sequence[tuple[str, bytes]]) -> bool:
    """All are in the log on return. False, with nothing done, if a file system might take two of the keys for one."""
    store = handle.store
    records = handle.record_files.store
    assert isinstance(store, WritesMany) and isinstance(records, WritesMany)
    if len({unicodedata.normalize("NFC", key).casefold() for key, _ in items}) < len(items):
        return False
    keys = [handle.checked_key(key) for key, _ in items]
    view = recover.begin_writing(handle, 0)
    files: list[tuple[str, bytes]] = []

    def keep(segment: bytes, table: Table) -> None:
        files.extend([(paths.table(segment), table.to_file())] * (len(table) > 1))

    extents = []
    for _, data in items:
        tagging = Tagging(handle, view, keep)
        tagging.feed(data)
        extents.append(tagging.finish())
    with ExitStack() as locks:
        # In one order, so that two batches cannot deadlock.
        for key, (name, _) in sorted(zip(keys, items, strict=True)):
            locks.enter_context(handle.key_locks.holding(key))
            locks.enter_context(handle.store.lock(name))
        view = handle.log.view()
        entries = (new_entry(handle.record_files, some, view.number) for some in extents)
        signed = {
            key: pending_writes.sign_record(handle, view, key, entry, view.get(key))
            for key, entry in zip(keys, entries, strict=True)
        }
        pending = {paths.pending(key, one.entry.attempt): to_file(PendingFile(key, one)) for key, one in signed.items()}
        records.write_many([*files, *pending.items()])
        stored = zip(signed.items(), store.write_many(items), strict=True)
        writes = [WriteCommit(handle, key, record, info, view) for (key, record), info in stored]
        handle.commit_locally(Proposal(lambda head: [c for one in writes for c in one.decide(head)], frozenset(keys)))
        records.delete_leftovers(list(pending))
    handle.replicas.catch_up()
    return True
