"""Taking keys out of use: a revoked member's, the owner's own, or all of them with the basis.

One commit of the roster shuts the revoked member out. All that is left to do after it can be read from the log.
"""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from msgspec import structs

from pdpstore.errors import RecordsDamaged, StatusError, StoreWarning, UsageError, ignoring
from pdpstore.home.keys import Secret
from pdpstore.log import member_secrets
from pdpstore.log.member_secrets import Holder
from pdpstore.log.proposals import Proposal
from pdpstore.log.signers import new_basis, new_tag_key, owner_secret, owner_signer, tag_key_at
from pdpstore.log.view import View
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import Claim, Release
from pdpstore.records.roster import Roster, TagKey
from pdpstore.records.signatures import OWNER
from pdpstore.teams import anonymous, retag, retag_from_data
from pdpstore.teams.members import amend, reseated, seat_named
from pdpstore.teams.retag import Progress, Work
from pdpstore.teams.retag_delegation import Nodes, delegated
from pdpstore.vault import recover
from pdpstore.vault.handle import Handle


@dataclass
class Revoked(Work):
    """The result of a revocation or a key rotation."""

    head: str = ""
    """To pass on to auditors: from an older pin, the revoked member and the host together could show them a fork."""
    delegated: bool = False
    """The tags have yet to be moved, by nodes."""


def revoke(
    handle: Handle, name: str, reread: bool = False, nodes: Nodes | None = None, progress: Progress | None = None
) -> Revoked:
    """Called again for the same member, it goes on where it was cut short."""
    owner = owner_secret(handle.key)
    roster = handle.log.view().roster
    holders = member_secrets.holders(handle.record_files, roster, owner)
    seat = seat_named(holders, name)
    knows_basis = holders[seat].last_basis in (None, roster.basis)
    _check_options(reread, nodes)
    if not holders[seat].revoked or (reread and knows_basis) or (nodes and retag.unmoved(handle.log.view().state)):
        _retire(handle, seat, reread and knows_basis, nodes)
    if knows_basis and not reread and not holders[seat].guest:
        message = (
            f"{name} still knows the vault's basis secret α, and with the host could forge proofs: "
            "revoke again with --reread to replace it, which reads all data"
        )
        warnings.warn(message, StoreWarning, stacklevel=2)
    return _finish(handle, reread, nodes, progress)


def rotate(
    handle: Handle, reread: bool = False, nodes: Nodes | None = None, progress: Progress | None = None
) -> Revoked:
    """Replace the owner's tag key, which in an anonymous vault is everybody's."""
    _check_options(reread, nodes)
    _retire(handle, OWNER, reread, nodes)
    return _finish(handle, reread, nodes, progress)


def resume(
    handle: Handle, again: bool = False, progress: Progress | None = None, ca_file: str | None = None
) -> Revoked:
    """Finish what was cut short or delegated: the owner by itself, anyone else through the nodes.

    `again` also rewrites the tags that have moved, for when their files are lost.
    """
    if handle.key.is_owner or again:
        return _finish(handle, True, None, progress, again)
    from pdpstore.teams.retag_coordinator import move_delegated

    result = Revoked()
    move_delegated(handle, result, progress, ca_file)
    result.head = str(handle.log.view().state.pin)
    return result


def _check_options(reread: bool, nodes: Nodes | None) -> None:
    if reread and nodes:
        raise UsageError(
            "tagging again from the data needs the owner's secrets, so it cannot be left to nodes: choose one"
        )


def _retire(handle: Handle, seat: int, with_basis: bool, nodes: Nodes | None) -> None:
    owner = owner_secret(handle.key)
    _log_last_writes(handle)

    def change(roster: Roster) -> Roster:
        holders = member_secrets.holders(handle.record_files, roster, owner)
        later = roster
        touched = dict[int, Holder]()
        if seat == OWNER or not holders[seat].revoked:
            later, touched = _without(owner, roster, holders, seat)
        if with_basis:
            later = _rekeyed(handle, owner, later)
            touched = holders | touched
        later = reseated(handle, owner, later, touched)
        return delegated(handle, later, nodes) if nodes else later

    amend(handle, change, lambda view: [] if seat == OWNER else _claims_ended(handle, view, seat))


