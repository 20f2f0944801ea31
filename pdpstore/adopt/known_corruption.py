"""The objects that have an open finding of damage, which adoption must not sign away."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

from pdpstore.audit import note_findings, saved_findings
from pdpstore.log.view import View
from pdpstore.records.codec import key_bytes
from pdpstore.records.commit_files import made_public
from pdpstore.records.commits import PublicChange
from pdpstore.vault.handle import Handle
from pdpstore.verifier.journal import MEMORY_FILE
from pdpstore.verifier.moved_damage import destinations


class KnownCorruption:
    """The keys of corrupt objects, wherever other homes have put their blocks since.

    It holds every key if a corrupt object cannot be traced, or there was no room for its finding.
    """

    def __init__(self, handle: Handle, view: View) -> None:
        self._handle = handle
        self._view = view
        self._findings = note_findings.corrupt(handle.home, handle.vault) if handle.home else []
        self._keys = {key_bytes(one.finding.key) for one in self._findings}
        self._shapes = {shape for one in self._findings for shape in one.shapes}

    def __contains__(self, key: object) -> bool:
        if not self._findings or not isinstance(key, bytes):
            return False
        if key in self._keys or self._shape_at(key) in self._shapes:
            return True
        return self._new_keys is None or key in self._new_keys

    def _shape_at(self, key: bytes) -> str | None:
        tracked = self._view.get(key)
        return tracked.entry.listing(key).shape.hash.hex() if tracked else None

    @cached_property
    def _new_keys(self) -> set[bytes] | None:
        if any(one.overflow for one in self._findings):
            return None
        movable = (one for one in self._findings if one.can_move)
        left = [one for one in movable if list(one.shapes) != [self._shape_at(key_bytes(one.finding.key))]]
        found = destinations(left, self._view.number, self._changes_after) if left else []
        is_traced = all(is_complete for _, is_complete in found)
        return {key for keys, _ in found for key in keys} if is_traced else None

    def _changes_after(self, number: int) -> Iterator[tuple[int, PublicChange]]:
        for commit, changes in self._handle.log.forwards(self._view, number + 1):
            yield from ((commit.header.number, change) for change in made_public(changes))


class OpenDamage:
    """The keys that damage is open for right now. An audit may find more while a long adoption runs."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self._file_version: tuple[int, int, int] | None = None
        self._is_corrupt: dict[bytes, bool] = {}

    def __contains__(self, key: bytes) -> bool:
        return key in self._latest()

    def is_corrupt(self, key: bytes) -> bool:
        return self._latest().get(key, False)

    def _latest(self) -> dict[bytes, bool]:
        home = self._handle.home
        if home is None:
            return {}
        with suppress(FileNotFoundError, NotADirectoryError):
            status = os.stat(home.folder_of(self._handle.vault) / MEMORY_FILE)
            if (version := (status.st_ino, status.st_mtime_ns, status.st_size)) != self._file_version:
                self._file_version = version
                damage = [one for one in saved_findings.remembered(home, self._handle.vault) if one.finding.is_damage]
                damage.sort(key=lambda one: one.is_corrupt)  # of several sites' findings on a key, the gravest counts
                self._is_corrupt = {key_bytes(one.finding.key): one.is_corrupt for one in damage}
        return self._is_corrupt
