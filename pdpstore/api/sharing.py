"""A vault's methods for sharing it: keys, members who may write, and grants to auditors."""

import os
import tempfile
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from pdpstore.api.base import Advance, VaultBase
from pdpstore.errors import NoKey, StoreWarning, UsageError
from pdpstore.home.home import Home
from pdpstore.home.keys import PublicIdentity, fingerprint
from pdpstore.home.private_files import write_private
from pdpstore.remote import granting, remembered
from pdpstore.remote.client import read_grant
from pdpstore.remote.withdrawals import stands_under
from pdpstore.teams import invitations, members, retag, revoke, trace
from pdpstore.teams.members import MemberInfo
from pdpstore.teams.retag_delegation import Nodes, parse_nodes
from pdpstore.teams.revoke import Revoked
from pdpstore.teams.trace import Trace
from pdpstore.util.http_client import checked_url
from pdpstore.util.text import read_text
from pdpstore.vault import key_export

GRANT_SECONDS = 90 * 86_400


class Withdrawn(NamedTuple):
    """The vault after a withdrawal of grants."""

    head: str
    open_to_anyone: bool


class IssuedGrant(NamedTuple):
    """One line of `pdpstore grant --list`."""

    auditor: str
    """The identity's fingerprint, or "anyone"."""
    state: str
    """Active, expired or withdrawn."""
    expires: int | None
    prover: str


def _auditor_name(signing_key: bytes | None) -> str:
    return fingerprint(signing_key) if signing_key and any(signing_key) else "anyone"


