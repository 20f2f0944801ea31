"""Reporting a damaged file in the home, and moving it out of the way."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pdpstore.errors import DamagedFile, LimitError, Malformed


@contextmanager
def reporting_damage(path: Path, advice: str) -> Iterator[None]:
    """Replace a parser's error, whose advice is for text that a user supplied.

    A file that cannot be opened, or that a newer pdpstore wrote, is not damaged and keeps its own error.
    """
    try:
        yield
    except (Malformed, LimitError):
        raise DamagedFile(f"{path} is damaged", advice=advice) from None


def set_aside(path: Path) -> Path:
    """Rename a damaged file, and return its new path. What is left of a secret may still be recoverable."""
    return path.rename(path.with_name(f"{path.name}.damaged-{secrets.token_hex(4)}"))
