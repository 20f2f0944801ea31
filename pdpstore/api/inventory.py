"""A vault's methods for renaming and untracking objects, and for taking stock of them."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

from pdpstore.api.base import Advance
from pdpstore.api.objects import ObjectMethods, TrackedObject
from pdpstore.audit import last_checked
from pdpstore.errors import UsageError
from pdpstore.manifests.export import manifest_lines
from pdpstore.operations import move
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.util.sinks import write_all
from pdpstore.vault.compare_listing import compared
from pdpstore.vault.delete import KEYS_AT_ONCE
from pdpstore.vault.listing import is_local_folder, view_for_listing


@dataclass(frozen=True)
class UntrackedObject:
    """An object that no record covers, as the store lists it."""

    key: str
    size: int
    modified: float


class InventoryMethods(ObjectMethods):
    """The methods of `Vault` that change which keys are tracked without reading any data, or list them."""

    def move(self, source: str, dest: str, *, recursive: bool = False, progress: Advance | None = None) -> int:
        """Rename an object, or with `recursive` a folder, and return how many. An object at `dest` is replaced."""
        if not recursive:
            into_folder = not dest or dest.endswith("/")
            move.move(self._handle, {source: dest + source.rpartition("/")[2] if into_folder else dest})
            return 1
        old, new = (f"{folder.removesuffix('/')}/" if folder else "" for folder in (source, dest))
        if new.startswith(old):
            raise UsageError(f"cannot move {source!r} into itself")
        for tracked in self.list(old + old.removeprefix(new)) if old.startswith(new) else ():
            if self._handle.log.lookup(key_bytes(target := new + tracked.key.removeprefix(old)))[1]:
                raise UsageError(f"{tracked.key!r} cannot be moved to {target!r}, which is being moved itself")
        keys = (tracked.key for tracked in self.list(old))
        moved = 0
        while batch := {key: new + key.removeprefix(old) for key in islice(keys, move.MOVES_AT_ONCE)}:
            move.move(self._handle, batch)
            moved += len(batch)
            if progress:
                progress(len(batch))
        return moved or self.move(source, dest)

    def untrack(self, key: str, *, recursive: bool = False) -> int:
        """Stop tracking an object, or with `recursive` a folder, and return how many. The objects stay."""
        keys = (found.key for found in self.list_folder(key) if recursive or found.key == key)
        count = 0
        while batch := tuple(islice(keys, KEYS_AT_ONCE if recursive else 1 - count)):
            move.untrack(self._handle, batch)
            count += len(batch)
        if not count:
            raise move.not_tracked(self._handle, key)
        return count

    def list_untracked(self, prefix: str = "") -> Iterator[UntrackedObject]:
        """The objects that the store lists and no record covers, in key order."""
        for key, tracked, info in compared(self._handle, view_for_listing(self._handle), key_bytes(prefix)):
            if info and not tracked:
                yield UntrackedObject(key_text(key), info.size, info.modified)

    def is_folder(self, key: str) -> bool:
        """Whether `cp` and `mv` take this destination for a folder without a closing slash. In a bucket, none is."""
        return is_local_folder(self._handle, key)

    def holds_objects(self) -> bool:
        """Whether the store lists any object, tracked or not. It takes one request."""
        return any(self._handle.store.list("", 1))

    def last_checked(self) -> Callable[[TrackedObject], float | None]:
        """A function that gives the time since which this home has checked all of an object; None if it has not."""
        home = self._handle.home
        checks = last_checked.Checks(home, self._handle.vault) if home else None
        return lambda tracked: checks.of(tracked.key, tracked.committed) if checks else None

    def manifest(
        self, out: str | os.PathLike[str] | IO[bytes], *, format: str = "sha256sum", progress: Advance | None = None
    ) -> None:
        """Read and verify every object, and write their SHA-256 checksums. On damage it raises, and writes nothing."""
        lines = manifest_lines(self._handle, format, progress)
        if isinstance(out, str | os.PathLike) and (os.path.isfile(out) or not os.path.exists(out)):
            _replace_with(Path(os.path.realpath(out)), lines)
            return
        with tempfile.TemporaryFile() as spool:
            spool.writelines(lines)
            spool.seek(0)
            if isinstance(out, str | os.PathLike):
                with open(out, "wb") as device:
                    shutil.copyfileobj(spool, device)
            else:
                write_all(out, iter(partial(spool.read, 1 << 16), b""))


def _replace_with(path: Path, lines: Iterator[bytes]) -> None:
    temporary = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with temporary.open("xb") as file:
            file.writelines(lines)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
