"""A vault's methods for storing, reading, listing, editing and deleting objects."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO

from pdpstore.api.base import Advance, VaultBase
from pdpstore.edit.edit import Edited, edit
from pdpstore.errors import NotFound
from pdpstore.operations import confirm_edit
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.util.ranges import prefix_end
from pdpstore.util.sinks import write_all
from pdpstore.vault import read, write
from pdpstore.vault.delete import KEYS_AT_ONCE, delete
from pdpstore.vault.listing import view_for_listing
from pdpstore.vault.match_object import retry_if_raced, stat
from pdpstore.vault.write import Source


@dataclass(frozen=True)
class TrackedObject:
    """An object as the signed records describe it."""

    key: str
    size: int
    committed: int
    """When its last write was committed, in seconds since 1970."""


class ObjectMethods(VaultBase):
    """The methods of `Vault` that work on objects."""

    def put(self, key: str, data: Source) -> None:
        """Store bytes, or a binary file from its present position. By default the write is in the log on return."""
        write.put(self._handle, key, data)

    def get(self, key: str, start: int = 0, end: int | None = None) -> bytes:
        """An object's verified bytes, or those from `start` up to `end`."""

        def whole() -> bytes:
            with read.open_download(self._handle, key, start, end, strict=self._strict) as download:
                return b"".join(download)

        return retry_if_raced(whole)

    def download(self, key: str, file: IO[bytes]) -> None:
        """Write an object to a file, each block only once it is verified."""
        with read.open_download(self._handle, key, strict=self._strict) as download:
            write_all(file, download)

    def list(self, prefix: str = "") -> Iterator[TrackedObject]:
        """The tracked objects under a prefix, in key order, from the signed records."""
        start = key_bytes(prefix)
        for key, tracked in view_for_listing(self._handle).items(start, prefix_end(start)):
            yield TrackedObject(key_text(key), tracked.entry.size, tracked.time)

    def delete(self, key: str, *, missing_ok: bool = True) -> None:
        """Delete an object. As in S3, an object that does not exist is no error by default."""
        handle = self._handle
        if not missing_ok:
            raw = handle.checked_key(key)
            if handle.log.lookup(raw)[1] is None and stat(handle, raw) is None:
                raise NotFound(f"there is no object {key!r} in {self.place}; use -r for a prefix")
        delete(handle, [key])

    def delete_folder(self, folder: str, *, progress: Advance | None = None) -> int:
        """Delete the tracked objects in `list_folder(folder)`, and return how many there were."""
        keys = (tracked.key for tracked in self.list_folder(folder))
        deleted = 0
        while batch := tuple(islice(keys, KEYS_AT_ONCE)):
            delete(self._handle, batch)
            deleted += len(batch)
            if progress:
                progress(len(batch))
        return deleted

    def list_folder(self, folder: str) -> Iterator[TrackedObject]:
        """The tracked objects under `folder/`, and the object with exactly that key. "" is the whole vault."""
        if folder and not folder.endswith("/"):
            yield from (found for found in islice(self.list(folder), 1) if found.key == folder)
            folder += "/"
        yield from self.list(folder)

    def insert(self, key: str, at: int, data: Source, *, confirm: bool = False) -> None:
        """Insert bytes at a byte offset. With `confirm`, audit the blocks just written, and raise if not intact."""
        self.splice(key, at, 0, data, confirm=confirm)

    def replace(self, key: str, at: int, data: Source, *, confirm: bool = False) -> None:
        """Overwrite as many bytes as `data` has."""
        self.splice(key, at, None, data, confirm=confirm)

    def remove(self, key: str, at: int, length: int, *, confirm: bool = False) -> None:
        """Take `length` bytes out of an object."""
        self.splice(key, at, length, b"", confirm=confirm)

    def append(self, key: str, data: Source, *, confirm: bool = False) -> None:
        """Add bytes at the end of an object."""
        self.splice(key, None, 0, data, confirm=confirm)

    def splice(
        self,
        key: str,
        at: int | None,
        removed: int | None,
        data: Source,
        *,
        confirm: bool = False,
        progress: Advance | None = None,
    ) -> Edited:
        """The general edit: at offset `at` (None: the end), put `data` in place of `removed` bytes (None: as many)."""
        edited = edit(self._handle, key, at, removed, data, progress)
        if confirm:
            confirm_edit.confirm(self._handle, key, edited.tagged)
        return edited
