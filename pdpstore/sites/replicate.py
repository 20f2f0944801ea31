"""Passing the leader's commits on to the other sites.

A site gets the records and objects of a commit before the commit itself, so its own log says what it has received
and everything after that is still to be sent. While objects are on their way, a note at the site lists their keys:
its prover calls those "contested", and `sync` finishes the work of a writer that died.
"""

import logging
import secrets
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Annotated

from msgspec import Meta

from pdpstore.errors import (
    Contested,
    Error,
    IntegrityError,
    Missing,
    NotFound,
    RecordsDamaged,
    StoreWarning,
    Unavailable,
    UsageError,
    ignoring,
)
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.record_files import MAX_BLOB_BYTES, RecordFiles
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.codec import Fields, Key, Seconds, from_file, key_text, to_file
from pdpstore.records.commit_files import MAX_COMMIT_BYTES, Change, Commit, Put
from pdpstore.records.commits import FRESH, Condemn, Move, Remove
from pdpstore.records.entries import Entry
from pdpstore.records.stripes import is_spread
from pdpstore.sites.failover import blocks_at
from pdpstore.sites.leader import followers_of, sites_of
from pdpstore.sites.object_metadata import description_for, upload_as
from pdpstore.sites.site_state import SiteAccess
from pdpstore.store import Upload
from pdpstore.util.threads import parallel_map
from pdpstore.vault import recover
from pdpstore.vault.compare_listing import large_set
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import bytes_match, stat
from pdpstore.vault.pending_writes import deadline_for, has_passed

logger = logging.getLogger(__name__)

_STRETCH = 16
_LAG_THAT_WRITERS_CLOSE = 64
_TRIES = 5
_WIDTH = 4
_NOTES_AT_MOST = 1000


class DeliveryNote(Fields, frozen=True):
    """A note at a mirror that lists the objects which are being copied or deleted there."""

    deadline: Seconds
    copies: Annotated[tuple[Key, ...], Meta(max_length=1 << 18)]
    deletes: Annotated[tuple[Key, ...], Meta(max_length=1 << 18)]


def replicate(handle: Handle, thorough: bool) -> None:
    """Update every follower. One that is down stays behind: a writer only warns, and a thorough run raises."""
    followers = followers_of(handle, handle.log.view(WARM_SECONDS).roster)

    def update(site: SiteAccess) -> str:
        try:
            with site.handle.key_locks.holding(paths.LOG):
                ship(handle, site, None if thorough else _LAG_THAT_WRITERS_CLOSE)
                if thorough:
                    _finish_notes(handle, site)
        except Error as error:
            remedy = "repair" if isinstance(error, RecordsDamaged) else "sync"
            return f"{site.name} is behind, because {error}. Run `pdpstore {remedy}` to update it"
        return ""

    failures = [failure for failure in parallel_map(update, followers, len(followers)) if failure]
    if failures and thorough:
        raise Unavailable("; ".join(failures))
    for failure in failures:
        warnings.warn(failure, StoreWarning, stacklevel=2)


def ship(source: Handle, site: SiteAccess, lag_at_most: int | None = None) -> None:
    record_files = site.handle.record_files
    have = site.handle.record_files.newest_commit()
    view = source.log.view(WARM_SECONDS)
    view = view if have is None or have <= view.number else source.log.view()
    if have is None or have > view.number or record_files.commit(have).header.hash != source.log.hash_at(view, have):
        raise RecordsDamaged("its log is lost or is not the leader's")
    if lag_at_most is not None and view.number - have > lag_at_most:
        raise Unavailable(f"it is {view.number - have:,} commits behind")
    logger.debug("%s has commit %d of %d", site.name, have, view.number)
    notes: dict[str, int] = {}
    for _ in range(_TRIES):
        for first in range(have + 1, view.number + 1, _STRETCH):
            have = min(first + _STRETCH - 1, view.number)
            notes |= _ship_stretch(source, view, site, first, have)
            notes = _without_settled(site, notes, have)
        if not notes:
            return
        view = source.log.view()  # objects were copied in a newer state than the commits that were
    raise Contested("its objects keep changing while they are copied")


def _ship_stretch(source: Handle, view: View, site: SiteAccess, first: int, last: int) -> dict[str, int]:
    commits = list(source.log.forwards(view, first, last))
    for commit, changes in commits:
        _copy_records_of(source, site.handle.record_files, commit, changes)
    final = {c.key: c for _, changes in commits for c in changes if isinstance(c, Put | Remove)}
    copies = {key: change.how not in ("put", "edit") for key, change in final.items() if isinstance(change, Put)}
    # A loss that was accepted at the leader is no reason to destroy a mirror's good copy.
    deletes = [key for key, change in final.items() if isinstance(change, Remove) and change.how == "delete"]
    notes = (
        _deliver_under_note(source, site, copies, deletes) if (copies or deletes) and not is_spread(view.roster) else {}
    )
    for commit, _ in commits:
        site.store.write(paths.commit(commit.header.number), to_file(commit))
    return notes


