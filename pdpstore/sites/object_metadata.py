"""Carrying an object's user metadata and content type from one store to another. Nothing signs them."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from pdpstore.errors import NotFound
from pdpstore.store import Store, Upload

Description = Mapping[str, str]


@runtime_checkable
class Describing(Protocol):
    """What a store may offer beyond `Store`. Folders do not."""

    def description(self, key: str, version: str = "") -> Description:
        """An object's user metadata and content headers, less pdpstore's own record."""

    def upload_described(
        self, key: str, size_hint: int, description: Description, *, if_absent: bool = False
    ) -> Upload:
        """As `upload`. With `if_absent`, completing raises `Contested` if the store sees that the key is taken."""


def description_for(target: Store, origin: Store, key: str, version: str = "") -> Description:
    """Empty unless both stores keep one."""
    try:
        return (
            origin.description(key, version)
            if isinstance(origin, Describing) and isinstance(target, Describing)
            else {}
        )
    except NotFound:
        return {}


def upload_as(store: Store, key: str, size: int, description: Description, *, if_absent: bool = False) -> Upload:
    if isinstance(store, Describing):
        return store.upload_described(key, size, description, if_absent=if_absent)
    return store.upload(key, size)
