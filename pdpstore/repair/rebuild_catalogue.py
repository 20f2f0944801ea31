"""Making lost catalogue pages again from the log. A page is named by its hash, so nothing is taken on trust."""

import sqlite3
from collections import deque
from collections.abc import Sequence

from pdpstore.adopt.result import Adopted
from pdpstore.errors import RecordsDamaged
from pdpstore.log.view import View, entries_set_by
from pdpstore.records import paths
from pdpstore.records.catalogue import Catalogue, Page, Tracked
from pdpstore.records.codec import from_file
from pdpstore.repair.accept_log import START_AFRESH
from pdpstore.vault.compare_listing import scratch
from pdpstore.vault.handle import Handle


def restore_pages(handle: Handle, tally: Adopted, dry_run: bool) -> bool:
    """Says whether any page was lost or altered."""
    view = handle.log.view()
    try:
        deque(view.catalogue.rows(), maxlen=0)
    except RecordsDamaged as error:
        cause = str(error)
    else:
        return False
    with scratch("(name PRIMARY KEY, file)") as database:
        pages = _Pages(database)
        try:
            catalogue = _replayed(handle, view, pages)
        except RecordsDamaged as error:
            message = f"{cause}, and the log cannot make it again, because {error}: {START_AFRESH}"
            raise RecordsDamaged(message) from None
        rebuilt = 0
        for name in catalogue.page_hashes():
            try:
                handle.record_files.pages([name], None)
            except RecordsDamaged:
                rebuilt += 1
                if not dry_run:
                    handle.record_files.store.write(paths.page(name), pages.file(name))
    tally.notes.append(f"{'Would make' if dry_run else 'Made'} {rebuilt:,} of the catalogue's pages again from the log")
    return True


class _Pages:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def add(self, files: dict[bytes, bytes]) -> None:
        self._database.executemany("INSERT OR IGNORE INTO scratch VALUES (?, ?)", files.items())

    def file(self, name: bytes) -> bytes:
        return bytes(self._database.execute("SELECT file FROM scratch WHERE name = ?", (name,)).fetchone()[0])

    def load(self, names: Sequence[bytes], level: int | None) -> list[Page]:
        return [from_file(self.file(name), Page, "a page") for name in names]


def _replayed(handle: Handle, view: View, pages: _Pages) -> Catalogue:
    catalogue = Catalogue(None, pages.load)
    recent = dict[bytes, Tracked | None]()
    for commit, changes in handle.log.forwards(view, 0, view.base.header.number):
        header = commit.header
        recent |= entries_set_by(changes, header.number, header.time, commit.signature.signer)
        if header.checkpoint is not None:
            top, files = catalogue.updated(recent, header.number)
            if (top.value if top else None) != header.checkpoint.page:
                raise RecordsDamaged(f"the catalogue of commit {header.number} does not follow from the changes")
            pages.add(files)
            catalogue = Catalogue(header.checkpoint.page, pages.load)
            recent = {}
    return catalogue
