"""Downloads to a local path that leave no partial file. fsspec's caches would take one for the whole object."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def whole_or_nothing(path: str | os.PathLike[str]) -> Iterator[str]:
    """Gives the path to write to. A folder, a device or a pipe is given as it is."""
    if os.path.exists(path) and not os.path.isfile(path):
        yield os.fspath(path)
        return
    target = os.path.realpath(path)
    temporary = os.path.join(os.path.dirname(target), f".{secrets.token_hex(8)}.part")
    try:
        yield temporary
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)
