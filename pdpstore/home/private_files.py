"""Writing files that hold secrets."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path


def write_private(path: Path, line: str) -> None:
    """Replace a file atomically and durably, readable by its owner alone. A pipe or a device is written to."""
    if path.exists() and not path.is_file():
        path.write_text(line + "\n", encoding="utf-8")
        return
    target = Path(os.path.realpath(path))
    try:
        _replace(target, line)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None  # and not the temporary's name


def _replace(path: Path, line: str) -> None:
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".new-")
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8", newline="\n") as file:
            file.write(line + "\n")
            file.flush()
            os.fsync(descriptor)
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
