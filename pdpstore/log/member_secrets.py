"""The roster's annex: a seat for each member, in pages, so that a newcomer rewrites only the last."""

import secrets
from collections.abc import Mapping
from typing import Annotated

from msgspec import Meta, structs

from pdpstore.errors import NoKey
from pdpstore.home import sealed_boxes
from pdpstore.home.keys import Badge, PublicIdentity, Scalar, Secret
from pdpstore.log.record_files import RecordFiles
from pdpstore.records.codec import Count, Fields, Hash, Id, Index, Text, decode, encode
from pdpstore.records.roster import MAX_MEMBERS, MAX_TAG_KEYS, Roster
from pdpstore.util.threads import parallel_map

PAGE_SEATS = 128

Box = Annotated[bytes, Meta(max_length=1024)]


class Holder(Fields, frozen=True):
    """Whose a seat is. Only the owner can read this."""

    nonce: Id
    name: Text
    identity: PublicIdentity
    guest: bool
    joined: Count
    """The serial of the first roster that had it."""
    last_basis: Index | None = None
    """Set on revocation: the newest basis that it could know."""

    @property
    def revoked(self) -> bool:
        return self.last_basis is not None


class Allowance(Fields, frozen=True):
    """What a seat's holder writes with under the present roster."""

    tag_secret: Scalar
    basis_secret: Scalar
    """Empty for a guest."""
    credential: Annotated[bytes, Meta(max_length=80)]
    """Empty unless the vault is anonymous."""

    def __repr__(self) -> str:
        return "Allowance(...)"


class Seat(Fields, frozen=True):
    """One member's encrypted identity and secrets."""

    holder: Box
    allowance: Box
    """Empty once revoked."""


class Page(Fields, frozen=True):
    """A page of members' seats."""

    nonce: Id
    """So that no name comes back after `gc` has condemned it."""
    seats: Annotated[tuple[Seat, ...], Meta(min_length=1, max_length=PAGE_SEATS)]


class Annex(Fields, frozen=True):
    """The index of the seats' pages, which the roster names and auditors do not see."""

    pages: Annotated[tuple[Hash, ...], Meta(max_length=MAX_MEMBERS // PAGE_SEATS + 1)] = ()
    retired: Annotated[tuple[tuple[Index, Count], ...], Meta(max_length=MAX_TAG_KEYS)] = ()
    """Each tag key that has an heir, with the commit that gave it one."""


def seat_key(owner: Secret, holder: Holder) -> bytes:
    return owner.derive(b"seat key", holder.nonce)


def make_seat(owner: Secret, holder: Holder, allowance: Allowance | None) -> Seat:
    return Seat(
        sealed_boxes.encrypt(owner.derive(b"annex key"), b"holder", b"", holder),
        sealed_boxes.encrypt(seat_key(owner, holder), b"allowance", b"", allowance) if allowance else b"",
    )


def holders(record_files: RecordFiles, roster: Roster, owner: Secret) -> dict[int, Holder]:
    """By seat, from 1: in a vault that is not anonymous, that is the position in the roster."""
    pages = parallel_map(lambda name: _page(record_files, name), _annex(record_files, roster).pages, record_files.width)
    seats = (seat for page in pages for seat in page)
    key = owner.derive(b"annex key")
    return {
        number: sealed_boxes.decrypt(key, b"holder", b"", seat.holder, Holder) for number, seat in enumerate(seats, 1)
    }


def allowance(record_files: RecordFiles, roster: Roster, badge: Badge) -> Allowance:
    names = _annex(record_files, roster).pages
    (page, row) = divmod(badge.seat - 1, PAGE_SEATS)
    for seat in _page(record_files, names[page])[row : row + 1] if 0 <= page < len(names) else ():
        if not seat.allowance:
            raise NoKey("the owner has revoked this member, which can now only read and audit: ask to be added again")
        try:
            return sealed_boxes.decrypt(badge.seat_key, b"allowance", b"", seat.allowance, Allowance)
        except sealed_boxes.Unopened:
            break
    raise NoKey("the vault's roster does not have this member: ask the owner to run `pdpstore member add`")


def with_seats(record_files: RecordFiles, roster: Roster, seats: Mapping[int, Seat]) -> bytes | None:
    """Store the annex with these seats replaced or added, and give its name."""
    before = _annex(record_files, roster)
    names = list(before.pages)
    changed = dict[int, dict[int, Seat]]()
    for number, seat in sorted(seats.items()):
        page, row = divmod(number - 1, PAGE_SEATS)
        changed.setdefault(page, {})[row] = seat
    for page, rows in changed.items():
        kept = dict(enumerate(_page(record_files, names[page]))) if page < len(names) else {}
        names[page : page + 1] = [
            record_files.put_blob(encode(Page(secrets.token_bytes(16), tuple((kept | rows).values()))))
        ]
    return record_files.put_blob(encode(Annex(tuple(names), before.retired))) if changed else roster.annex


def retirements(record_files: RecordFiles, roster: Roster) -> dict[int, int]:
    return dict(_annex(record_files, roster).retired)


def with_retirements(record_files: RecordFiles, before: Roster, roster: Roster, number: int) -> Roster:
    """The roster that is to follow `before` at this commit, with the keys that it retires noted in its annex."""
    retired = _retired_keys(roster) - _retired_keys(before)
    if not retired:
        return roster
    annex = _annex(record_files, roster)
    noted = Annex(annex.pages, (*annex.retired, *((tag_key, number) for tag_key in sorted(retired))))
    return structs.replace(roster, annex=record_files.put_blob(encode(noted)))


def _retired_keys(roster: Roster) -> set[int]:
    return {index for index, key in enumerate(roster.tag_keys) if key.heir is not None}


def blob_names(record_files: RecordFiles, roster: Roster) -> list[bytes]:
    """The blobs that a roster's writers and nodes need, besides the bases' powers."""
    mandates = [key.delegation.mandate for key in roster.tag_keys if key.delegation]
    return [*filter(None, [roster.annex]), *_annex(record_files, roster).pages, *mandates]


def _annex(record_files: RecordFiles, roster: Roster) -> Annex:
    return decode(record_files.blob(roster.annex), Annex, "the roster's annex") if roster.annex else Annex()


def _page(record_files: RecordFiles, name: bytes) -> tuple[Seat, ...]:
    return decode(record_files.blob(name), Page, "a page of the roster's private part").seats
