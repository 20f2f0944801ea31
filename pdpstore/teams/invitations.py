"""The invitation that takes a new member from its identity to a key for the vault."""

import os
from typing import Annotated

from msgspec import Meta, structs

from pdpstore.errors import AlreadyExists, IntegrityError, NoKey, NoVault, UsageError
from pdpstore.home import sealed_boxes
from pdpstore.home.home import Home
from pdpstore.home.keys import Badge, Secret, VaultKey, fingerprint
from pdpstore.log import member_secrets
from pdpstore.log.reader import LogReader
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.signers import owner_secret
from pdpstore.log.view import View
from pdpstore.records import armor, signatures
from pdpstore.records.codec import Fields, Hash, Index, Text
from pdpstore.records.commits import Pin
from pdpstore.records.pins import NoPins
from pdpstore.records.roster import Roster
from pdpstore.records.signatures import PublicKey
from pdpstore.scheme import group_signing
from pdpstore.teams.members import seat_named
from pdpstore.vault import key_export
from pdpstore.vault.connection import Connection, Place
from pdpstore.vault.handle import Handle


class Welcome(Fields, frozen=True):
    """What an invitation tells the new member."""

    key: VaultKey
    name: Text
    seat: Index
    seat_key: Hash


class Invitation(Fields, frozen=True):
    """A welcome that only its recipient can open."""

    recipient: PublicKey
    welcome: Annotated[bytes, Meta(max_length=1 << 20)]
    """Sealed to the recipient, so the file is no secret."""


def invite(handle: Handle, *names: str) -> list[str]:
    """An invitation for each of these members."""
    owner = owner_secret(handle.key)
    key = key_export.exported(handle).public()
    holders = member_secrets.holders(handle.record_files, handle.log.view().roster, owner)
    texts = []
    for name in names:
        seat = seat_named(holders, name)
        holder = holders[seat]
        identity = holders[seat].identity
        if holder.revoked:
            raise UsageError(f"{holder.name!r} has been revoked: add it again with `pdpstore member add`")
        welcome = Welcome(key, holder.name, seat, member_secrets.seat_key(owner, holder))
        sealed = sealed_boxes.seal(identity.exchange_key, b"invitation", identity.signing_key, welcome)
        texts.append(armor.to_text("invitation", Invitation(identity.signing_key, sealed)))
    return texts


def join(
    home: Home, text: str, source: str, connection: Connection, place: Place | None = None
) -> tuple[VaultKey, str]:
    """The new key, and this member's name. Nothing is kept unless the vault itself bears the invitation out."""
    welcome = _opened(home, armor.from_text("invitation", text, Invitation, source), source)
    key = welcome.key
    store = connection.open(place or os.fsdecode(welcome.key.place))
    records = connection.open(os.fsdecode(key.records)) if key.records else store
    record_files = RecordFiles(records)
    marker = record_files.marker()
    if marker is None or marker.owner != key.owner:
        raise NoVault(f"the vault that {source} is for is not at {store.place}: check the endpoint, or give --place")
    checked = [*home.pins(key.vault), *filter(None, [key.pin])]
    view = LogReader(record_files, key.owner, _Held(checked)).view()
    secret = _member_secret(home.identity(), welcome, view, source)
    key = structs.replace(
        key, place=os.fsencode(store.place), address=os.fsencode(store.address), pin=view.state.pin, secret=secret
    )
    _refuse_reuse(home.saved_key(key.vault), secret, source)
    key_export.take_in(home, key)
    home.advance_pin(key.vault, view.state.pin, lambda pin: pin in checked)
    return key, welcome.name


class _Held(NoPins):
    def __init__(self, pins: list[Pin]) -> None:
        self._pins = pins

    def pins(self, vault: bytes) -> list[Pin]:
        return self._pins


def _opened(home: Home, invitation: Invitation, source: str) -> Welcome:
    if not home.identity_path.exists() or home.identity().public != invitation.recipient:
        raise NoKey(
            f"{source} was made for another identity ({fingerprint(invitation.recipient)}) than this home's: "
            "use it in that home, or send the owner what `pdpstore identity` prints here"
        )
    try:
        key = home.identity().exchange_key()
        return sealed_boxes.unseal(key, b"invitation", invitation.recipient, invitation.welcome, Welcome)
    except sealed_boxes.Unopened:
        raise UsageError(f"{source} has been altered: ask the owner to run `pdpstore member invite`") from None


def _member_secret(identity: Secret, welcome: Welcome, view: View, source: str) -> Secret:
    vault = welcome.key.vault
    seed = identity.derive(b"member seed", vault + welcome.seat_key)
    endorsement = identity.signing_key().sign(signatures.endorsement_message(vault, welcome.seat, Secret(seed).public))
    group_secret = identity.group_secret().to_bytes(32) if view.roster.group else b""
    badge = Badge(welcome.seat, welcome.seat_key, endorsement, group_secret)
    try:
        allowance = member_secrets.allowance(view.record_files, view.roster, badge)
    except NoKey as error:
        raise NoKey(f"{source} is no longer valid: {error}") from None
    if not _is_seated(identity, view.roster, welcome.seat, allowance):
        raise NoKey(
            f"{source} names another member's place in the roster, so the owner did not make it: ask the owner for one"
        )
    return Secret(seed, badge)


def _is_seated(identity: Secret, roster: Roster, seat: int, allowance: member_secrets.Allowance) -> bool:
    """Any member can seal its own seat's key to somebody else."""
    if roster.group is None:
        return roster.members[seat].signing_key == identity.public
    try:
        group_signing.check_credential(roster.group.public, allowance.credential, identity.group_secret())
    except IntegrityError:
        return False
    return True


def _refuse_reuse(held: VaultKey | None, secret: Secret, source: str) -> None:
    if held and held.is_owner:
        raise AlreadyExists(f"this home owns the vault and can write already: use {source} in a home without its key")
    if held and held.secret and held.secret.public == secret.public:
        raise AlreadyExists(f"{source} has been used already: this home is that member, and can write")
