"""`log --verify`: the whole log again from its first commit, with every signature and catalogue root."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pdpstore.errors import RecordsDamaged, RolledBack
from pdpstore.log.view import View, changes_of, entries_set_by
from pdpstore.records import trust
from pdpstore.records.catalogue import Catalogue, Page, Tracked
from pdpstore.records.codec import from_file
from pdpstore.records.commit_files import Commit, Put
from pdpstore.records.commits import Checkpoint
from pdpstore.records.merkle_tree import EMPTY
from pdpstore.vault.handle import Handle


@dataclass
class Replayed:
    """What a replay of the whole log verified."""

    head: str
    commits: int = 1
    changes: int = 0
    catalogue_roots: int = 1


def replay(handle: Handle, progress: Callable[[int, int], None] | None = None) -> Replayed:
    """Raises an `IntegrityError` at the first commit that is missing, wrongly signed, or does not follow."""
    handle = handle.fresh()
    head = handle.log.view()
    view = _at_start(handle, handle.record_files.commit(0))
    replayed = Replayed(str(head.state.pin))
    with tempfile.TemporaryDirectory(prefix="pdpstore-") as folder:
        catalogue = _RebuiltCatalogue(Path(folder))
        for commit in handle.record_files.commits(range(1, head.number + 1)):
            header = commit.header
            changes = changes_of(commit)
            before = view
            view = view.advanced(commit, changes)
            for change in changes:
                if isinstance(change, Put) and (record := change.rolled_forward):
                    trust.check_intent(before.state, record.intent(change.key), record.signature)
            if header.checkpoint:
                entries = entries_set_by(changes, header.number, header.time, commit.signature.signer)
                catalogue.update({**before.recent, **entries}, header.number, header.checkpoint)
                replayed.catalogue_roots += 1
            replayed.commits += 1
            replayed.changes += len(changes)
            if progress:
                progress(replayed.commits, head.number + 1)
    if view.state.pin != head.state.pin:
        raise RolledBack(f"the commits from the first lead to another head than {head.state.pin}")
    return replayed


def _at_start(handle: Handle, first: Commit) -> View:
    view = View.at_checkpoint(handle.record_files, handle.key.owner, first)
    if changes_of(first) or view.state.checkpoint != Checkpoint(EMPTY, None):
        raise RecordsDamaged("commit 0 does not begin an empty vault")
    return view


class _RebuiltCatalogue:
    """Made from the commits alone, as `gc` has taken the old pages. Its own lie on disk, so memory stays flat."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._root: bytes | None = None

    def update(self, entries: Mapping[bytes, Tracked | None], number: int, signed: Checkpoint) -> None:
        top, files = Catalogue(self._root, self._take).updated(entries, number)
        if ((top.summary, top.value) if top else (EMPTY, None)) != (signed.catalogue, signed.page):
            raise RecordsDamaged(f"the catalogue root of commit {number} does not follow from the commits before it")
        self._root = signed.page
        for name, file in files.items():
            (self._folder / name.hex()).write_bytes(file)

    def _take(self, names: Sequence[bytes], level: int | None) -> list[Page]:
        """An update replaces every page that it loads."""
        pages = []
        for path in (self._folder / name.hex() for name in names):
            pages.append(from_file(path.read_bytes(), Page, "a rebuilt page"))
            path.unlink()
        return pages
