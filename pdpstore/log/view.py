"""A vault as of one verified commit."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from pdpstore.errors import RecordsDamaged
from pdpstore.log.record_files import RecordFiles
from pdpstore.records import trust
from pdpstore.records.catalogue import Catalogue, Tracked
from pdpstore.records.codec import decode
from pdpstore.records.commit_files import Body, Change, Commit, Put, body_hash, made_public
from pdpstore.records.commits import PublicCommit, Remove
from pdpstore.records.roster import Roster, SignedRoster
from pdpstore.records.trust import State


@dataclass(frozen=True)
class View:
    """The roster and the objects of a vault at one verified commit."""

    record_files: RecordFiles
    state: State
    signed_roster: SignedRoster
    base: Commit
    """The newest checkpoint."""
    tail: tuple[PublicCommit, ...]
    recent: Mapping[bytes, Tracked | None]

    @classmethod
    def at_checkpoint(cls, record_files: RecordFiles, owner: bytes, commit: Commit) -> "View":
        signed = record_files.roster(commit.header.roster)
        return cls(
            record_files,
            trust.begin(owner, commit.header, commit.signature, commit.peaks, signed),
            signed,
            commit,
            (),
            {},
        )

    def advanced(self, commit: Commit, changes: Sequence[Change], roster: SignedRoster | None = None) -> "View":
        header = commit.header
        if roster is None and header.roster != self.state.head.roster:
            roster = self.record_files.roster(header.roster)
        public = PublicCommit(header, commit.signature, made_public(changes))
        state = trust.advance(self.state, public, roster)
        if commit.peaks != self.state.peaks:
            raise RecordsDamaged(f"commit {header.number} does not match its own history")
        if header.checkpoint is not None:
            return View(self.record_files, state, roster or self.signed_roster, commit, (), {})
        recent = {**self.recent, **entries_set_by(changes, header.number, header.time, commit.signature.signer)}
        return View(self.record_files, state, self.signed_roster, self.base, (*self.tail, public), recent)

    @property
    def number(self) -> int:
        return self.state.head.number

    @property
    def roster(self) -> Roster:
        return self.state.roster

    @property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.state.checkpoint.page, self.record_files.pages)

    def get(self, key: bytes) -> Tracked | None:
        if key in self.recent:
            return self.recent[key]
        row = self.catalogue.seek(key)[1]
        return row.tracked() if row else None

    def items(self, start: bytes = b"", end: bytes | None = None) -> Iterator[tuple[bytes, Tracked]]:
        """The objects from key `start` up to `end`, in key order and flat memory."""
        older = ((row.key, row.tracked()) for row in self.catalogue.rows(start, end) if row.key not in self.recent)
        newer = [(k, t) for k, t in self.recent.items() if t and k >= start and (end is None or k < end)]
        return heapq.merge(older, sorted(newer, key=_key), key=_key)

    def totals(self) -> tuple[int, int, int]:
        """Objects, blocks and bytes."""
        root = self.state.checkpoint.catalogue
        gone = [row.summary for key in self.recent if (row := self.catalogue.seek(key)[1])]
        come = [listing.shape for listing in self.state.recent.values() if listing]
        return (
            root.leaves - len(gone) + len(come),
            root.blocks - sum(s.blocks for s in gone) + sum(s.blocks for s in come),
            root.size - sum(s.size for s in gone) + sum(s.size for s in come),
        )


def _key(item: tuple[bytes, Tracked]) -> bytes:
    return item[0]


def changes_of(commit: Commit) -> tuple[Change, ...]:
    if body_hash(commit.body) != commit.header.body:
        raise RecordsDamaged(f"commit {commit.header.number} does not hold the changes that were signed")
    return decode(commit.body, Body, f"commit {commit.header.number}").changes


def entries_set_by(changes: Sequence[Change], number: int, time: int, signer: int) -> dict[bytes, Tracked | None]:
    entries: dict[bytes, Tracked | None] = {}
    for change in changes:
        if isinstance(change, Put):
            writer = change.rolled_forward.signature.signer if change.rolled_forward else signer
            entries[change.key] = Tracked(change.entry, number, time, writer)
        elif isinstance(change, Remove):
            entries[change.key] = None
    return entries
