"""Ties the requests of one download or copy to one write, which an ETag cannot do: the store chooses ETags."""

from collections.abc import Hashable

from pdpstore.errors import RecordsDamaged
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.records.entries import Entry
from pdpstore.util.threads import KeyLocks, LruCache
from pdpstore.vault.block_map import is_sound
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import block_map, raced
from pdpstore.vault.read import open_download

_REMEMBERED = 4096


class SameWrite:
    """Remembers which write each label was first given for. A label is a managed transfer or an ETag."""

    def __init__(self) -> None:
        self._first: LruCache[Hashable, Entry] = LruCache(_REMEMBERED)
        self._comparing = KeyLocks()

    def note(self, handle: Handle, key: str, label: Hashable, entry: Entry) -> Entry:
        """Returns the write that the label stands for."""
        return self._first.setdefault((handle.vault, key, label), entry)

    def has_begun(self, handle: Handle, key: str, label: Hashable) -> bool:
        return self._first.peek((handle.vault, key, label)) is not None

    def holds(self, handle: Handle, key: str, version: str | None, label: Hashable, entry: Entry) -> bool:
        """Whether `entry` is the label's write, or has the same bytes, as after a repair or an identical upload."""
        with self._comparing.holding((handle.vault, key, label)):  # a comparison reads the whole object
            first = self.note(handle, key, label, entry)
            if first.attempt != entry.attempt and not _has_bytes_of(handle, key, version, entry, first):
                return False
            self._first.put((handle.vault, key, label), entry)
            return True


def _has_bytes_of(handle: Handle, key: str, version: str | None, entry: Entry, earlier: Entry) -> bool:
    if entry.size != earlier.size:
        return False
    record_files = handle.record_files
    with open_download(handle, key, version=version, max_age=WARM_SECONDS) as download:
        if download.entry is None or download.entry.attempt != entry.attempt:
            raise raced(key)
        try:
            blocks = list(block_map(handle, handle.log.view(WARM_SECONDS), earlier).blocks())
            for extent in record_files.extents(earlier):
                record_files.table(extent)
        except RecordsDamaged:
            return False  # gc has taken the earlier write's digests
        with download.as_file() as file:
            return all(is_sound(record_files, block, file.read(block.end - block.start)) for block in blocks)
