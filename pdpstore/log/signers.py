"""A home's secret, joined with the roster: what it may sign, and how it tags."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING

from pdpstore.errors import NoKey
from pdpstore.home.keys import Badge, Secret, VaultKey
from pdpstore.log import member_secrets
from pdpstore.log.member_secrets import Allowance
from pdpstore.log.record_files import RecordFiles
from pdpstore.records import trust
from pdpstore.records.commits import Header
from pdpstore.records.roster import Group, PublicBasis, Roster, TagKey
from pdpstore.records.signatures import GROUP, OWNER, Signature

if TYPE_CHECKING:
    from pdpstore.scheme.tags import Tagger


@dataclass(frozen=True)
class Signer:
    """Signs commits and writes as one member of the roster."""

    id: int
    sign_bytes: Callable[[bytes], bytes]
    may_checkpoint: bool = True

    def sign(self, message: bytes) -> Signature:
        return Signature(self.id, self.sign_bytes(message))

    def sign_commit(self, owner: bytes, header: Header) -> Signature:
        return self.sign(trust.commit_message(owner, header))


@dataclass(frozen=True)
class Writer:
    """One key holder under one roster."""

    signer: Signer
    basis: int
    tag_key: int
    make_tagger: Callable[[], "Tagger"]

    @cached_property
    def tagger(self) -> "Tagger":
        return self.make_tagger()


def owner_signer(key: VaultKey) -> Signer:
    return Signer(OWNER, owner_secret(key).signing_key().sign)


def owner_secret(key: VaultKey) -> Secret:
    if not key.is_owner:
        raise NoKey("only the vault's owner can do that: import the owner's key with `pdpstore key import`")
    return key.unlocked()


def new_basis(secret: Secret, block_size: int, record_files: RecordFiles) -> PublicBasis:
    from pdpstore.scheme.basis import Basis

    nonce = secrets.token_bytes(16)
    basis = Basis(secret.scalar(b"basis", nonce), block_size)
    return PublicBasis(nonce, basis.public, record_files.put_blob(basis.powers()))


def new_tag_key(secret: Secret) -> TagKey:
    from pdpstore.scheme.tags import tag_key_public

    nonce = secrets.token_bytes(16)
    return TagKey(nonce, tag_key_public(secret.scalar(b"tag key", nonce)))


def tag_key_at(roster: Roster, seat: int) -> int:
    return (roster.group or roster.members[seat]).tag_key


def tag_secret(owner: Secret, roster: Roster, tag_key: int) -> int:
    return owner.scalar(b"tag key", roster.tag_keys[tag_key].nonce)


def allowance_for(owner: Secret, roster: Roster, seat: int, guest: bool, credential: bytes) -> Allowance:
    basis_secret = b"" if guest else owner.scalar(b"basis", roster.bases[-1].nonce).to_bytes(32)
    return Allowance(tag_secret(owner, roster, tag_key_at(roster, seat)).to_bytes(32), basis_secret, credential)


def credential_for(owner: Secret, epoch: Group, commitment: bytes) -> bytes:
    from pdpstore.scheme import group_signing

    return group_signing.issue(owner.scalar(b"group issuer", epoch.nonce), commitment)


def writer_for(key: VaultKey, roster: Roster, record_files: RecordFiles) -> Writer:
    secret = key.unlocked()
    if secret.badge is None:
        seat = OWNER
        (allowance, signer) = _as_owner(key, roster)
    else:
        seat = secret.badge.seat
        allowance = member_secrets.allowance(record_files, roster, secret.badge)
        signer = _member_signer(secret, secret.badge, roster, allowance)
    return Writer(
        signer, roster.basis, tag_key_at(roster, seat), partial(_make_tagger, roster, record_files, allowance)
    )


def _as_owner(key: VaultKey, roster: Roster) -> tuple[Allowance, Signer]:
    """In an anonymous vault the owner writes as one more member."""
    owner = owner_secret(key)
    allowance = allowance_for(owner, roster, OWNER, False, b"")
    if roster.group is None:
        return allowance, owner_signer(key)
    from pdpstore.scheme import group_signing

    credential = credential_for(owner, roster.group, group_signing.member_of(owner.group_secret()).commitment)
    return allowance, _group_signer(roster.group, credential, owner.group_secret())


def _member_signer(secret: Secret, badge: Badge, roster: Roster, allowance: Allowance) -> Signer:
    if roster.group is not None:
        return _group_signer(roster.group, allowance.credential, int.from_bytes(badge.group_secret))
    key = secret.signing_key()
    guest = roster.members[badge.seat].guest
    return Signer(badge.seat, lambda message: key.public + badge.endorsement + key.sign(message), not guest)


def _group_signer(epoch: Group, credential: bytes, group_secret: int) -> Signer:
    from pdpstore.scheme import group_signing

    return Signer(GROUP, lambda message: group_signing.sign(epoch.public, credential, group_secret, message))


def _make_tagger(roster: Roster, record_files: RecordFiles, allowance: Allowance) -> "Tagger":
    from pdpstore.scheme.basis import Powers
    from pdpstore.scheme.tags import Tagger

    secret = int.from_bytes(allowance.tag_secret)
    if allowance.basis_secret:
        return _fast_tagger(int.from_bytes(allowance.basis_secret), roster.block_size, secret)
    return Tagger(Powers(record_files.blob(roster.bases[-1].powers)), secret)


@lru_cache(maxsize=8)
def _fast_tagger(basis_secret: int, block_size: int, secret: int) -> "Tagger":
    from pdpstore.scheme.basis import Basis
    from pdpstore.scheme.tags import Tagger

    return Tagger(Basis(basis_secret, block_size), secret)
