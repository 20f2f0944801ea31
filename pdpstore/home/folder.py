"""The files of a home, and its locks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from pdpstore.errors import UsageError
from pdpstore.home.private_files import write_private
from pdpstore.records.codec import hashed


def place_name(address: str) -> str:
    return hashed(b"address", os.fsencode(address)).hex()[:32]


class HomeFolder:
    """A home's folder, as it applies to one of the places that hold a vault."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.place = ""
        """Empty for a vault's original place. Otherwise the name under which a copy's pin and findings are kept."""

    def folder_of(self, vault: bytes) -> Path:
        """Where this home keeps what belongs to one vault."""
        return self.path / "vaults" / vault.hex()[:32]

    @contextmanager
    def locked(self, vault: bytes, purpose: str = "pin") -> Iterator[None]:
        with self._lock(self.folder_of(vault) / f"{purpose}.lock"):
            yield

    @contextmanager
    def _lock(self, path: Path) -> Iterator[None]:
        lock = FileLock(path, mode=0o600)
        with self._writing():
            self.make_folder(path.parent)
            lock.acquire(poll_interval=0.005)
        try:
            yield
        finally:
            lock.release()

    def make_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            if folder != self.path:
                self.make_folder(folder.parent)
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def write(self, path: Path, line: str) -> None:
        with self._writing():
            self.make_folder(path.parent)
            write_private(path, line)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UsageError(f"cannot write in {self.path}: {error.strerror}; set PDPSTORE_HOME elsewhere") from None
