"""Wrapping aiobotocore, aioboto3 and s3fs.

Each call runs through the same wrapper as boto3's, on a worker thread. The application's own request is handed back
to its event loop. Records go through a synchronous client with the same endpoint, credentials and settings, so that
commits also work after the loop has ended.
"""

import inspect
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import botocore.session
from botocore.config import Config
from botocore.credentials import Credentials, ReadOnlyCredentials

from pdpstore.dropin import CommitMode, Download, Home, is_cancelled
from pdpstore.errors import UsageError

from ..bucket import event_handlers
from ..bucket.boto3_sdk import read_times_quickly
from . import async_hashing, async_transfers, boto3_hook, mocks, s3fs_guards
from .async_bodies import BlockingBody, VerifiedBody
from .async_bridge import Bridge
from .boto3_call import BotoCall, ParameterHandlers, is_valid, refusing_to_send, require_valid
from .call import Answer, Call
from .dispatch import OPERATIONS, Wrapper

_SHARED_SETTINGS = (
    "signature_version",
    "connect_timeout",
    "read_timeout",
    "proxies",
    "proxies_config",
    "s3",
    "retries",
    "client_cert",
    "use_dualstack_endpoint",
    "use_fips_endpoint",
)
_CONNECTIONS = 64


def wrap(target: Any, *, strict: bool, home: Home, commit: CommitMode = "wait") -> Any:
    """Changes a client, a resource's client, a session or a file system in place, and returns it."""
    wrap_client = partial(_wrap_client, wrap_twin=partial(boto3_hook.wrap, strict=strict, home=home, commit=commit))
    if hasattr(target, "get_s3"):
        _wrap_results(target, ("get_s3", "set_session"), wrap_client)
        wrap_client(target._s3)
        s3fs_guards.guard_file_system(target)
        target.invalidate_cache()
    elif hasattr(session := getattr(target, "_session", target), "_create_client"):
        _wrap_results(session, ("_create_client",), wrap_client)
    elif boto3_hook.is_s3(client := getattr(getattr(target, "meta", None), "client", target)):
        wrap_client(client)
    else:
        raise UsageError(f"this {type(target).__name__} is no S3 client", advice="wrap it inside its `async with`")
    return target


def _wrap_results(owner: Any, methods: tuple[str, ...], wrap_client: Callable[[Any], None]) -> None:
    async def wrapping(method: Any, *arguments: Any, **options: Any) -> Any:
        client = await method(owner, *arguments, **options)
        wrap_client(client)
        return client

    for name in methods:
        setattr(owner, name, partial(wrapping, getattr(type(owner), name)))


def _wrap_client(client: Any, wrap_twin: Callable[[Any], Any]) -> None:
    if boto3_hook.is_s3(client) and not (isinstance(client, _Wrapped) and client._pdpstore.wrapped_by is wrap_twin):
        event_handlers.guard(client)
        client._pdpstore = _Twin(client, wrap_twin)
        if not isinstance(client, _Wrapped):
            async_hashing.install(client)
            client.__class__ = type(
                type(client).__name__, (_Wrapped, type(client)), async_transfers.methods_for(type(client))
            )


class _LentCredentials(Credentials):  # type: ignore[misc]
    """The asynchronous client's, as they were at its latest call."""

    def __init__(self) -> None:
        super().__init__("", "")
        self.frozen: Any = None

    def get_frozen_credentials(self) -> ReadOnlyCredentials:
        return self.frozen


class _Twin:
    """The synchronous client, and the wrapper that uses it. They are made on a worker, since that takes a while."""

    def __init__(self, client: Any, wrap_twin: Callable[[Any], Any]) -> None:
        self._client = client
        self.wrapped_by = wrap_twin
        self.mock_at_start = mocks.active
        self._credentials = _LentCredentials()
        self._lock = threading.Lock()
        self._made: Any = None

    async def renew_credentials(self) -> None:
        if credentials := self._client._request_signer._credentials:
            self._credentials.frozen = await credentials.get_frozen_credentials()

    @property
    def client(self) -> Any:
        with self._lock:
            self._made = self._made or self.wrapped_by(self._new_client())
            return self._made

    def _new_client(self) -> Any:
        client = self._client
        settings = {name: getattr(client.meta.config, name) for name in _SHARED_SETTINGS}
        config = Config(
            **settings,
            max_pool_connections=_CONNECTIONS,
            ignore_configured_endpoint_urls=True,
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        session = botocore.session.Session()
        session.register_component("data_loader", client._loader)  # parsing S3's description again would stall the loop
        read_times_quickly(session)
        session._credentials = self._credentials
        return session.create_client(
            "s3",
            region_name=client.meta.region_name,
            endpoint_url=client._ruleset_resolver._builtins["SDK::Endpoint"],
            verify=client._endpoint.http_session._verify,
            config=config,
        )


class _Wrapped:
    _pdpstore: _Twin

    @property
    def _pdpstore_transfer(self) -> object:
        return async_transfers.current.get()

    async def _make_api_call(self, operation: str, parameters: dict[str, Any]) -> Any:
        plain = super()._make_api_call  # type: ignore[misc]
        if mocks.active not in (None, self._pdpstore.mock_at_start):
            raise UsageError("this client was made before S3 was mocked, and would reach the real endpoint")
        if operation not in OPERATIONS:
            return await plain(operation, parameters)
        handlers = ParameterHandlers(self, operation, parameters)
        for event, result in handlers.run():
            handlers.take(event, await result if inspect.isawaitable(result) else result)
        if not is_valid(self, operation, handlers.parameters):
            with event_handlers.already_applied(handlers.context), refusing_to_send(operation):
                return await plain(operation, handlers.parameters)  # for botocore's own error
        await self._pdpstore.renew_credentials()
        bridge = Bridge()
        answer = await bridge.in_worker(lambda: _AsyncCall(self, bridge, plain, operation, handlers).run())
        if isinstance(answer.get("Body"), BlockingBody):  # of an object outside any vault
            answer["Body"] = answer["Body"].body
        return answer

    async def _make_request(self, model: Any, *arguments: Any, **options: Any) -> Any:
        require_valid(model.name)
        return await super()._make_request(model, *arguments, **options)  # type: ignore[misc]


class _AsyncCall(BotoCall):
    def __init__(
        self, client: Any, bridge: Bridge, plain: Callable[..., Any], operation: str, handled: ParameterHandlers
    ) -> None:
        super().__init__(client, lambda *call: bridge.on_loop(partial(plain, *call)), operation, handled)
        self._bridge = bridge
        self._twin: _Twin = client._pdpstore
        self.lister = self._twin.client

    def run(self) -> Answer:
        is_cancelled.set(self._bridge.is_cancelled)  # the worker has a context of its own
        wrapper: Wrapper = self.lister._pdpstore
        return wrapper.handle(self)

    def send(self, **changes: Any) -> Answer:
        with async_hashing.sending(changes.get("Body", b"")):
            answer = super().send(**changes)
        return answer | {"Body": BlockingBody(self._bridge, answer["Body"])} if "Body" in answer else answer

    def as_own(self, error: BaseException) -> BaseException:
        if response := getattr(error, "response", None):
            own: BaseException = self._client.exceptions.from_code(response["Error"].get("Code"))(response, self._name)
            return own
        return error

    def as_body(self, download: Download, length: int, received: Any) -> Any:
        return VerifiedBody(self._bridge, download, received, self._twin.renew_credentials)

    def as_time(self, http_date: str) -> Any:
        return Call.as_time(self, http_date)
