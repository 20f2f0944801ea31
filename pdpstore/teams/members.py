"""Who may write: adding members and guests, and listing them. Only the roster changes, never a tag."""

import secrets
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from msgspec import structs

from pdpstore.errors import AlreadyExists, IntegrityError, LimitError, NoKey, NotFound, UsageError
from pdpstore.home.keys import PublicIdentity, Secret, fingerprint
from pdpstore.log import member_secrets
from pdpstore.log.member_secrets import Holder
from pdpstore.log.signers import allowance_for, credential_for, new_tag_key, owner_secret
from pdpstore.log.view import View
from pdpstore.records import paths
from pdpstore.records.commit_files import Change
from pdpstore.records.commits import RosterName
from pdpstore.records.roster import MAX_MEMBERS, MAX_TAG_KEYS, Member, Roster
from pdpstore.records.signatures import OWNER
from pdpstore.teams import anonymous
from pdpstore.vault.handle import Handle

MAX_NAME = 64
_RESERVED = ("owner", "nodes", "a member")  # what the log calls other signers


@dataclass(frozen=True)
class Newcomer:
    """Someone to add to the roster."""

    name: str
    identity: PublicIdentity
    guest: bool = False


@dataclass(frozen=True)
class MemberInfo:
    """One member, as `pdpstore member list` shows it."""

    name: str
    role: Literal["owner", "member", "guest"]
    revoked: bool
    fingerprint: str


def add(handle: Handle, newcomers: Sequence[Newcomer]) -> None:
    """Seat them all with one commit. `invitations.invite` then gives what each needs to join."""
    owner = owner_secret(handle.key)
    for newcomer in newcomers:
        _check_newcomer(newcomer)
    amend(handle, lambda roster: _with_newcomers(handle, owner, roster, newcomers))


def members(handle: Handle) -> list[MemberInfo]:
    """The owner first, then everyone who was ever added, in that order."""
    roster = handle.log.view().roster
    people = [(m.name, m.signing_key, m.guest, m.revoked) for m in roster.members]
    if roster.group is not None:
        if not handle.key.is_owner:
            raise NoKey(f"{handle.place} is an anonymous vault: only its owner can list the members")
        holders = member_secrets.holders(handle.record_files, roster, owner_secret(handle.key)).values()
        people += [(h.name, h.identity.signing_key, h.guest, h.revoked) for h in holders]
    return [
        MemberInfo(name, "owner" if seat == OWNER else "guest" if guest else "member", revoked, fingerprint(key))
        for seat, (name, key, guest, revoked) in enumerate(people)
    ]


def seat_named(holders: Mapping[int, Holder], name: str) -> int:
    """The newest seat of that name: a revoked member's name may be given again."""
    seat = max((seat for seat, holder in holders.items() if _folded(holder.name) == _folded(name)), default=None)
    if seat is None and _folded(name) == "owner":
        raise UsageError("the owner is not a member that can be named here; `pdpstore key rotate` replaces its tag key")
    if seat is None:
        raise NotFound(f"no member is called {name!r}: `pdpstore member list` shows the names")
    return seat


def amend(
    handle: Handle, change: Callable[[Roster], Roster], changes: Callable[[View], Sequence[Change]] = lambda _: ()
) -> View:
    """Commit a changed roster. It is made once, however many races for the log busy writers win meanwhile."""
    made: dict[RosterName, Roster] = {}

    def next_roster(view: View) -> Roster:
        name = view.state.head.roster
        if name not in made or _needs_condemned(handle, view, made[name]):
            made[name] = change(view.roster)
        if len(made[name].tag_keys) > MAX_TAG_KEYS:
            raise LimitError(f"a vault has at most {MAX_TAG_KEYS:,} tag keys in total: move the data to a new one")
        return member_secrets.with_retirements(handle.record_files, view.roster, made[name], view.number + 1)

    return handle.amend(next_roster, changes)


def reseated(handle: Handle, owner: Secret, roster: Roster, holders: Mapping[int, Holder]) -> Roster:
    """The roster, with an annex in which these seats hold the secrets that go with it."""
    seats = {}
    for seat, holder in holders.items():
        allowance = None
        if not holder.revoked:
            commitment = anonymous.member_of(holder.identity).commitment
            credential = credential_for(owner, roster.group, commitment) if roster.group else b""
            allowance = allowance_for(owner, roster, seat, holder.guest, credential)
        seats[seat] = member_secrets.make_seat(owner, holder, allowance)
    return structs.replace(roster, annex=member_secrets.with_seats(handle.record_files, roster, seats))


def _needs_condemned(handle: Handle, view: View, roster: Roster) -> bool:
    """Until the roster is committed, its new blobs look like litter to `gc`."""
    condemned = view.state.carried.condemned
    names = [roster.bases[-1].powers, *member_secrets.blob_names(handle.record_files, roster)] if condemned else []
    return any(paths.blob(name) in handle.record_files.condemned(c.names) for c in condemned for name in names)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _check_newcomer(newcomer: Newcomer) -> None:
    name = newcomer.name
    if not (0 < len(name) <= MAX_NAME and name.isprintable() and name == name.strip()):
        raise UsageError(
            f"a name has 1 to {MAX_NAME} printable characters and no space at either end: not {name!r:.80}"
        )
    try:
        anonymous.checked_member(newcomer.identity)
    except IntegrityError:
        raise UsageError(f"the identity given for {name!r} is not valid: ask for `pdpstore identity` again") from None


def _with_newcomers(handle: Handle, owner: Secret, roster: Roster, newcomers: Sequence[Newcomer]) -> Roster:
    holders = member_secrets.holders(handle.record_files, roster, owner)
    if 1 + len(holders) + len(newcomers) > MAX_MEMBERS:
        raise LimitError(f"a vault has at most {MAX_MEMBERS:,} members, counting those revoked")
    if roster.group is not None and any(newcomer.guest for newcomer in newcomers):
        raise UsageError("an anonymous vault has no guests: no one could tell a guest's commit from a member's")
    _refuse_twins([holder for holder in holders.values() if not holder.revoked], newcomers)
    added = {
        seat: Holder(secrets.token_bytes(16), new.name, new.identity, new.guest, roster.serial + 1)
        for seat, new in enumerate(newcomers, len(holders) + 1)
    }
    if roster.group is None:
        numbered = enumerate(newcomers, len(roster.tag_keys))
        listed = (Member(new.name, new.identity.signing_key, tag_key, new.guest) for tag_key, new in numbered)
        keys = (new_tag_key(owner) for _ in newcomers)
        roster = structs.replace(roster, members=(*roster.members, *listed), tag_keys=(*roster.tag_keys, *keys))
    return reseated(handle, owner, roster, added)


def _refuse_twins(present: Sequence[Holder], newcomers: Sequence[Newcomer]) -> None:
    def marks(identity: PublicIdentity) -> set[bytes]:
        return {identity.signing_key, anonymous.member_of(identity).trace}

    names = {*_RESERVED, *(_folded(holder.name) for holder in present)}
    known = {mark: holder.name for holder in present for mark in marks(holder.identity)}
    for new in newcomers:
        for mark in marks(new.identity) & known.keys():
            raise AlreadyExists(
                f"that identity is already the member {known[mark]!r}: `pdpstore member invite` repeats its invitation"
            )
        if _folded(new.name) in names:
            raise AlreadyExists(f"the name {new.name!r} is taken: choose another, or revoke that member first")
        names.add(_folded(new.name))
        known.update(dict.fromkeys(marks(new.identity), new.name))
