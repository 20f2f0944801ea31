"""Who made a commit. The hash chain covers headers only, so each signature is verified before it is believed."""

from typing import NamedTuple

from pdpstore.errors import RecordsDamaged
from pdpstore.log.view import changes_of
from pdpstore.records import trust
from pdpstore.records.commit_files import Change, Commit, Put, made_public
from pdpstore.records.commits import PublicCommit, RosterName
from pdpstore.records.roster import Roster
from pdpstore.records.signatures import GROUP, NODES, Signature
from pdpstore.util.threads import LruCache
from pdpstore.vault.handle import Handle


class Signed(NamedTuple):
    """A signature that has been verified under its roster."""

    roster: Roster
    message: bytes
    signature: Signature

    @property
    def name(self) -> str:
        signer = self.signature.signer
        return "a member" if signer == GROUP else "nodes" if signer == NODES else self.roster.members[signer].name


class Authors:
    """For commits whose headers the ledger has authenticated."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self._rosters: LruCache[RosterName, Roster] = LruCache(8)
        self._commits: LruCache[tuple[int, Signature], Signed] = LruCache(8)

    def name(self, commit: Commit, change: Change | None = None) -> str:
        return self.signed(commit, change).name

    def signed(self, commit: Commit, change: Change | None = None) -> Signed:
        """A write that was rolled forward is its writer's, if the writer's record is of those very blocks."""
        committed = self._commits.get((commit.header.number, commit.signature), lambda: self._verified(commit))
        if not isinstance(change, Put) or (record := change.rolled_forward) is None:
            return committed
        if (record.entry.extents, record.entry.apart) != (change.entry.extents, change.entry.apart):
            return committed
        message = trust.intent_message(self._handle.vault, record.intent(change.key))
        try:
            trust.check_writer(committed.roster, message, record.signature, "a record")
        except RecordsDamaged:
            return committed
        return Signed(committed.roster, message, record.signature)

    def _verified(self, commit: Commit) -> Signed:
        header = commit.header
        owner = self._handle.key.owner
        record_files = self._handle.record_files
        roster = self._rosters.get(
            header.roster, lambda: trust.open_roster(owner, record_files.roster(header.roster), header.roster)
        )
        message = trust.commit_message(owner, header)
        what = f"commit {header.number}"
        if commit.signature.signer == NODES:
            trust.check_quorum(roster, PublicCommit(header, commit.signature, made_public(changes_of(commit))), what)
        else:
            trust.check_writer(roster, message, commit.signature, what)
        return Signed(roster, message, commit.signature)
