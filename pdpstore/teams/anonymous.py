"""The epochs of an anonymous vault, in which all members share one tag key and sign as a group."""

import secrets

from msgspec import structs

from pdpstore.home.keys import PublicIdentity, Secret
from pdpstore.log.signers import owner_secret
from pdpstore.records.roster import Group, Roster
from pdpstore.records.signatures import OWNER
from pdpstore.scheme import group_signing
from pdpstore.vault.handle import Handle


def first_epoch(handle: Handle, roster: Roster) -> Roster:
    return structs.replace(roster, group=new_epoch(owner_secret(handle.key), roster.members[OWNER].tag_key))


def new_epoch(owner: Secret, tag_key: int) -> Group:
    nonce = secrets.token_bytes(16)
    return Group(nonce, group_signing.group_public(owner.scalar(b"group issuer", nonce), opener(owner, nonce)), tag_key)


def opener(owner: Secret, epoch_nonce: bytes) -> int:
    return owner.scalar(b"group opener", epoch_nonce)


def checked_member(identity: PublicIdentity) -> group_signing.Member:
    """Raises an `IntegrityError` unless the identity's own key vouches for a sound join request."""
    identity.verify()
    return group_signing.check_join(identity.join_request, identity.keys)


def member_of(identity: PublicIdentity) -> group_signing.Member:
    """For an identity that was checked when it was added."""
    return group_signing.Member(identity.join_request[:48], identity.join_request[48:96])
