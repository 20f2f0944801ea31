"""Marks the requests of each transfer by s3transfer, whether boto3, the AWS CLI or the application made the manager."""

import importlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Any

from pdpstore.dropin import Transfer


def within(transfer: Transfer, client: Any) -> Any:
    """A twin of a wrapped client, whose requests all belong to one transfer. Any other client is returned as it is."""
    if getattr(client, "_pdpstore_transfer", True) is not None:
        return client
    twin = object.__new__(type(client))
    vars(twin).update(vars(client), _pdpstore_transfer=transfer)
    return twin


def install() -> None:
    """Changes nothing for clients that are not wrapped."""
    with suppress(ImportError, AttributeError):  # botocore can be installed without s3transfer
        manager = importlib.import_module("s3transfer.manager").TransferManager
        if not hasattr(manager._get_submission_task_main_kwargs, "marks_transfers"):
            manager._get_submission_task_main_kwargs = _marking(manager._get_submission_task_main_kwargs)
    if "boto3" in sys.modules:
        _keep_from_crt()


def _marking(task_arguments: Callable[..., dict[str, Any]]) -> Callable[..., dict[str, Any]]:
    @wraps(task_arguments)
    def marked(*arguments: Any, **options: Any) -> dict[str, Any]:
        given = task_arguments(*arguments, **options)
        transfer = getattr(given["client"], "_pdpstore_transfer", None) or Transfer()
        asked = given["transfer_future"].meta.call_args
        if hasattr(asked, "source_client"):
            asked.source_client = within(transfer, asked.source_client)
        return given | {"client": within(transfer, given["client"])}

    vars(marked)["marks_transfers"] = True
    return marked


def _keep_from_crt() -> None:
    """The CRT makes requests of its own, which no wrapper sees."""
    from boto3.s3 import transfer

    create = getattr(transfer, "create_crt_transfer_manager", None)
    if create and getattr(create, "func", None) is not _crt_unless_wrapped:
        transfer.create_crt_transfer_manager = partial(_crt_unless_wrapped, create)


def _crt_unless_wrapped(create: Callable[..., Any], client: Any, config: Any) -> Any:
    return None if hasattr(client, "_pdpstore") else create(client, config)