class SharingMethods(VaultBase):
    """The methods of `Vault` that give others access to it."""

    @property
    def key_folder(self) -> Path:
        """Where the home keeps this vault's key."""
        return self._home.folder_of(self._handle.vault)

    @property
    def _home(self) -> Home:
        return self._handle.home or Home()

    def export_key(self, *, public: bool = False, out: str | os.PathLike[str] | None = None) -> str:
        """The key, with the vault's place and head, for `import_key` or PDPSTORE_KEY. It keeps its passphrase.

        A `public` key can only read and audit. With `out`, the key is also saved in a file that only you can read.
        """
        key = key_export.exported(self._handle)
        if key.secret is None and not public:
            raise NoKey("this home has only the vault's public key", advice="export that with --public")
        key = key.public() if public else key
        if out:
            key_export.export_to(Path(out), self._handle, key)
        return key.to_text()

    def unlock_key(self) -> None:
        """Ask for the key's passphrase now, and not at the first write."""
        self._handle.key.unlocked()

    def protect_key(self, passphrase: str | None) -> Path:
        """Put the key file under a new passphrase, or under none. Returns the file."""
        self._home.protect_key(self._handle.vault, passphrase)
        return self.key_folder / "key"

    def grant(
        self,
        identity: str | None,
        *,
        expires: float = GRANT_SECONDS,
        prover: str | None = None,
        name: str | None = None,
    ) -> str:
        """Let an identity audit through an endpoint for `expires` seconds, and return the grant's text.

        The auditor learns keys, sizes and times, but no content. With None, anyone who has the grant may audit.
        """
        url = (self.prover or "") if prover is None else checked_url(prover)
        grant = granting.issue(self._handle, _signing_key(identity), expires, name, url)
        try:
            remembered.note_grant(self._home, self._handle.vault, grant)
        except UsageError as error:
            warnings.warn(f"`pdpstore grant --list` will not show this grant: {error}", StoreWarning, stacklevel=2)
        return grant.to_text()

    def grants(self) -> Sequence[IssuedGrant]:
        """The grants that this home issued, oldest first; then withdrawals of grants that it does not know."""
        roster = self._handle.log.view().roster
        issued = remembered.issued(self._home, self._handle.vault)
        found = []
        for grant in issued:
            terms = grant.terms
            state = (
                "withdrawn"
                if not stands_under(grant, roster)
                else "expired"
                if terms.expires < time.time()
                else "active"
            )
            found.append(IssuedGrant(_auditor_name(terms.auditor), state, terms.expires, terms.prover))
        unknown = {_auditor_name(auditor) for auditor, _ in roster.withdrawn} - {one.auditor for one in found}
        return [*found, *(IssuedGrant(auditor, "withdrawn", None, "") for auditor in sorted(unknown))]

    @property
    def prover(self) -> str | None:
        """The endpoint that this home's `audit` and `watch` commands use for the vault, and that new grants name."""
        return remembered.prover_of(self._home, self._handle.vault, self.place)

    def set_prover(self, url: str | None) -> None:
        """Record the vault's endpoint in this home. None forgets it."""
        remembered.set_prover(self._home, self._handle.vault, url)

    def withdraw_grants(self, identity: str | None) -> Withdrawn:
        """Void all grants made so far to an identity; with None, those made to anyone."""
        view = granting.withdraw(self._handle, _signing_key(identity))
        return Withdrawn(str(view.state.pin), view.roster.open_to_auditors)

    def add_member(self, identity: str, name: str, *, guest: bool = False) -> str:
        """As the owner, let an identity write. Returns the invitation, for `pdpstore.join` in that identity's home."""
        members.add(self._handle, [members.Newcomer(name, PublicIdentity.parse(identity), guest)])
        return self.invite(name)

    def member_key(self, name: str, *, guest: bool = False, out: str | os.PathLike[str] | None = None) -> str:
        """As the owner, add a member and return its key, for a deployed application's PDPSTORE_KEY."""
        handle = self._handle
        if out:
            key_export.refuse_destination(Path(out), handle, None)
        with tempfile.TemporaryDirectory() as folder:
            home = Home(folder)
            invitation = self.add_member(str(home.identity().identity()), name, guest=guest)
            key = invitations.join(home, invitation, "the invitation", handle.connection, handle.place)[0]
        text = structs.replace(key, pin=handle.log.view().state.pin).to_text()
        if out:
            write_private(Path(out), text)
        return text

    def invite(self, name: str) -> str:
        """Make a member's invitation again."""
        return invitations.invite(self._handle, name)[0]

    def members(self) -> Sequence[MemberInfo]:
        """Who may write, and who no longer may."""
        return members.members(self._handle)

    def unfinished_revocations(self) -> int:
        """How many retired keys still have tags to move. `resume_revocation` moves them."""
        return len(retag.unmoved(self._handle.log.view().state))

    def revoke(
        self,
        name: str,
        *,
        reread: bool = False,
        nodes: Mapping[str, str] | None = None,
        threshold: int | None = None,
        progress: Advance | None = None,
    ) -> Revoked:
        """Shut a member out and move its tags, or leave that to `threshold` of the `nodes` (identities by URL)."""
        return revoke.revoke(self._handle, name, reread, Nodes.of(nodes, threshold), progress)

    def rotate_key(
        self,
        *,
        reread: bool = False,
        nodes: Mapping[str, str] | None = None,
        threshold: int | None = None,
        progress: Advance | None = None,
    ) -> Revoked:
        """Replace the owner's tag key, in the same way."""
        return revoke.rotate(self._handle, reread, Nodes.of(nodes, threshold), progress)

    def resume_revocation(
        self, *, again: bool = False, ca_file: str | None = None, progress: Advance | None = None
    ) -> Revoked:
        """Finish a revocation that was interrupted or delegated. `again` also rewrites the tags that have moved."""
        return revoke.resume(self._handle, again, progress, ca_file)

    def trace(self, key: str, *, proof: str | None = None, source: str = "the proof") -> Trace:
        """Who wrote which bytes. Given an earlier trace's `.proof`, check that instead, which needs no secret."""
        if proof is None:
            return trace.trace(self._handle, key)
        return trace.check(self._handle, key, proof, source)


def _signing_key(identity: str | None) -> bytes | None:
    return None if identity is None else PublicIdentity.parse(identity).signing_key


class GrantInfo(NamedTuple):
    """The terms of a grant."""

    vault: str
    head: str
    expires: int
    to_anyone: bool


def grant_info(grant: str | Path) -> GrantInfo:
    """Verify a grant, given as its text or as the `Path` of its file, and return its terms."""
    terms = read_grant(grant).terms
    return GrantInfo(terms.name, str(terms.head), terms.expires, terms.auditor is None)


def read_nodes(path: str | os.PathLike[str]) -> Mapping[str, str]:
    """Read a file with the URL and identity of one re-tagging node on each line."""
    return parse_nodes(read_text(path), os.fspath(path))