def _claims_ended(handle: Handle, view: View, seat: int) -> list[Change]:
    """Release a member's open claims. Where writers are anonymous, every claim may be the member's."""
    own: set[Claim] = set()
    unattributed = set(view.state.carried.claims.values())
    with ignoring(RecordsDamaged):  # a claim whose signer cannot be found is released too
        for commit, changes in handle.log.backwards(view) if unattributed and not view.roster.group else ():
            made = unattributed.intersection(change for change in changes if isinstance(change, Claim))
            unattributed -= made
            if commit.signature.signer == seat:
                own |= made
            if not unattributed:
                break
    return [Release(claim.key, claim.id) for claim in own | unattributed]


def _log_last_writes(handle: Handle) -> None:
    """Nothing that goes wrong here, such as a mirror that is down, may keep the revoked member in."""
    try:
        errors = recover.sync(handle).errors
    except StatusError as error:
        errors = [error]
    if errors:
        message = f"continuing, though the revoked member's last writes may not all be logged: {errors[0]}"
        warnings.warn(message, StoreWarning, stacklevel=2)


def _without(
    owner: Secret, roster: Roster, holders: Mapping[int, Holder], seat: int
) -> tuple[Roster, dict[int, Holder]]:
    """The roster in which a seat's tag key has an heir, and the seats whose secrets change with that."""
    touched = dict(holders) if roster.group else {}
    keys = list(roster.tag_keys)
    old = tag_key_at(roster, seat)
    keys[old] = structs.replace(keys[old], in_use=False, heir=len(keys))
    keys.append(structs.replace(new_tag_key(owner), in_use=False))
    roster = structs.replace(roster, tag_keys=tuple(keys))
    if seat != OWNER:
        touched[seat] = structs.replace(holders[seat], last_basis=roster.basis)
    if seat == OWNER or roster.group:
        return _with_fresh_keys(owner, roster, [OWNER]), touched
    members = list(roster.members)
    members[seat] = structs.replace(members[seat], revoked=True)
    return structs.replace(roster, members=tuple(members)), touched


def _rekeyed(handle: Handle, owner: Secret, roster: Roster) -> Roster:
    roster = structs.replace(roster, bases=(*roster.bases, new_basis(owner, roster.block_size, handle.record_files)))
    return _with_fresh_keys(owner, roster, [seat for seat, member in enumerate(roster.members) if not member.revoked])


def _with_fresh_keys(owner: Secret, roster: Roster, seats: Collection[int]) -> Roster:
    """In an anonymous vault the owner's seat stands for all, and its fresh key begins an epoch."""
    keys: list[TagKey] = list(roster.tag_keys)
    members = list(roster.members)
    for seat in seats:
        keys[members[seat].tag_key] = structs.replace(keys[members[seat].tag_key], in_use=False)
        members[seat] = structs.replace(members[seat], tag_key=len(keys))
        keys.append(new_tag_key(owner))
    epoch = anonymous.new_epoch(owner, members[OWNER].tag_key) if roster.group else None
    return structs.replace(roster, tag_keys=tuple(keys), members=tuple(members), group=epoch)


def _finish(
    handle: Handle, reread: bool, nodes: Nodes | None, progress: Progress | None, again: bool = False
) -> Revoked:
    result = Revoked()
    signer = owner_signer(handle.key)
    if reread:
        retag_from_data.reread(handle, result, progress)
    state = handle.log.view().state
    tag_keys = {*retag.unmoved(state), *(state.carried.moved if again else ())}
    result.delegated = bool(nodes and tag_keys)
    if tag_keys and not nodes:
        retag.move(handle, tag_keys, result, progress)
    result.head = str(handle.commit(Proposal(lambda _: (), checkpoint=True, signer=signer)).state.pin)
    return result
