"""Notes in the home of writes that are stored but not yet committed, from which a later process commits them."""

import base64
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

from pdpstore.errors import RecordsDamaged, ignoring
from pdpstore.records.codec import Fields, decode, encode
from pdpstore.records.commit_files import Put

_PATTERN = "uncommitted-*"
_APPEND_SECONDS = 10
_ABANDONED_SECONDS = 60


class Noted(Fields, frozen=True):
    """One line of a note."""

    put: Put
    """With its writer's signed record."""
    is_acknowledged: bool


class Notes:
    """One process's notes. A file is appended to only while it is young, so an old one needs no lock."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._files: list[Path] = []
        self._appendable_until = 0.0

    def add(self, noted: Noted) -> None:
        if self._folder is None:
            return
        if time.monotonic() >= self._appendable_until or not self._files:
            self._files.append(self._folder / _PATTERN.replace("*", secrets.token_hex(8)))
            self._appendable_until = time.monotonic() + _APPEND_SECONDS
        with ignoring(OSError), open(self._files[-1], "ab", opener=_open_privately) as file:
            file.write(b"\n" + base64.b64encode(encode(noted)))

    def detach(self) -> list[Path]:
        """The files so far. Later writes are noted in new ones."""
        files = self._files
        self._files = []
        return files


def _open_privately(name: str, flags: int) -> int:
    return os.open(name, flags, 0o600)


def remove(files: list[Path]) -> None:
    for file in files:
        with ignoring(OSError):
            file.unlink()


def move(source: Path | None, dest: Path | None) -> None:
    if source and dest:
        for file in source.glob(_PATTERN):
            file.rename(dest / file.name)


def left_in(folder: Path | None) -> Iterator[tuple[list[Noted], list[Path]]]:
    """Each file's notes, with the file if it is old enough to remove once they are committed."""
    for file in sorted(folder.glob(_PATTERN)) if folder else ():
        notes = []
        with ignoring(OSError):
            is_old = abs(time.time() - file.stat().st_mtime) > _ABANDONED_SECONDS
            for line in file.read_bytes().split():
                with ignoring(ValueError, RecordsDamaged):  # a crash may have cut the line short
                    notes.append(decode(base64.b64decode(line), Noted, "a note"))
            yield notes, [file] * is_old