def _without_settled(site: SiteAccess, notes: Mapping[str, int], have: int) -> dict[str, int]:
    for note in (note for note, needed in notes.items() if needed <= have):
        site.store.delete(note)
    return {note: needed for note, needed in notes.items() if needed > have}


def _copy_records_of(source: Handle, record_files: RecordFiles, commit: Commit, changes: Sequence[Change]) -> None:
    header = commit.header
    if header.roster.since == header.number:
        copy_absent(source.record_files, record_files, (paths.BLOBS, paths.ROSTERS))
    if any(isinstance(change, Move) for change in changes):
        copy_absent(source.record_files, record_files, (paths.MOVED,))
    _copy_files(
        source.record_files,
        record_files,
        (paths.blob(change.names) for change in changes if isinstance(change, Condemn)),
    )
    needed = [header.checkpoint.page] if header.checkpoint and header.checkpoint.page else []
    with ignoring(RecordsDamaged):  # gc has taken it, or the leader lost it; an audit tells which
        while needed:
            pages = [
                (n, p)
                for n, p in zip(needed, source.record_files.pages(needed, None), strict=True)
                if p.number == header.number
            ]
            _copy_files(source.record_files, record_files, (paths.page(name) for name, _ in pages))
            needed = [row.value for _, page in pages if page.level for row in page.rows]
    puts = [change for change in changes if isinstance(change, Put)]
    _copy_files(
        source.record_files,
        record_files,
        (path for put in puts for path in _files_of(source.record_files, record_files, put)),
    )


def _files_of(source: RecordFiles, target: RecordFiles, put: Put) -> Iterator[str]:
    if put.entry.apart:
        yield paths.blob(put.entry.apart.page)
    with ignoring(RecordsDamaged):
        for segment in dict.fromkeys(e.run.segment for e in source.extents(put.entry) if e.segment_blocks > 1):
            if put.how in FRESH or not _exists(target, paths.table(segment)):
                yield paths.table(segment)


def _exists(record_files: RecordFiles, path: str) -> bool:
    try:
        record_files.store.stat(path)
    except NotFound:
        return False
    return True


def _copy_files(source: RecordFiles, target: RecordFiles, names: Iterable[str]) -> None:
    def copy(path: str) -> None:
        data = source.find(path, max(MAX_BLOB_BYTES, 2 * MAX_COMMIT_BYTES))
        if data is not None:
            target.store.write(path, data)

    for _ in parallel_map(copy, names, max(source.width, target.width)):
        pass


def copy_absent(source: RecordFiles, target: RecordFiles, prefixes: Iterable[str]) -> None:
    for prefix in prefixes:
        with large_set(info.key for info in target.store.list(prefix)) as present:
            _copy_files(source, target, (info.key for info in source.store.list(prefix) if not present(info.key)))


def renew_records(source: RecordFiles, target: RecordFiles, entry: Entry) -> None:
    """Overwrite the files that describe an object's blocks, each with the source's verified content."""
    extents = source.extents(entry)
    if entry.apart:
        _copy_files(source, target, [paths.blob(entry.apart.page)])
    for segment, extent in {extent.run.segment: extent for extent in extents}.items():
        target.put_table(segment, source.table(extent))


def _deliver_under_note(
    source: Handle, site: SiteAccess, copies: Mapping[bytes, bool], deletes: Collection[bytes]
) -> dict[str, int]:
    """Bring a mirror's objects to the leader's present state. `copies` says of each whether it may be there already.

    Gives the note, with the commit that the mirror must have before it goes; none if it is to stay.
    """
    view = source.log.view(WARM_SECONDS)
    size = sum(tracked.entry.size for key in copies if (tracked := view.get(key)))
    note = paths.DELIVERY_NOTES + secrets.token_hex(16)
    site.store.write(note, to_file(DeliveryNote(deadline_for(size), tuple(copies), tuple(deletes))))
    outcomes = _deliver_all(source, site, copies, deletes)
    if failure := next((outcome for outcome in outcomes if isinstance(outcome, Error)), None):
        warnings.warn(f"{site.name} lacks an object, because {failure}", StoreWarning, stacklevel=2)
        return {}
    return {note: max(outcome for outcome in outcomes if isinstance(outcome, int))}


