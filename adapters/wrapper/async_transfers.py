"""Reads and copies that s3fs and aioboto3 make of several requests. Each must be one write, at its signed size."""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any

from pdpstore.dropin import Transfer

Method = Callable[..., Awaitable[Any]]

_OF_AIOBOTO3 = ("copy", "download_file", "download_fileobj")

current: ContextVar[Transfer | None] = ContextVar("pdpstore_transfer", default=None)
"""The transfer that this task is a part of, if any."""


def as_one_transfer(method: Method, by_version: bool = False) -> Method:
    @wraps(method)
    async def transfer(*arguments: Any, **options: Any) -> Any:
        token = current.set(Transfer(by_version))
        try:
            return await method(*arguments, **options)
        finally:
            current.reset(token)

    return transfer


def methods_for(client_class: type) -> dict[str, Method]:
    """aioboto3's copy of an older version asks for the current one's size. The parts are held to the signed size."""
    names = (name for name in _OF_AIOBOTO3 if hasattr(client_class, name))
    return {name: as_one_transfer(getattr(client_class, name), by_version=name == "copy") for name in names}
