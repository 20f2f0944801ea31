"""Hashing a large request body on a thread. aiobotocore would hash it on the event loop, once or twice.

botocore's own code computes the checksum and the signature, so the request is the one that a plain client sends.
If a version of the SDK lacks a step that is moved here, that version hashes on the loop, as it does unwrapped.
"""

import asyncio
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from copy import copy
from functools import cache, partial
from inspect import iscoroutinefunction
from typing import Any

from botocore import httpchecksum

_LARGE_BODY = 1 << 20

_is_large = ContextVar("pdpstore_body_is_large", default=False)


def install(client: Any) -> None:
    """Change a client in place. Call this only once for each client."""
    if hasattr(httpchecksum, "apply_request_checksum"):
        # Handlers of the most general event run last, so the application's handlers have finished with the request.
        client.meta.events.register_last("before-call", _add_checksum)
    signer = client._request_signer
    if all(iscoroutinefunction(getattr(signer, name, None)) for name in ("sign", "get_auth_instance")):
        signer.__class__ = type(type(signer).__name__, (_SigningOffLoop, type(signer)), {})


@contextmanager
def sending(body: object) -> Iterator[None]:
    """Inside, a request is hashed on a thread, unless this tagged body is small. Only a large body is a file."""
    token = _is_large.set(not isinstance(body, bytes) or len(body) >= _LARGE_BODY)
    try:
        yield
    finally:
        _is_large.reset(token)


@cache
def _hashers(process: int) -> ThreadPoolExecutor:
    """The bridge's workers and the loop's own executor may all be waiting for these requests."""
    return ThreadPoolExecutor(thread_name_prefix="pdpstore-hashing")


async def _off_loop(work: Callable[[], object]) -> None:
    await asyncio.get_running_loop().run_in_executor(_hashers(os.getpid()), copy_context().run, work)


async def _add_checksum(params: dict[str, Any], **_: object) -> None:
    """botocore keeps a checksum header that it finds. A trailing checksum is computed piece by piece while sending."""
    algorithm = params.get("context", {}).get("checksum", {}).get("request_algorithm")
    if _is_large.get() and isinstance(algorithm, dict) and algorithm.get("in") == "header":
        await _off_loop(partial(httpchecksum.apply_request_checksum, params))


class _SigningOffLoop:
    async def sign(self: Any, *arguments: Any, **options: Any) -> Any:
        """aiobotocore chooses the algorithm and the credentials. Its last step, `add_auth`, is left for a thread."""
        postponed: list[Callable[[], None]] = []
        signer = _postponing(self, postponed) if _is_large.get() else self
        result = await super(_SigningOffLoop, signer).sign(*arguments, **options)  # type: ignore[misc]
        for add_auth in postponed:
            await _off_loop(add_auth)
        return result


def _postponing(signer: Any, postponed: list[Callable[[], None]]) -> Any:
    """A copy of a signer that appends each call of `add_auth` to `postponed`. Other requests use the original."""

    async def get_auth_instance(*arguments: Any, **options: Any) -> Any:
        auth = await signer.get_auth_instance(*arguments, **options)
        if iscoroutinefunction(auth.add_auth):
            return auth
        later = copy(auth)
        later.add_auth = lambda *given, **named: postponed.append(partial(auth.add_auth, *given, **named))
        return later

    copied = copy(signer)
    copied.get_auth_instance = get_auth_instance
    return copied
