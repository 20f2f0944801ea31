"""Opening the vaults that an endpoint serves, also when their records have gone since it last ran."""

import os
import warnings
from collections.abc import Mapping

from pdpstore.errors import Error, NoHome, StoreWarning, UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.home.keys import VaultKey
from pdpstore.log.record_files import Marker
from pdpstore.operations.open_vault import new_handle, open_as_prover
from pdpstore.records import armor
from pdpstore.records.codec import hashed
from pdpstore.util.text import read_text
from pdpstore.vault.connection import Connection, Place
from pdpstore.vault.handle import Handle


def open_vault(place: Place, connection: Connection, records: Place | None = None) -> Handle:
    """The home remembers whose vault was here, so that after a restart its auditors still hear what became of it.

    That is the host's word, and is kept apart from the keys that the home trusts.
    """
    try:
        home = Home()
    except NoHome:
        return open_as_prover(place, connection, records)
    store = connection.open(place)
    memory = home.path / "served" / hashed(b"address", os.fsencode(store.address)).hex()[:32]
    try:
        handle = open_as_prover(place, connection, records)
    except Error as error:
        if not os.path.exists(memory):
            raise
        warnings.warn(f"{store.place} is still served, for its auditors: {error}", StoreWarning, stacklevel=2)
        owner = armor.from_text("served", read_text(memory), Marker, str(memory)).owner
        key = VaultKey(owner, os.fsencode(store.place), os.fsencode(store.address))
        return new_handle(store, connection.open(records) if records else store, key, None, connection)
    with ignoring(UsageError):  # a read-only home does without
        home.write(memory, armor.to_text("served", Marker(handle.key.owner)))
    return handle


def open_all(places: Mapping[str, str | None], endpoint_url: str | None, profile: str | None) -> list[Handle]:
    """Open each place, with the place of its records if those are kept apart."""
    connection = Connection(None, endpoint_url, profile)
    return [open_vault(place, connection, records) for place, records in places.items()]
