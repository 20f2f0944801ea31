"""Refusing to write to a copy of a vault while the original exists, which would fork its log."""

import os
import secrets

from pdpstore.errors import Error, NotFound, UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.home.keys import VaultKey
from pdpstore.log.record_files import RecordFiles
from pdpstore.records import paths
from pdpstore.store import Store
from pdpstore.vault.connection import Connection


def original_of(key: VaultKey, home: Home, connection: Connection) -> Store | None:
    """The vault's original place, if it can be reached with this connection and still holds the vault."""
    with ignoring(Error):
        store = connection.open(os.fsdecode(key.place))
        if store.address == home.origin(key):
            marker = RecordFiles(connection.open(os.fsdecode(key.records)) if key.records else store).marker()
            has_objects = not key.records or any(store.list("", 1))
            return store if marker and marker.owner == key.owner and has_objects else None
    return None


def refuse_copy(site: Store, key: VaultKey, home: Home | None, connection: Connection) -> None:
    if home is None or not home.place or key.sites or home.is_detached(key.vault):
        return
    original = original_of(key, home, connection)
    if original and not _is_same_store(site, original):
        raise UsageError(
            f"{site.place} is a copy of the vault at {original.place}, and writing to both would fork its log",
            advice="check it with `pdpstore audit --copy`, or make it the original with `pdpstore relocate OLD NEW`",
        )


def _is_same_store(site: Store, other: Store) -> bool:
    """Two addresses lead to one store if a file written at the first shows at the second."""
    path = f"{paths.QUEUE}probe-{secrets.token_hex(8)}"
    site.write(path, b"")
    try:
        return bool(other.stat(path))
    except NotFound:
        return False
    finally:
        with ignoring(Error):
            site.delete(path)
