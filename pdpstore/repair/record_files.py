"""Repairing records: from another site's sound copy, or, for tags, from data that can still be verified."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import TypeVar

from pdpstore.errors import IntegrityError, RecordsDamaged, ignoring
from pdpstore.log.record_files import Marker, RecordFiles
from pdpstore.log.signers import owner_secret
from pdpstore.log.view import View
from pdpstore.records import mountain_range, moved_tags, paths, trust
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import MAGIC, to_file
from pdpstore.records.commit_files import MAX_COMMIT_BYTES, Commit, body_hash
from pdpstore.records.commits import RosterName
from pdpstore.records.entries import Extent
from pdpstore.records.signatures import Signature
from pdpstore.records.tag_tables import TAG, Table, block_digest, digest_key
from pdpstore.scheme import retag_shares
from pdpstore.scheme.basis import Basis
from pdpstore.scheme.block_names import block_name
from pdpstore.scheme.tags import Tagger
from pdpstore.sites.admin import site_key_file
from pdpstore.sites.replicate import copy_absent
from pdpstore.sites.site_state import SiteAccess
from pdpstore.teams import retag
from pdpstore.teams.retired_key_guard import RetiredKeyGuard
from pdpstore.vault.handle import Handle

T = TypeVar("T")


class RecordRepairer:
    """Checks each record that the head needs at every site, and replaces the unsound with a sound one."""

    def __init__(self, handle: Handle, view: View, sites: Sequence[SiteAccess], dry_run: bool) -> None:
        self._handle = handle
        self._view = view
        self._dry_run = dry_run
        self._record_files = {
            site.number: RecordFiles(site.handle.record_files.store) for site in sites
        }  # fresh, so no cache answers
        self._sites = {site.number: site for site in sites}
        self.repaired: dict[str, int] = {}
        """Files, by site."""
        self.new_heads: set[int] = set()
        """The sites whose newest commit was among them."""

    def run(self) -> None:
        self._rosters_and_keys()
        root = self._view.state.checkpoint.page
        for key, tracked in chain(self._objects_below(root), self._view.recent.items()):
            if tracked:
                self._object(key, tracked)
        self._log()  # last, so that no site shows a head whose records it lacks

    def _write(self, site: int, path: str, content: bytes) -> None:
        if not self._dry_run:
            self._record_files[site].store.write(path, content)
        if path == paths.commit(self._view.number):
            self.new_heads.add(site)
        name = self._sites[site].name
        self.repaired[name] = self.repaired.get(name, 0) + 1

    def _sound(
        self, path: str, read: Callable[[RecordFiles], T], remake: Callable[[], bytes] | None = None
    ) -> T | None:
        """A record as a site with a sound copy has it, once every other site has been given that copy."""
        found: tuple[RecordFiles, T] | None = None
        unsound = []
        for site, record_files in self._record_files.items():
            try:
                value = read(record_files)
                found = found or (record_files, value)
            except IntegrityError:
                unsound.append(site)
        if unsound and (found or remake):
            content = found[0].fetch(path, 2 * MAX_COMMIT_BYTES) if found else remake() if remake else b""
            for site in unsound:
                self._write(site, path, content)
        return found[1] if found else None

    def _expect(self, site: int, path: str, content: bytes) -> None:
        with ignoring(RecordsDamaged):
            if self._record_files[site].find(path, len(content)) == content:
                return
        self._write(site, path, content)

    def _rosters_and_keys(self) -> None:
        handle = self._handle
        roster = self._view.roster
        for site in self._record_files:
            self._expect(site, paths.MARKER, to_file(Marker(handle.key.owner)))
            if roster.sites and handle.key.is_owner:
                self._expect(site, paths.SITE_KEY, site_key_file(handle, roster.sites.sites[site]))
            if not self._dry_run and self._sites[site].handle is not handle:
                copy_absent(handle.record_files, self._record_files[site], (paths.BLOBS, paths.ROSTERS))
        for number, basis in enumerate(roster.bases):
            self._blob(basis.powers, partial(self._powers, number) if handle.key.is_owner else None)
        if roster.annex:
            self._blob(roster.annex)
        for condemned in self._view.state.carried.condemned:
            self._blob(condemned.names)

    def _blob(self, name: bytes, remake: Callable[[], bytes] | None = None) -> None:
        self._sound(paths.blob(name), lambda record_files: record_files.blob(name), remake)

    def _powers(self, basis: int) -> bytes:
        roster = self._view.roster
        return (
            MAGIC
            + Basis(
                owner_secret(self._handle.key).scalar(b"basis", roster.bases[basis].nonce), roster.block_size
            ).powers()
        )

    def _objects_below(self, name: bytes | None) -> Iterator[tuple[bytes, Tracked]]:
        page = self._sound(paths.page(name), lambda record_files: record_files.pages([name], None)[0]) if name else None
        for row in page.rows if page else ():
            if page and page.level:
                yield from self._objects_below(row.value)
            elif row.key not in self._view.recent:
                yield row.key, row.tracked()

    def _object(self, key: bytes, tracked: Tracked) -> None:
        entry = tracked.entry
        apart = tracked.entry.apart
        extents = (
            self._sound(paths.blob(apart.page), lambda record_files: record_files.extents(entry))
            if apart
            else entry.extents
        )
        for extent in {extent.run.segment: extent for extent in extents or ()}.values():
            table = self._sound(paths.table(extent.run.segment), partial(RecordFiles.table, extent=extent))
            if table is not None and self._view.state.tag_key_of(extent.run) != extent.run.tag_key:
                with ignoring(RecordsDamaged):  # tags that were slipped in stay unmoved, and audits name them
                    self._moved_tags(key, tracked, extent, table)

    @cached_property
    def _legacy(self) -> RetiredKeyGuard:
        return RetiredKeyGuard(self._handle.log, self._view)

    def _moved_tags(self, key: bytes, tracked: Tracked, extent: Extent, table: Table) -> None:
        path = paths.moved_tags(extent.run.segment)
        rows = len(table)
        roster = self._view.roster
        old = retag.as_points(self._legacy.live_rows.only(extent, [table.tag(row) for row in range(rows)]))
        retired = extent.run.tag_key
        publics = (roster.tag_keys[retired].public, roster.tag_keys[retag.heir_of(roster, retired)].public)

        def read(record_files: RecordFiles) -> None:
            stored = moved_tags.from_file(record_files.fetch(path, moved_tags.file_size(rows)), rows)
            retag_shares.check_moved(*publics, old, retag.blank_like(old, stored))

        def remake() -> bytes:
            self._legacy.check(key, tracked, extent)
            factor = retag.factor_of(owner_secret(self._handle.key), roster, retired)
            return moved_tags.to_file(retag_shares.move_tags(old, factor))

        self._sound(path, read, remake if self._handle.key.is_owner else None)

    def _log(self) -> None:
        """From the head down, so that no writer takes a half-restored log for a whole one."""
        view = self._view
        rosters = set[RosterName]()
        known = {view.base.header.number: view.base.signature, **{c.header.number: c.signature for c in view.tail}}
        expected = view.state.pin.hash
        for number in range(view.number, -1, -1):
            commit = self._sound(paths.commit(number), partial(_commit, number, expected, known.get(number)))
            if commit is None:
                return
            expected = commit.header.previous
            if commit.header.roster not in rosters:
                rosters.add(commit.header.roster)
                self._roster(commit.header.roster)

    def _roster(self, name: RosterName) -> None:
        self._sound(
            paths.roster(name),
            lambda record_files: trust.open_roster(self._handle.key.owner, record_files.roster(name), name),
        )


def _commit(number: int, expected: bytes, signature: Signature | None, record_files: RecordFiles) -> Commit:
    commit = record_files.commit(number)
    header = commit.header
    whole = (header.hash, header.body, header.history) == (
        expected,
        body_hash(commit.body),
        mountain_range.root(commit.peaks),
    )
    if not whole or signature not in (None, commit.signature):
        raise RecordsDamaged(f"commit {number} is not the one that the head descends from")
    return commit


def rebuilt_table(handle: Handle, view: View, extent: Extent, blocks: Iterable[bytes]) -> Table | None:
    """A lost table, from all of its segment's blocks. Tags are deterministic, so it must come out as it was signed."""
    run = extent.run
    roster = view.roster
    key = digest_key(extent.salt)
    if handle.key.is_owner:
        secret = owner_secret(handle.key)
        basis = Basis(secret.scalar(b"basis", roster.bases[run.basis].nonce), roster.block_size)
        tagger = Tagger(basis, secret.scalar(b"tag key", roster.tag_keys[run.tag_key].nonce))
    else:
        tagger = handle.writer(view).tagger
    tags = []
    digests = []
    for row, block in enumerate(blocks):
        tags += (
            tagger.tag([block_name(handle.vault, run.basis, run.segment, row, len(block))], [block])
            if block
            else [bytes(TAG)]
        )
        digests.append(block_digest(key, block))
    table = Table.of(tags, digests)
    return table if len(table) == extent.segment_blocks and table.commitment(extent.salt) == extent.table else None
