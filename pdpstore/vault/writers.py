"""A home's secret, joined with the roster: what it may sign, and how it tags."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

from pdpstore.errors import NoKey
from pdpstore.records.roster import Roster
from pdpstore.records.signatures import OWNER, Signature
from pdpstore.vault.keys import Secret, VaultKey
from pdpstore.vault.shelf import Shelf

if TYPE_CHECKING:
    from pdpstore.scheme.tags import Tagger


@dataclass(frozen=True)
class Signer:
    id: int
    sign_bytes: Callable[[bytes], bytes]
    may_checkpoint: bool = True

    def sign(self, message: bytes) -> Signature:
        return Signature(self.id, self.sign_bytes(message))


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
    if key.secret is None or not key.is_owner:
        raise NoKey("only the vault's owner can do that: import the owner's key with `pdpstore key import`")
    return key.secret


def writer_for(key: VaultKey, roster: Roster, shelf: Shelf) -> Writer:
    if key.secret is None:
        raise NoKey(
            "this home has only the vault's public key, which can read and audit but not write: "
            "import the secret one with `pdpstore key import`, or set PDPSTORE_KEY"
        )
    secret, tag_key = owner_secret(key), roster.members[OWNER].tag_key
    basis_secret = secret.scalar(b"basis", roster.bases[-1].nonce)
    tag_secret = secret.scalar(b"tag key", roster.tag_keys[tag_key].nonce)
    return Writer(
        owner_signer(key), roster.basis, tag_key, lambda: _tagger(basis_secret, roster.block_size, tag_secret)
    )


@lru_cache(maxsize=8)
def _tagger(basis_secret: int, block_size: int, tag_secret: int) -> "Tagger":
    from pdpstore.scheme.basis import Basis
    from pdpstore.scheme.tags import Tagger

    return Tagger(Basis(basis_secret, block_size), tag_secret)
