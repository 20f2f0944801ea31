"""Wrapping boto3. Only `_make_api_call` sees managed transfers and resources too, and leaves presigned URLs alone."""

import copy
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from pdpstore.dropin import CommitMode, Home, Transfer
from pdpstore.errors import UsageError

from ..bucket import event_handlers
from ..bucket.client import is_unwrapped
from . import transfer_managers
from .boto3_call import BotoCall, ParameterHandlers, is_valid, refusing_to_send, require_valid, with_lent_key
from .dispatch import OPERATIONS, Wrapper

# Each managed transfer, with the position of its Config argument.
_TRANSFERS = {"upload_file": 5, "upload_fileobj": 5, "download_file": 5, "download_fileobj": 5, "copy": 6}


def wrap(target: Any, *, strict: bool, home: Home, commit: CommitMode = "wait") -> Any:
    """Changes a client, a resource's client or a session in place, and returns it."""
    if hasattr(target, "create_client") or hasattr(target, "_session"):
        _wrap_session(getattr(target, "_session", target), partial(wrap, strict=strict, home=home, commit=commit))
        return target
    client = getattr(getattr(target, "meta", None), "client", target)
    if not is_s3(client):
        raise UsageError(
            f"this {type(target).__name__} is no S3 client: wrap boto3.client('s3'), a resource or a Session"
        )
    event_handlers.guard(client)
    client._pdpstore = Wrapper(client, strict, home, commit)
    if not issubclass(kind := type(client), _Wrapped):  # read once, since another thread may be wrapping it too
        client.__class__ = _wrapped_class(kind)
    transfer_managers.install()
    return target


def is_s3(client: Any) -> bool:
    return hasattr(client, "_make_api_call") and client.meta.service_model.service_name == "s3"


def _wrap_session(session: Any, wrap_client: Callable[[Any], Any]) -> None:
    def create_client(*arguments: Any, **options: Any) -> Any:
        client = type(session).create_client(session, *arguments, **options)
        return wrap_client(client) if is_s3(client) else client

    session.create_client = create_client


def _wrapped_class(plain: type) -> type:
    transfers = {name: _managed(getattr(plain, name), at) for name, at in _TRANSFERS.items() if hasattr(plain, name)}
    return type(plain.__name__, (_Wrapped, plain), {"__module__": plain.__module__, **transfers})


class _Wrapped:
    _pdpstore: Wrapper
    _pdpstore_transfer: Transfer | None = None
    _endpoint: Any
    meta: Any

    def _make_api_call(self, operation: str, parameters: dict[str, Any]) -> Any:
        plain = super()._make_api_call  # type: ignore[misc]
        if mocked := self._pdpstore.mock_client():
            return mocked._make_api_call(operation, parameters)
        self._pdpstore.leave_parents_connections(partial(_pool_managers, self._endpoint.http_session))
        if is_unwrapped():
            return plain(operation, with_lent_key(operation, parameters))
        if operation not in OPERATIONS:
            return plain(operation, parameters)
        # The application's handlers come first, so that what is recorded is what they make of the call.
        handlers = ParameterHandlers(self, operation, parameters)
        for event, result in handlers.run():
            handlers.take(event, result)
        with event_handlers.already_applied(handlers.context):
            if not is_valid(self, operation, handlers.parameters):
                with refusing_to_send(operation):
                    return plain(operation, handlers.parameters)  # for botocore's own error
        return self._pdpstore.handle(BotoCall(self, plain, operation, handlers))

    def _make_request(self, model: Any, *arguments: Any, **options: Any) -> Any:
        require_valid(model.name)
        return super()._make_request(model, *arguments, **options)  # type: ignore[misc]


def _pool_managers(http_session: Any) -> list[Any]:
    return [http_session._manager, *http_session._proxy_managers.values()]


def _managed(transfer: Callable[..., Any], config_at: int) -> Callable[..., Any]:
    """Run a transfer on a twin of the client, which marks its requests as one transfer's."""

    @wraps(transfer)
    def method(client: Any, *arguments: Any, **options: Any) -> Any:
        from boto3.s3.transfer import TransferConfig

        config = copy.copy(options.pop("Config", None) or next(iter(arguments[config_at:]), None) or TransferConfig())
        config.preferred_transfer_client = "classic"  # the CRT makes requests of its own, which no wrapper sees
        twin = transfer_managers.within(Transfer(), client)
        return transfer(twin, *arguments[:config_at], **options, Config=config)

    return method
