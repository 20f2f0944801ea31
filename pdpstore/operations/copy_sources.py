"""What `cp` reads. Wherever a source reaches into a vault, that vault's records say which objects there are."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple, NoReturn

from pdpstore.errors import Error, NotFound, StoreWarning, UsageError
from pdpstore.home.home import Home
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.operations import open_vault
from pdpstore.records import paths
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.vault import read
from pdpstore.vault.compare_listing import compared
from pdpstore.vault.connection import Connection, join
from pdpstore.vault.handle import Handle
from pdpstore.vault.links import spellings
from pdpstore.vault.listing import has_objects_below, view_for_listing


class Item(NamedTuple):
    """One file or object to copy."""

    name: str
    """Below the source, with forward slashes."""
    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class Sources:
    """Lists the items of one copy."""

    home: Home
    connection: Connection
    recursive: bool
    strict: bool
    target: Handle | None

    def objects(self, handle: Handle, key: str) -> Iterator[Item]:
        """An object, or the objects of a folder, in a vault."""
        view = view_for_listing(handle)
        tracked = view.get(key_bytes(key)) if key else None
        if self.recursive and (not tracked or key.endswith("/")):
            yield from self._folder_of_objects(handle, key if key.endswith("/") or not key else key + "/")
            return
        if not key:
            raise UsageError("name an object, or use -r to copy the whole vault")
        if self.recursive and has_objects_below(view, key):
            advice = "end it with / to copy the folder, or leave out -r to copy the object"
            raise UsageError(f"{key!r} is both an object and a folder", advice=advice)
        yield self._object(key.rpartition("/")[2], handle, key, tracked.entry.size if tracked else 0)

    def files(self, root: Path) -> Iterator[Item]:
        """A file, or the files of a folder, outside any vault."""
        known = [(path, open_vault.roots_below(path, self.home, self.connection)) for path in spellings(root)]
        places = {name: join(path, name) for path, names in reversed(known) for name in names}
        inner = set(places)
        if not root.is_dir() and not inner:
            yield _file(root.name, root)
            return
        if not self.recursive:
            raise UsageError(f"{root} is a folder: use -r to copy all that is in it")
        yield from self._walk(root, inner)
        yield from self._inner_vaults({name: join(os.path.realpath(root), name) for name in inner} | places)

    def _folder_of_objects(self, handle: Handle, prefix: str) -> Iterator[Item]:
        is_empty = True
        for item in self._objects_under(handle, prefix):
            is_empty = False
            yield item
        if is_empty:
            raise NotFound(f"there is no object under {prefix!r} in {handle.place}")

    def _objects_under(self, handle: Handle, prefix: str) -> Iterator[Item]:
        folder = join(handle.place, prefix.removesuffix("/")) if prefix else handle.place
        inner = open_vault.roots_below(folder, self.home, self.connection)
        inner_prefixes = tuple(f"{name}/" for name in inner)
        for raw, tracked, info in compared(handle, view_for_listing(handle), key_bytes(prefix)):
            key = key_text(raw)
            name = key[len(prefix) :]
            if (tracked or (info and not info.unreadable)) and not name.startswith(inner_prefixes):
                yield self._object(name, handle, key, tracked.entry.size if tracked else info.size if info else 0)
        yield from self._inner_vaults({name: join(folder, name) for name in inner})

    def _inner_vaults(self, places: Mapping[str, str]) -> Iterator[Item]:
        """The objects of the vaults at these places, by their names below the source. A host may have removed one."""
        for name, place in sorted(places.items()):
            if self.target and self.connection.open(place).place == self.target.place:  # or it would copy itself
                _skip(place, "the vault that is being copied to")
                continue
            try:
                for item in self._objects_under(self._vault_at(place), ""):
                    yield item._replace(name=f"{name}/{item.name}")
            except Error as error:  # reported like an object that fails, so the rest is still copied
                yield Item(name, 0, partial(_raise, error))

    def _vault_at(self, place: str) -> Handle:
        found = open_vault.find(place, self.home, self.connection, names_vault=True)
        if found is None or found[1]:
            raise open_vault.emptied_site(place)
        return found[0]

    def _walk(self, root: Path, inner: set[str]) -> Iterator[Item]:
        """The files outside vaults. Adds to `inner` each further place where this home has met a vault."""
        home = os.path.realpath(self.home.path)
        for folder, folders, names in os.walk(root, onerror=_raise):
            for path in [Path(folder, name) for name in folders]:
                name = path.relative_to(root).as_posix()
                # Copying the home would publish its keys.
                is_skipped = path.is_symlink() or paths.is_reserved(path.name) or os.path.realpath(path) == home
                if is_skipped and name not in inner:
                    _skip(path, "a link to a folder, a vault's records or the home")
                    folders.remove(path.name)
                elif name in inner or self.home.bound(self.connection.open(os.path.abspath(path)).address):
                    inner.add(name)
                    folders.remove(path.name)
            folders.sort()
            below = Path(folder).relative_to(root)
            for name in sorted(names):
                if item := self._walked_file((below / name).as_posix(), Path(folder, name)):
                    yield item

    def _walked_file(self, name: str, path: Path) -> Item | None:
        linked = open_vault.find(path, self.home, self.connection) if path.is_symlink() else None
        if linked and (tracked := view_for_listing(linked[0]).get(key_bytes(linked[1]))):
            return self._object(name, *linked, tracked.entry.size)
        if not path.is_file():
            _skip(path, "not a regular file")
            return None
        return self._object(name, *linked, path.stat().st_size) if linked else _file(name, path)

    def _object(self, name: str, handle: Handle, key: str, size: int) -> Item:
        return Item(name, size, partial(_verified, handle, key, self.strict))


def _verified(handle: Handle, key: str, strict: bool) -> IO[bytes]:
    return read.open_download(handle, key, strict=strict, max_age=WARM_SECONDS).as_file()


def _file(name: str, path: Path) -> Item:
    return Item(name, path.stat().st_size, lambda: path.open("rb"))


def _skip(path: str | Path, reason: str) -> None:
    warnings.warn(f"skipped {path}: {reason}", StoreWarning, stacklevel=1)


def _raise(error: Exception) -> NoReturn:
    raise error
