"""The endpoint as an AWS Lambda function. It serves the places in PDPSTORE_VAULTS, and writes nothing."""

import asyncio
import logging
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from mangum import Mangum

import pdpstore
from pdpstore.deploy.lambda_bundle import KNOWN_VAULTS
from pdpstore.errors import UsageError
from pdpstore.home.keys import VaultKey
from pdpstore.operations.open_vault import new_handle
from pdpstore.server import access_log, served_vaults
from pdpstore.server.app import create_app
from pdpstore.vault.connection import Connection
from pdpstore.vault.handle import Handle


def handler(event: dict[str, Any], context: Any) -> dict[str, Any]:
    places = tuple(os.environ.get("PDPSTORE_VAULTS", "").split())
    if not places:
        raise UsageError("PDPSTORE_VAULTS names no vault", advice="set it to s3:// places, separated by spaces")
    adapter, loop = _application(places)
    asyncio.set_event_loop(loop)
    return adapter(event, context)


@cache
def _application(places: tuple[str, ...]) -> tuple[Callable[..., dict[str, Any]], asyncio.AbstractEventLoop]:
    logging.basicConfig()  # only where the runtime has not
    access_log.logger.setLevel(logging.INFO)
    known = Path(pdpstore.__file__).parent.with_name(KNOWN_VAULTS)
    keys = [VaultKey.parse(line, KNOWN_VAULTS) for line in known.read_text().split()] if known.exists() else []
    asyncio.set_event_loop(loop := asyncio.new_event_loop())
    app = create_app([_opened(place, {os.fsdecode(key.place): key for key in keys}) for place in places])
    return Mangum(app, lifespan="off"), loop


def _opened(place: str, keys: dict[str, VaultKey]) -> Handle:
    connection = Connection()
    store = connection.open(place)
    if key := keys.get(store.place):
        return new_handle(
            store, connection.open(os.fsdecode(key.records)) if key.records else store, key, None, connection
        )
    return served_vaults.open_vault(place, connection)
