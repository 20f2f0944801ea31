"""Carrying a vault's key from one home to another."""

import os
import warnings
from pathlib import Path

from msgspec import structs

from pdpstore.errors import AlreadyExists, DamagedFile, RolledBack, StatusError, StoreWarning, UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.home.keys import Locked, Secret, VaultKey
from pdpstore.home.private_files import write_private
from pdpstore.util.text import read_text
from pdpstore.vault.handle import Handle


def exported(handle: Handle) -> VaultKey:
    """The key with the vault's present place and newest known head. A store that is down does not stop a backup."""
    try:
        handle.log.view()
    except StatusError as error:
        warnings.warn(f"the key carries the last head seen, because {error}", StoreWarning, stacklevel=2)
    pin = max(handle.home.pins(handle.vault) if handle.home else (), key=lambda pin: pin.number, default=None)
    place = os.fsencode(handle.place)
    address = os.fsencode(handle.site.address)
    return structs.replace(handle.key, place=place, address=address, pin=pin)


def take_in(home: Home, key: VaultKey) -> None:
    address = os.fsdecode(key.address)
    place = os.fsdecode(key.place)
    with ignoring(DamagedFile):  # the import writes the binding anew
        if home.bound(address) not in (None, key.vault):
            advice = "run `pdpstore forget` there, then import again"
            raise AlreadyExists(f"this home knows another vault at {place}", advice=advice)
    if key.pin and any(pin.number == key.pin.number and pin != key.pin for pin in home.saved_pins(key.vault)):
        raise RolledBack(f"the key and this home have seen two histories of {place}: the host has forked the log")
    if key.pin:  # first, so that no crash leaves a key that would take any history
        home.advance_pin(key.vault, key.pin, follows=lambda _: False)
    if aside := home.set_aside_damaged_key(key.vault):
        lacking = "" if key.secret else ". The imported key is public: to write, import a secret key too"
        warnings.warn(f"the damaged key file was kept as {aside}{lacking}", StoreWarning, stacklevel=2)
    home.save_key(key)
    home.bind(address, key.vault)


def export_to(path: Path, handle: Handle, key: VaultKey) -> None:
    refuse_destination(path, handle, key)
    write_private(path, key.to_text())


def refuse_destination(path: Path, handle: Handle, key: VaultKey | None) -> None:
    """Never where the host would get a secret, nor over the only backup of another. None is a secret yet to be made."""
    if key is None and not path.parent.is_dir():
        raise UsageError(f"cannot write {path}", advice="name a file in a folder that exists")
    stores = (handle.site, handle.record_files.store, *handle.replicas.stores()) if not key or key.secret else ()
    for store in stores:
        if store.traits.local and path.resolve().is_relative_to(os.path.realpath(store.place)):
            raise UsageError(f"{path} lies inside {store.place}, where the host could read it: keep the key elsewhere")
    there = _secret_in(path)
    if there and not (key and key.secret and key.secret.public == there.public):
        raise AlreadyExists(f"{path} holds another secret key: name another file, or remove that one first")


def _secret_in(path: Path) -> Secret | Locked | None:
    try:
        return VaultKey.parse(read_text(path), "").secret if path.is_file() else None
    except UsageError:
        return None
