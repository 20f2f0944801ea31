"""Keeps the read cache of an open fsspec file true after a read has failed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def forgetting_on_error(file: Any) -> Iterator[None]:
    """The `mmap` cache marks blocks as present before it fetches them, and would go on to serve zeros for them."""
    try:
        yield
    except BaseException:
        cache: Any = getattr(file, "cache", None)
        if getattr(cache, "name", "") == "mmap":
            cache.blocks.clear()
        raise
