"""What a bucket's own rules and prices do to a vault: lifecycle rules on its records, and classes that cost to read."""

import warnings
from collections.abc import Collection
from typing import Any, cast

from pdpstore.errors import Archived, Error, StoreWarning, ignoring
from pdpstore.store import RECORDS, Reading, S3Like, Store
from pdpstore.util.storage_classes import CLASSES, class_of
from pdpstore.vault.handle import Handle

_OBJECTS_LOOKED_AT = 1000


def lifecycle_warnings(handle: Handle) -> list[str]:
    store = handle.record_files.store
    with ignoring(Error):
        return [
            f"A lifecycle rule covers the records under {store.place}/{RECORDS} and will {action}. "
            "Narrow the rule, or keep the records in another bucket with `pdpstore init --records`."
            for action in (store.lifecycle_actions(RECORDS) if isinstance(store, S3Like) else ())
        ]
    return []


def warn_of_costly_classes(handle: Handle, skipped: Collection[str]) -> None:
    """Before an audit reads anything, once for each home and class. It looks at one page of the listing."""
    folder = handle.home.notes_folder(handle.vault) if handle.home and not handle.site.traits.local else None
    with ignoring(Error, OSError):
        found = {class_of(info) for info in handle.site.list("", _OBJECTS_LOOKED_AT)} if folder else set()
        for name in sorted(found.intersection(CLASSES).difference(skipped)):
            if folder and CLASSES[name].caveat and not (told := folder / f"warned-of-{name}").exists():
                advice = f"Leave them out with --skip-class {name}."
                message = f"{handle.place} has objects in {name}: {CLASSES[name].caveat}. {advice}"
                warnings.warn(message, StoreWarning, stacklevel=2)
                told.touch()


def without_classes(handle: Handle, skipped: Collection[str]) -> Handle:
    """The same vault, in which objects of some storage classes count as archived and are never read."""
    return handle.through(cast(Store, _WithoutClasses(handle.site, skipped)))


class _WithoutClasses:
    def __init__(self, store: Store, skipped: Collection[str]) -> None:
        self._store = store
        self._skipped = skipped

    def __getattr__(self, name: str) -> Any:
        return getattr(self._store, name)

    def read(self, key: str, start: int = 0, end: int | None = None, version: str = "") -> Reading:
        if not key.startswith(RECORDS) and (name := class_of(self._store.stat(key, version))) in self._skipped:
            raise Archived(f"{key!r} is in {name}, which was left out", key)
        return self._store.read(key, start, end, version)
