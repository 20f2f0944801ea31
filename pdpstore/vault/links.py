"""Following a path's symbolic links one at a time, since any of them may be the user's or the host's."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pdpstore.errors import ignoring
from pdpstore.vault.connection import Place, local_path, scheme_of, splits

MAX_LINKS = 40


class Link(NamedTuple):
    """The first symbolic link on a path."""

    depth: int
    """How many of the path's `splits` have it in their root."""
    followed: str
    """The whole path, with the link replaced by its target."""


def first_link(place: Place) -> Link | None:
    roots = list(splits(place)) if scheme_of(os.fspath(place)) == "file" else []
    for depth in reversed(range(1, len(roots))):
        parent, key = roots[depth]
        name, slash, rest = key.partition("/")
        with ignoring(OSError):
            target = os.readlink(os.path.join(parent, name)).removeprefix("\\\\?\\")  # as Windows gives it
            return Link(depth, as_opened(os.path.join(parent, target)) + slash + rest)
    return None


def spellings(place: Place) -> Iterator[str]:
    """A place as it was typed, and again after each of its links. A folder's path is made absolute."""
    for _ in range(MAX_LINKS):
        yield next(splits(place))[0]
        if (link := first_link(place)) is None:
            return
        place = link.followed


def as_opened(place: str) -> str:
    """The file that the system opens. It follows a link before a `..`, whereas `splits` drops the two together."""
    parts = local_path(place).parts if scheme_of(place) == "file" else ()
    if ".." not in parts:
        return place
    after = len(parts) - parts[::-1].index("..")
    return os.path.join(os.path.realpath(Path(*parts[:after])), *parts[after:], *[""] * place.endswith("/"))
