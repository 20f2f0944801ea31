"""Keeping an application's botocore event handlers from rewriting pdpstore's own requests.

The handlers still see those requests, and may add to them what a gateway or a policy needs.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from urllib.parse import urlsplit

from pdpstore.errors import UsageError
from pdpstore.store import RECORDS

from .access import access_in
from .client import is_unwrapped

Handler = Callable[..., Any]

PARAMETER_EVENTS = ("provide-client-params", "before-parameter-build")
_REQUEST_EVENTS = ("before-call", "request-created", "before-sign", "before-send")
_SDKS = {"botocore", "boto3", "aiobotocore", "aioboto3", "s3transfer", "awscli", "moto", "pdpstore_adapters"}
_OURS_TO_SET = ("Body", "Checksum", "Content", "If", "Metadata", "Prefix", "Delimiter", "Range", "VersionId", "Start")
_OUR_HEADERS = ("content-", "if-", "range", "x-amz-meta-", "x-amz-checksum", "x-amz-copy-source")
_OUR_HEADERS_ON_RECORDS = (
    *_OUR_HEADERS,
    "x-amz-storage-class",
    "x-amz-tagging",
    "x-amz-object-lock",
    "x-amz-grant",
    "x-amz-server-side-encryption-customer",
)

_already_applied: ContextVar[dict[str, Any] | None] = ContextVar("pdpstore_handlers_applied", default=None)
_is_tagged = ContextVar("pdpstore_body_is_tagged", default=False)


def guard(client: Any) -> None:
    """Put each of the application's handlers, present or future, behind a guard."""
    emitter = getattr(client.meta.events, "_emitter", client.meta.events)
    if not hasattr(emitter, "_pdpstore_is_guarded"):  # several threads may be here at once, so this is set last
        if not issubclass(kind := type(emitter._handlers), _Guarding):
            emitter._handlers.__class__ = type("GuardedHandlers", (_Guarding, kind), {})
        emitter._lookup_cache = {}
        emitter._pdpstore_is_guarded = True


def parameter_handlers(client: Any, operation: str) -> Iterator[tuple[str, Handler]]:
    """The application's handlers that may change a call's parameters, with their events, in botocore's order."""
    emitter = getattr(client.meta.events, "_emitter", client.meta.events)
    for event in (f"{kind}.s3.{operation}" for kind in PARAMETER_EVENTS):
        yield from ((event, one.handler) for one in emitter._handlers.prefix_search(event) if isinstance(one, _Guarded))


@contextmanager
def already_applied(context: dict[str, Any], *, is_tagged: bool = False) -> Iterator[None]:
    """Send a call whose `parameter_handlers` have been run, and have left this in the request's context."""
    token = _already_applied.set(context)
    tagged_token = _is_tagged.set(is_tagged)
    try:
        yield
    finally:
        _is_tagged.reset(tagged_token)
        _already_applied.reset(token)


class _Guarding:
    def prefix_search(self, event: str) -> list[Handler]:
        handlers = super().prefix_search(event)  # type: ignore[misc]
        is_guarded = event.startswith((*PARAMETER_EVENTS, *_REQUEST_EVENTS))
        return [_Guarded(one) if is_guarded and _is_applications(one) else one for one in handlers]


def _is_applications(handler: Handler) -> bool:
    module = getattr(getattr(handler, "func", handler), "__module__", None) or ""
    return module.partition(".")[0] not in _SDKS


class _Guarded:
    def __init__(self, handler: Handler) -> None:
        self.handler = handler

    def __call__(self, **event: Any) -> Any:
        is_about_parameters = event["event_name"].startswith(PARAMETER_EVENTS)
        if is_unwrapped():
            return self._on_own_parameters(event) if is_about_parameters else self._on_own_request(event)
        # After signing, a handler stands for the network, and audits find whatever it changes.
        if _is_tagged.get() and not event["event_name"].startswith((*PARAMETER_EVENTS, "before-send")):
            return self._on_tagged_request(event)
        applied = _already_applied.get()
        if applied is None or not is_about_parameters:
            return self.handler(**event)
        event.get("context", {}).update(applied)
        return None

    def _on_own_parameters(self, event: dict[str, Any]) -> None:
        ours = event["params"]
        shown = {name: dict(value) if isinstance(value, dict) else value for name, value in ours.items()}
        result = self.handler(**event | {"params": shown})
        wanted = result if isinstance(result, dict) else shown
        if RECORDS in ours.get("Key", RECORDS):
            ours.update(access_in(wanted) | ours)
        else:  # an object may need the application's key to be read
            ours.update({name: value for name, value in wanted.items() if not name.startswith(_OURS_TO_SET)} | ours)

    def _on_tagged_request(self, event: dict[str, Any]) -> Any:
        """It is too late to record another key or other bytes. A file that only wraps the body is let through."""
        fields = _fields_of(event)
        path = urlsplit(fields["url"]).path
        body = _body_in(fields)
        result = self.handler(**event)
        sent = _body_in(fields)
        if urlsplit(fields["url"]).path != path or (isinstance(sent, bytes | str) and sent != body):
            raise UsageError(
                f"a handler of {event['event_name']} changed the key or the body after pdpstore had recorded them",
                advice="register it for before-parameter-build",
            )
        return result

    def _on_own_request(self, event: dict[str, Any]) -> Any:
        fields = _fields_of(event)
        before: dict[str, Any] = {
            name: fields[name] for name in ("method", "url", "url_path", "body", "data") if name in fields
        }
        protected = _OUR_HEADERS_ON_RECORDS if RECORDS in fields["url"] else _OUR_HEADERS
        headers = {name: value for name, value in fields["headers"].items() if name.lower().startswith(protected)}
        try:
            return self.handler(**event)
        finally:
            if urlsplit(fields["url"])[2:] == urlsplit(before["url"])[2:]:  # only the host may change, for a gateway
                del before["url"]
            fields.update(before)
            for name in [name for name in fields["headers"] if name.lower().startswith(protected)]:
                del fields["headers"][name]
            for name, value in headers.items():
                fields["headers"][name] = value


def _fields_of(event: dict[str, Any]) -> dict[str, Any]:
    request = event["request"] if "request" in event else event["params"]
    return request if isinstance(request, dict) else vars(request)


def _body_in(fields: dict[str, Any]) -> object:
    body = fields["body"] if "body" in fields else fields["data"]
    return body.getvalue() if isinstance(body, io.BytesIO) else body