def recopy(source: Handle, site: SiteAccess, key: bytes) -> None:
    """Bring one object at a mirror to the leader's present state."""
    notes = _deliver_under_note(source, site, {key: False}, ())
    ship(source, site)
    _without_settled(site, notes, site.handle.record_files.newest_commit() or 0)


def _deliver_all(
    source: Handle, site: SiteAccess, copies: Mapping[bytes, bool], deletes: Collection[bytes]
) -> list[int | Error]:
    def deliver(key: bytes) -> int | Error:
        try:
            return _deliver(source, site, key, copies.get(key, False), key not in copies)
        except (IntegrityError, Contested) as error:
            return error

    # Deletes first: in a folder, a file may stand where a new key needs a folder.
    return [outcome for keys in (deletes, copies) for outcome in parallel_map(deliver, list(keys), _WIDTH)]


def _deliver(source: Handle, site: SiteAccess, key: bytes, may_hold: bool, deleted: bool) -> int:
    """Gives the commit whose state was delivered. It looks again afterwards: a slow copy may replace a newer one."""
    view, tracked = source.log.lookup(key)
    for attempt in range(_TRIES):
        failure = None
        try:
            if tracked:
                copy_object(source, view, site, key, tracked.entry, may_hold)
            elif deleted or attempt:
                site.store.delete(key_text(key))
        except IntegrityError as error:
            failure = error
            if not source.replicas.stands_in:
                # The leader's object may be a newer write than its log knows.
                recover.commit_stored(source, key, source.commit_locally)
        before = tracked
        (view, tracked) = source.log.lookup(key)
        if before == tracked:
            if failure:
                raise failure
            return tracked.number if tracked else 0 if deleted else view.number
    raise Contested(f"{key_text(key)!r} kept changing while it was copied", key_text(key))


def mirrors_lacking(leader: Handle, key: bytes) -> Iterator[str]:
    """The mirrors that can be reached, but to which the leader does not give an object's right bytes."""
    view, tracked = leader.log.lookup(key)
    for site in (site for site in sites_of(leader, view.roster) if site.handle is not leader):
        with ignoring(Unavailable, UsageError):  # it is caught up later
            if tracked and site.handle.record_files.marker() and not has_object(site, view, key, tracked.entry):
                recopy(leader, site, key)
                if not has_object(site, view, key, tracked.entry):
                    yield site.name


def has_object(site: SiteAccess, view: View, key: bytes, entry: Entry) -> bool:
    info = stat(site.handle, key)
    try:
        return info is not None and bytes_match(site.handle, view, entry, info)
    except IntegrityError:
        return False


def copy_object(source: Handle, view: View, site: SiteAccess, key: bytes, entry: Entry, may_hold: bool) -> None:
    """Verified bytes only, from the leader or, where that is damaged, from another mirror."""
    name = key_text(key)
    failures = list[Error]()
    description = description_for(site.store, source.store, name)
    held = may_hold and has_object(site, view, key, entry)
    if held and (not description or description.items() <= description_for(site.store, site.store, name).items()):
        return
    others = (other.handle for other in sites_of(source, view.roster) if other.handle not in (source, site.handle))
    for origin in (source, *others):
        upload = upload_as(site.store, name, entry.size, description)
        try:
            failure = _poured(origin, view, name, entry, upload)
            if failure is None:
                upload.flush()
                upload.complete()
                return
            failures.append(failure)
        finally:
            upload.abort()
    raise failures[0]


def _poured(origin: Handle, view: View, name: str, entry: Entry, upload: Upload) -> Error | None:
    """Gives the origin's failure, and raises the upload's."""
    blocks = blocks_at(origin, view, name, entry)
    while True:
        try:
            block = next(blocks, None)
        except NotFound:
            return Missing(f"{origin.place} lacks {name!r}", name)
        except Error as error:
            return error
        if block is None:
            return None
        upload.write(block[1])


def notes_at(record_files: RecordFiles) -> Iterator[tuple[str, DeliveryNote]]:
    for info in record_files.store.list(paths.DELIVERY_NOTES, _NOTES_AT_MOST):
        with ignoring(RecordsDamaged):
            data = record_files.find(info.key, MAX_BLOB_BYTES)
            if data is not None:
                yield info.key, from_file(data, DeliveryNote, info.key)


def _finish_notes(source: Handle, site: SiteAccess) -> None:
    """A note goes only once its writer can no longer store a copy. Anyone may write one, so none orders a delete."""
    for path, note in list(notes_at(site.handle.record_files)):
        keys = [key for key in (*note.copies, *note.deletes) if not paths.is_reserved(key_text(key))]
        for outcome in _deliver_all(source, site, dict.fromkeys(keys, True), ()):
            if isinstance(outcome, Error):
                raise outcome
        ship(source, site)
        if has_passed(note.deadline):
            site.store.delete(path)
