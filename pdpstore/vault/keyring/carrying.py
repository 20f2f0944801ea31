"""Carrying a vault's key from one home to another."""

import os
import warnings

from msgspec import structs

from pdpstore.errors import AlreadyExists, RolledBack, StatusError, StoreWarning
from pdpstore.vault.handle import Handle
from pdpstore.vault.keyring.home import Home
from pdpstore.vault.keyring.keys import VaultKey


def exported(handle: Handle) -> VaultKey:
    """The key with the vault's present place and newest known head. A store that is down does not stop a backup."""
    try:
        handle.ledger.view()
    except StatusError as error:
        warnings.warn(f"the key carries the last head seen, because {error}", StoreWarning, stacklevel=2)
    pin = max(handle.home.pins(handle.vault) if handle.home else (), key=lambda pin: pin.number, default=None)
    place, address = os.fsencode(handle.place), os.fsencode(handle.site.address)
    return structs.replace(handle.key, place=place, address=address, pin=pin)


def take_in(home: Home, key: VaultKey) -> None:
    address, place = os.fsdecode(key.address), os.fsdecode(key.place)
    if home.bound(address) not in (None, key.vault):
        raise AlreadyExists(f"this home knows another vault at {place}: run `pdpstore forget` there, then import again")
    if key.pin and any(pin.number == key.pin.number and pin != key.pin for pin in home.pins(key.vault)):
        raise RolledBack(f"the key and this home have seen two histories of {place}: the host has forked the log")
    home.save_key(key)
    home.bind(address, key.vault)
    if key.pin:
        home.advance_pin(key.vault, key.pin)
