"""Building and signing the next commit, with its checkpoint when one is due."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import structs

from pdpstore.errors import LimitError, RecordsDamaged
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.signers import Signer
from pdpstore.log.view import View, changes_of, entries_set_by
from pdpstore.records import mountain_range, paths, signatures, trust
from pdpstore.records.codec import NO_HASH, encode, from_file, to_file
from pdpstore.records.commit_files import MAX_COMMIT_BYTES, Body, Change, Commit, body_hash, made_public
from pdpstore.records.commits import MAX_CLAIMS, Checkpoint, Header, RosterName, public_hash
from pdpstore.records.merkle_tree import EMPTY
from pdpstore.records.roster import MAX_ROSTER_BYTES, Roster, SignedRoster

# A newcomer reads every commit since the checkpoint, and an auditor receives them.
CHECKPOINT_COMMITS = 32
CHECKPOINT_CHANGES = 256
# A fleet's shared commits would otherwise rewrite about one catalogue page for each put.
CHECKPOINT_SHARED_CHANGES = 4096
_TOO_MUCH = "too many changes are under way at once: run `pdpstore sync`, then try again"


@dataclass(frozen=True)
class Draft:
    """A signed commit that has not been stored yet."""

    commit: Commit
    file: bytes
    changes: Sequence[Change]
    view: View
    """The vault once the commit is stored."""
    pages: dict[bytes, bytes]
    roster: SignedRoster | None

    def store_dependencies(self, record_files: RecordFiles) -> None:
        record_files.put_pages(self.pages)
        if self.roster is not None:
            record_files.store.write(paths.roster(self.commit.header.roster), to_file(self.roster))


def draft_commit(
    view: View,
    changes: Sequence[Change],
    signer: Signer,
    checkpoint: bool,
    roster: Roster | None,
    decided: float = 0,
    in_fleet: bool = False,
) -> Draft:
    state = view.state
    number = view.number + 1
    now = int(decided or time.time())
    public = made_public(changes)
    body = encode(Body(tuple(changes)))
    carried = state.carried.after(public)
    if len(carried.claims) > MAX_CLAIMS:
        raise LimitError(_TOO_MUCH)
    signed = None
    roster_name = state.head.roster
    if roster is not None:
        roster = structs.replace(roster, serial=state.roster.serial + 1, since=number, peaks=state.peaks)
        signed, roster_name = sign_roster(state.owner, roster, signer)
    # At fixed numbers, so that a newcomer can tell from a listing which commits to fetch.
    on_schedule = number % CHECKPOINT_COMMITS == 0 or len(view.tail) + 1 >= CHECKPOINT_COMMITS
    most = CHECKPOINT_SHARED_CHANGES if in_fleet else CHECKPOINT_CHANGES
    due = on_schedule or state.tail_changes + len(changes) >= most
    new_root = None
    pages = dict[bytes, bytes]()
    if signer.may_checkpoint and (checkpoint or due or signed):
        top, pages = view.catalogue.updated({**view.recent, **entries_set_by(changes, number, now, signer.id)}, number)
        new_root = carried.checkpoint(top.summary, top.value) if top else carried.checkpoint(EMPTY, None)
    base = number if new_root else state.head.base
    header = Header(
        number,
        state.pin.hash,
        mountain_range.root(state.peaks),
        now,
        roster_name,
        base,
        new_root,
        public_hash(public),
        body_hash(body),
    )
    commit = Commit(header, signer.sign_commit(state.owner, header), state.peaks, body)
    # Advancing checks the commit as everyone else will, before it can spoil the log.
    return Draft(commit, _readable(commit), changes, view.advanced(commit, changes, signed), pages, signed)


def _readable(commit: Commit) -> bytes:
    """Limits are checked only in decoding, and a commit that nobody can read would end the log."""
    file = to_file(commit)
    if len(file) > MAX_COMMIT_BYTES:
        raise LimitError(_TOO_MUCH)
    try:
        changes_of(from_file(file, Commit, "the commit"))
    except RecordsDamaged as error:
        raise LimitError(f"the change does not fit the log's format, so it was not committed: {error}") from None
    return file


def first_commit(owner: bytes, roster: RosterName, signer: Signer) -> Commit:
    body = encode(Body(()))
    empty = Checkpoint(EMPTY, None)
    header = Header(
        0, NO_HASH, mountain_range.root(()), int(time.time()), roster, 0, empty, public_hash(()), body_hash(body)
    )
    return Commit(header, signer.sign_commit(owner, header), (), body)


def sign_roster(owner: bytes, roster: Roster, signer: Signer) -> tuple[SignedRoster, RosterName]:
    raw = encode(roster)
    if len(raw) > MAX_ROSTER_BYTES:
        raise LimitError(f"a roster has at most {MAX_ROSTER_BYTES:,} bytes")
    signed = SignedRoster(raw, signer.sign_bytes(signatures.message(b"roster", signatures.vault_id(owner), raw)))
    return signed, RosterName(roster.serial, roster.since, trust.roster_hash(signed))
