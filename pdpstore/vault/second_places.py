"""Refusing to write to a copy of a vault while the original exists, which would fork its log."""

import os
import secrets
import shlex
import warnings
from dataclasses import replace

from pdpstore.errors import Error, NotFound, StoreWarning, UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.home.keys import VaultKey
from pdpstore.log.record_files import RecordFiles
from pdpstore.records import paths
from pdpstore.store import Store, without_retries
from pdpstore.vault.connection import Connection


def original_of(key: VaultKey, home: Home, connection: Connection) -> Store | None:
    """The vault's original place, if it can be reached with these credentials and still holds the vault."""
    with ignoring(Error):
        store = connection.open(os.fsdecode(key.place))
        origin = home.origin(key)
        if store.address == origin:
            return store if _holds_vault(store, key, connection) else None
        # An application's client is the only way that its requests may take.
        if connection.client is None and (endpoints_for := getattr(store, "endpoints_for", None)):
            others = (replace(connection, endpoint_url=endpoint) for endpoint in endpoints_for(origin))
            return next(filter(None, (_if_it_answers(key, other) for other in others)), None)
    return None


def _if_it_answers(key: VaultKey, connection: Connection) -> Store | None:
    with ignoring(Error), without_retries():
        store = connection.open(os.fsdecode(key.place))
        return store if _holds_vault(store, key, connection) else None
    return None


def _holds_vault(store: Store, key: VaultKey, connection: Connection) -> bool:
    marker = RecordFiles(connection.open(os.fsdecode(key.records)) if key.records else store).marker()
    return marker is not None and marker.owner == key.owner and (not key.records or any(store.list("", 1)))


def refuse_copy(site: Store, key: VaultKey, home: Home | None, connection: Connection) -> None:
    if home is None:
        return
    home.follow_relocation()
    if not home.place or key.sites or home.is_detached(key.vault):
        return
    original = original_of(home.key(key.vault) or key, home, connection)  # a relocation changes the key
    may_be_alias = _may_be_alias(site, key)
    if original and not (may_be_alias and _is_same_store(site, original)):
        where = original.address if original.place == site.place else original.place
        relocate = shlex.join(["pdpstore", "relocate", original.place, site.place])
        raise UsageError(
            f"{site.place} is a copy of the vault at {where}, and writing to both would fork its log",
            advice=f"check it with `pdpstore audit --copy`, or make it the original with `{relocate}`",
        )
    if not may_be_alias:
        warn_of_new_place(site, key)
    # A second address of the original; or a folder's new path, since nothing is left at the old one.
    home.stands_for_original = original is not None or (site.traits.local and home.origin(key).startswith("file:"))


def warn_of_new_place(site: Store, key: VaultKey) -> None:
    old = os.fsdecode(key.place)
    relocate = shlex.join(["pdpstore", "relocate", old, site.place])
    message = f"{site.place} holds the vault that this home knows at {old}. If you moved it, run `{relocate}`"
    warnings.warn(f"{message}. If not, the store is showing that vault in the wrong place", StoreWarning, stacklevel=2)


def _may_be_alias(site: Store, key: VaultKey) -> bool:
    """A host can make any two of its buckets act as one, so the names must agree too. AWS reserves access points'."""
    ours, theirs = (address.split("/")[3:] for address in (site.address, os.fsdecode(key.address)))
    is_access_point = any(name.endswith("-s3alias") for name in (*ours[:1], *theirs[:1])) and ours[1:] == theirs[1:]
    return site.traits.local or ours == theirs or is_access_point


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
