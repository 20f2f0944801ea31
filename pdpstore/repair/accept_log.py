"""Going on from a log that was rolled back, ends in invalid commits, or has holes. Only the owner may."""

import heapq
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

from pdpstore.adopt.result import Adopted
from pdpstore.audit import saved_findings
from pdpstore.errors import AlreadyExists, IntegrityError, NotMounted, RecordsDamaged, ignoring
from pdpstore.log.proposals import Proposal
from pdpstore.log.reader import LogReader
from pdpstore.log.record_files import LOST, Marker, RecordFiles
from pdpstore.log.signers import owner_secret, owner_signer
from pdpstore.log.view import View
from pdpstore.records import paths, trust
from pdpstore.records.codec import to_file
from pdpstore.records.commit_files import MAX_COMMIT_BYTES, Commit
from pdpstore.records.commits import Note, Pin
from pdpstore.records.pins import NoPins
from pdpstore.store import RECORDS, Store
from pdpstore.vault.compare_listing import large_set
from pdpstore.vault.handle import Handle

REFUSED = RECORDS + "refused/"
MAX_REFUSED = 2048
MAX_HOLES = 100_000


START_AFRESH = (
    "restore .pdpstore/ from a copy, or start afresh: move .pdpstore/ away, "
    "then run `pdpstore forget`, `pdpstore init` and `pdpstore adopt`"
)


