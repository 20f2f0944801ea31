"""What a home does without opening a vault: its identity, importing keys, and forgetting a place."""

import os
import warnings
from pathlib import Path
from typing import Literal, NamedTuple

from pdpstore.api.base import HomePath
from pdpstore.api.vault import Vault
from pdpstore.audit import saved_findings
from pdpstore.errors import DamagedFile, NoVault, StoreWarning, UsageError, ignoring
from pdpstore.home import bucket_settings
from pdpstore.home.bucket_settings import BucketSettings
from pdpstore.home.home import Home
from pdpstore.home.keys import PublicIdentity, VaultKey, fingerprint
from pdpstore.operations import open_vault, relocation
from pdpstore.vault import key_export
from pdpstore.vault.connection import Connection, Place


class Identity(NamedTuple):
    """A public identity, and the short form of it that member lists show."""

    text: str
    fingerprint: str


def identity(*, home: HomePath = None) -> str:
    """This home's public identity, which is created at first use."""
    return str(Home(home).identity().identity())


def public_identity(given: str) -> Identity:
    """Parse an identity, given as its text or as the name of a file that holds it."""
    public = PublicIdentity.given(given)
    return Identity(str(public), fingerprint(public.signing_key))


def protect_identity(passphrase: str | None, *, home: HomePath = None) -> Path:
    """Put this home's identity under a new passphrase, or under none. Returns its file."""
    keeper = Home(home)
    keeper.protect_identity(passphrase)
    return keeper.identity_path


class ImportedKey(NamedTuple):
    """The vault whose key was imported."""

    vault: str
    id: str
    key: Literal["secret", "public"]


def import_key(text: str, *, home: HomePath = None, source: str = "the key") -> ImportedKey:
    """Keep a key from `Vault.export_key` in this home. Errors call the text `source`."""
    key = VaultKey.parse(text, source)
    keeper = Home(home)
    held = None
    with ignoring(DamagedFile):  # the import sets it aside
        held = keeper.saved_key(key.vault)
    key_export.take_in(keeper, key)
    if held and held.secret and key.secret and held.secret.public != key.secret.public:
        if held.is_owner:
            _warn("this home keeps the owner's key, so only the pin was imported: a member needs a home of its own")
        elif not key.is_owner:
            _warn("that replaces another member's key in this home, which `pdpstore member join` can bring back")
    return ImportedKey(os.fsdecode(key.place), key.vault.hex(), "secret" if key.secret else "public")


class Forgotten(NamedTuple):
    """The vault that a home knew at a place."""

    vault: str
    id: str
    key_folder: Path
    is_further_site: bool = False
    """The place is a site other than the vault's first, so the vault's pin and findings stay."""


def forget(
    place: Place,
    *,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: HomePath = None,
) -> Forgotten:
    """Drop this home's pin and open findings for a place. The key stays, and the store is not touched."""
    keeper = Home(home)
    store = Connection(client, endpoint_url, profile).open(place)
    address, name = open_vault.known_as(place, store, keeper)
    if known := keeper.forget_further_site(address, name):
        return Forgotten(name, known.hex(), keeper.folder_of(known), is_further_site=True)
    known = saved_findings.forget(keeper, address, name)
    if known is None:
        raise NoVault(f"this home knows no vault at exactly {name}", advice="check the place and the endpoint")
    if keeper.bound(address):
        _warn("PDPSTORE_KEY still names this vault and its head: unset it, or export the key again")
    return Forgotten(name, known.hex(), keeper.folder_of(known))


def _warn(message: str) -> None:
    warnings.warn(message, StoreWarning, stacklevel=3)


def relocate(
    old: Place,
    new: Place,
    *,
    records: Place | None = None,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: HomePath = None,
) -> Vault:
    """Tell this home that a vault, its separate records or one of its sites has moved. Nothing is copied."""
    return Vault(relocation.relocate(old, new, records, Home(home), Connection(client, endpoint_url, profile)))


def settings(
    place: Place,
    new: BucketSettings | None = None,
    *,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: HomePath = None,
) -> BucketSettings:
    """What this home's requests to a vault in a bucket carry, once replaced by `new`. It works before `init`."""
    keeper = Home(home)
    store = Connection(client, endpoint_url, profile, home=Path(os.devnull)).open(place)
    if store.traits.local:
        raise UsageError(f"{store.place} is a folder, and these settings are for buckets")
    if new is not None:
        bucket_settings.save(keeper, store.address, new)
    return bucket_settings.load(keeper.path, store.address)
