"""The objects that have an open `corrupt` finding, under whichever key other homes have put their blocks since."""

from collections.abc import Iterator
from functools import cached_property

from pdpstore.audit import note_findings
from pdpstore.log.view import View
from pdpstore.records.codec import key_bytes
from pdpstore.records.commit_files import made_public
from pdpstore.records.commits import PublicChange
from pdpstore.vault.handle import Handle
from pdpstore.verifier.moved_damage import destinations


class KnownCorruption:
    """A set of keys. It holds every key if a corrupt object cannot be traced, or there was no room for its finding."""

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