class _RecordsUpTo(RecordFiles):
    """The log as it would be without its last commits."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.end = 0
        self._commit = lru_cache(maxsize=64)(super().commit)

    def newest_commit(self) -> int:
        return self.end

    def newest_commits(self, count: int) -> dict[int, int]:
        return {self.end: MAX_COMMIT_BYTES}

    def commit(self, number: int) -> Commit:
        return self._commit(number)


@dataclass
class _HeldPins(NoPins):
    held: Sequence[Pin]

    def pins(self, vault: bytes) -> Sequence[Pin]:
        return self.held


def restore_head(handle: Handle, tally: Adopted, dry_run: bool) -> bool:
    """Make the newest valid commit the head again. Says whether the log needed it."""
    try:
        handle.log.view()
    except NotMounted:
        raise  # starting afresh would give up a vault that is only out of reach
    except IntegrityError as error:
        cause = error.cause
    else:
        return False
    owner_secret(handle.key)
    with ignoring(RecordsDamaged):
        handle.record_files.marker()  # refuses a newer format, whose commits would only seem invalid
    pins = handle.home.pins(handle.vault) if handle.home else []
    listed = (paths.commit_number(info.key) for info in handle.record_files.store.list(paths.LOG))
    numbers = heapq.nlargest(MAX_REFUSED + 1, (number for number in listed if number is not None))
    view, descends = _last_sound(handle, numbers, pins, cause)
    refused = [number for number in numbers if number > view.number]
    notes = [_refusal_note(refused, cause)] if refused else []
    if not descends:
        seen = max(pins, key=lambda pin: pin.number)
        notes.append(f"a rollback was accepted: the log goes on from commit {view.number}, though {seen} had been seen")
        tally.warnings += _rollback_warnings(handle, view, seen)
    if not notes:
        return False  # another process restored it meanwhile
    tally.notes += [f"Would log: {note}" if dry_run else f"Logged: {note}" for note in notes]
    tally.accepted += 1
    if not dry_run:
        _go_on_from(handle, refused, notes, descends)
    return True


def _last_sound(handle: Handle, numbers: Sequence[int], pins: Sequence[Pin], cause: str) -> tuple[View, bool]:
    """The head to go on from, and whether it descends from the pins."""
    record_files = _RecordsUpTo(handle.record_files.store)

    def load(number: int, held: Sequence[Pin]) -> View | None:
        record_files.end = number
        with ignoring(IntegrityError):
            return LogReader(record_files, handle.key.owner, _HeldPins(held)).view()
        return None

    valid = (view for number in numbers if (view := load(number, ())))
    newest = next(valid, None)
    if newest is None:
        raise RecordsDamaged(f"{cause}, and no valid commit is near the log's end to go on from: {START_AFRESH}")
    if load(newest.number, pins):
        return newest, True
    # Under an older roster than this home knows, the newest commits may be a revoked member's fork of a sound log.
    if any(newest.roster.serial <= pin.roster.serial and newest.state.head.roster != pin.roster for pin in pins):
        floor = max(pin.number for pin in pins)
        for number in numbers:
            if floor <= number < newest.number and (pinned := load(number, pins)):
                return pinned, True
    return newest, False


def _refusal_note(refused: Sequence[int], cause: str) -> str:
    which = f"commit {refused[0]} was" if len(refused) == 1 else f"commits {refused[-1]} to {refused[0]} were"
    return f"{which} refused and moved to {REFUSED}, because {cause[:500].encode(errors='replace').decode()}"


def _rollback_warnings(handle: Handle, view: View, seen: Pin) -> list[str]:
    warnings = [
        "every other home and auditor that saw the newer log will report a rollback: run `pdpstore forget` in each "
        "home, and give out new grants and exported keys, PDPSTORE_KEY among them"
    ]
    if view.state.head.roster == seen.roster or view.roster.serial > seen.roster.serial:
        return warnings
    writers = [member.name for member in view.roster.members[1:] if not member.revoked]
    with ignoring(IntegrityError):
        lost = trust.open_roster(handle.key.owner, handle.record_files.roster(seen.roster), seen.roster)
        if again := [member.name for member in lost.members if member.revoked and member.name in writers]:
            warnings.insert(0, f"THE ROLLBACK UNDID THE REVOCATION OF {', '.join(again)}: revoke again now")
    who = f" ({', '.join(writers)})" if writers else ""
    return [
        "THE ROLLBACK UNDID CHANGES TO THE ROSTER. Members revoked since then can write again, withdrawn grants hold "
        f"again, and members added since are gone: check `pdpstore member list`{who}, and revoke again now",
        *warnings,
    ]


def _go_on_from(handle: Handle, refused: Sequence[int], notes: Sequence[str], descends: bool) -> None:
    """The pin moves last, so that a crash on the way leaves the rollback still to be accepted."""
    store = handle.record_files.store
    for number in refused:
        _move(store, paths.commit(number), f"{REFUSED}{number}-{secrets.token_hex(4)}")
    unpinned = handle.fresh() if descends else handle.unpinned()
    # The note forks the log, so the host cannot bring the abandoned commits back later.
    view = log_notes(unpinned, notes)
    if handle.home and not descends:
        saved_findings.drop_walks(handle.home, handle.vault)
        handle.home.reset_pin(handle.vault, view.state.pin)


def _move(store: Store, source: str, target: str) -> None:
    info = store.stat(source)
    upload = store.upload(target, info.size)
    try:
        upload.copy(info, 0, info.size)
        upload.complete()
    finally:
        upload.abort()
    store.delete(source)


def log_notes(handle: Handle, notes: Sequence[str]) -> View:
    handle.log.view()
    return handle.commit(Proposal(lambda _: [Note(note) for note in notes], signer=owner_signer(handle.key)))


def restore_history(handle: Handle, tally: Adopted, dry_run: bool) -> None:
    """Write the vault's marker again, and give up old commits that are lost. The head needs neither."""
    view = handle.log.view()
    store = handle.record_files.store
    marker = None
    with ignoring(RecordsDamaged):
        marker = handle.record_files.marker()
    with large_set(info.key for info in store.list(paths.LOG) if info.size) as present:
        holes = list(islice((n for n in range(view.base.header.number) if not present(paths.commit(n))), MAX_HOLES))
    holes = [number for number in holes if not handle.record_files.commit_file(number)]
    notes = [] if marker == Marker(handle.key.owner) else ["the vault's marker was lost, and was written again"]
    if holes:
        notes.append(f"{len(holes):,} of commits {holes[0]} to {holes[-1]} are lost, and the history before them too")
        tally.warnings.append(
            f"a home or a grant whose pin is older than commit {holes[-1] + 1} may no longer verify this log: "
            "run `pdpstore forget` there, or give out a new grant"
        )
    if not notes:
        return
    owner_secret(handle.key)
    tally.notes += [f"Would log: {note}" if dry_run else f"Logged: {note}" for note in notes]
    tally.accepted += 1
    if not dry_run:
        log_notes(handle, notes)
        store.write(paths.MARKER, to_file(Marker(handle.key.owner)))
        for number in holes:
            is_empty = handle.record_files.commit_file(number) == b""
            with ignoring(AlreadyExists):
                store.write(paths.commit(number), LOST, if_absent=not (is_empty or view.roster.single_writer))
