"""Dask as a source of workers, and how a worker in another process finds its way into a vault."""

import ipaddress
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from pdpstore.errors import IntegrityError, Unavailable, UsageError, ignoring
from pdpstore.home.keys import VaultKey
from pdpstore.log.view import View
from pdpstore.records.commits import Pin
from pdpstore.util.process_pool import Workers
from pdpstore.vault.connection import Connection
from pdpstore.vault.handle import Handle
from pdpstore.vault.plain_layout import SINGLE_SITE

WAIT_FOR_WORKERS = 120
_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 5


@dataclass(frozen=True)
class WorkerVault:
    """A vault and one head of it. Storage credentials are the worker's own."""

    key: VaultKey
    place: str
    records: str
    endpoint_url: str | None
    profile: str | None
    head: Pin

    @classmethod
    def to(cls, handle: Handle, key: VaultKey, head: Pin) -> "WorkerVault":
        return cls(
            key, handle.place, handle.record_files.store.place, _endpoint(handle), handle.connection.profile, head
        )

    def follow(self) -> tuple[Handle, View]:
        """A worker that sees something else is set up wrongly: that is no evidence against the host."""
        connection = Connection(None, self.endpoint_url, self.profile)
        stores = connection.open(self.place), connection.open(self.records)
        handle = Handle(*stores, self.key, None, connection, SINGLE_SITE)
        with ignoring(IntegrityError):
            view = handle.log.view_at(self.head.number)
            if view.state.pin == self.head and _has_root(handle):
                return handle, view
        raise UsageError(f"a worker does not see the vault at {self.place}: give each the same mounts and endpoint")


def _has_root(handle: Handle) -> bool:
    return not os.path.isabs(handle.place) or os.path.isdir(handle.place)


def reachable_by_others(handle: Handle) -> bool:
    """A caller's own client, or moto's mock of S3, exists only in this process."""
    if handle.store.traits.local and handle.record_files.store.traits.local:
        return True
    mocked = "moto" in sys.modules and "://127.0.0.1:" not in (_endpoint(handle) or "")
    return handle.connection.client is None and not mocked


def _endpoint(handle: Handle) -> str | None:
    named = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    return handle.connection.endpoint_url or named or None


def refuse_in_the_clear(scheduler: str) -> None:
    """For jobs that carry a secret key. An SSH tunnel to the scheduler counts as loopback."""
    with suppress(ValueError):
        address = urlsplit(scheduler if "://" in scheduler else f"tcp://{scheduler}")
        if address.scheme in ("tls", "wss") or address.hostname == "localhost":
            return
        if ipaddress.ip_address(address.hostname or "").is_loopback:
            return
    raise UsageError(
        f"workers that tag are sent the vault's secret key, which would travel to {scheduler!r} in the clear: "
        "name the scheduler as tls://host:8786; docs/scale.md shows how"
    )


@contextmanager
def on_dask(handle: Handle, scheduler: str, forget: Callable[[], None]) -> Iterator[Workers]:
    """Dask runs again whatever a lost worker held. `forget` runs on every worker at the end."""
    if not reachable_by_others(handle):
        raise UsageError("a client of your own cannot be sent to Dask workers: open the vault without one")
    client = _connect(scheduler)
    from distributed import KilledWorker

    counted = [float("-inf"), 0.0]

    def slots() -> int:
        if time.monotonic() - counted[0] > _RECOUNT_SECONDS:
            counted[:] = time.monotonic(), sum(client.nthreads().values())
        return max(int(counted[1]), 1)

    def wait_for_one() -> None:
        try:
            client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS)
        except TimeoutError:
            raise Unavailable(f"the scheduler at {scheduler} has no workers: start some with `dask worker`") from None

    try:
        wait_for_one()
        yield Workers(client.get_executor(pure=False).submit, slots, wait_for_one)
    except (KilledWorker, CancelledError, OSError) as error:
        raise Unavailable(f"the cluster at {scheduler} failed ({type(error).__name__}): run it again") from None
    except ImportError as error:
        raise UsageError(f"a Dask worker lacks {error.name}: install this version of pdpstore on each") from None
    finally:
        with ignoring(Exception):
            if client.status == "running":
                client.run(forget, on_error="ignore")
        _close(client)


def _connect(scheduler: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise UsageError("--scheduler needs Dask", advice="run `pip install distributed`") from None
    if not scheduler.strip():
        raise UsageError("name the scheduler, as in tcp://host:8786")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its failures come back as errors
    # Made in two steps: a client that failed to connect must be closed now, or it hangs the interpreter's exit.
    client: Any = object.__new__(distributed.Client)
    try:
        with ExitStack() as on_failure:
            on_failure.callback(_close, client)
            client.__init__(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            on_failure.pop_all()
    except (ValueError, TypeError, RuntimeError, AssertionError, FileNotFoundError) as error:
        raise UsageError(f"cannot use the scheduler {scheduler!r}: {error}; see docs/scale.md") from None
    except OSError:
        raise Unavailable(f"no Dask scheduler answers at {scheduler}: check the address and the TLS files") from None
    return client


def _close(client: Any) -> None:
    with ignoring(Exception):
        client.close()
