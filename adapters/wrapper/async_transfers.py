"""Reads that s3fs and aioboto3 make of several requests. Each must come from one write, at its signed size."""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any

Method = Callable[..., Awaitable[Any]]

_OF_AIOBOTO3 = ("copy", "download_file", "download_fileobj")
_OF_S3FS = ("cat_file", "get_file")

current: ContextVar[object] = ContextVar("pdpstore_transfer", default=None)
"""Identifies the transfer that this task is a part of, if any."""


def _as_one_transfer(method: Method) -> Method:
    @wraps(method)
    async def transfer(*arguments: Any, **options: Any) -> Any:
        token = current.set(object())
        try:
            return await method(*arguments, **options)
        finally:
            current.reset(token)

    return transfer


def _within(transfer: object, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    token = current.set(transfer)
    try:
        return function(*arguments, **options)
    finally:
        current.reset(token)


def _open(file_system: Any, *arguments: Any, **options: Any) -> Any:
    """An open file is one transfer, from the HEAD that gives its size to its last read."""
    transfer = object()
    file = _within(transfer, type(file_system)._open, file_system, *arguments, **options)
    if file.readable():
        file._fetch_range = file.cache.fetcher = partial(_within, transfer, file._fetch_range)
    return file


def methods_for(client_class: type) -> dict[str, Method]:
    return {name: _as_one_transfer(getattr(client_class, name)) for name in _OF_AIOBOTO3 if hasattr(client_class, name)}


def guard_file_system(file_system: Any) -> None:
    from fsspec.asyn import sync_wrapper

    # s3fs would take a file's size from a cached listing, which nothing verifies. A HEAD is verified.
    file_system._ls_from_cache = lambda path: None
    file_system._open = partial(_open, file_system)
    for name in _OF_S3FS:
        method = _as_one_transfer(getattr(type(file_system), f"_{name}").__get__(file_system))
        setattr(file_system, f"_{name}", method)
        setattr(file_system, name, sync_wrapper(method, obj=file_system))
