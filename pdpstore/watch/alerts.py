"""Telling others of an event. Its text travels only as data: JSON, and environment variables."""

import html
import json
import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from typing import Any, Protocol

import httpx

from pdpstore.errors import Unavailable, UsageError
from pdpstore.util.text import printable

WEBHOOK_SECONDS = 15.0
COMMAND_SECONDS = 300.0
_STANDARD_ERROR = 2
_HOSTS = {
    "slack": (".hooks.slack.com", ".hooks.slack-gov.com"),
    "teams": (".webhook.office.com", ".logic.azure.com", ".api.powerplatform.com"),
    "healthchecks": (".hc-ping.com",),
}
_SHELL_WORDS = frozenset({"|", "||", "&&", ";", ">", ">>", "<"})

Event = Mapping[str, Any]


class Hook(Protocol):
    """Somewhere to deliver events. One with `wants_heartbeats` set is also told of each audit that finds no damage."""

    def send(self, event: Event) -> None:
        """Raises `Unavailable` unless the event was taken."""


class Webhook:
    """Posts each event to a URL, as JSON in the form that the service expects.

    The service is known by its host, or by a prefix such as healthchecks+https://.
    """

    def __init__(self, url: str) -> None:
        service, plus, rest = url.strip().partition("+")
        service = service if plus and service in _HOSTS else ""
        try:
            self._url = httpx.URL(rest if service else url.strip())
        except (httpx.InvalidURL, ValueError):
            self._url = httpx.URL()
        if self._url.scheme not in ("http", "https") or not self._url.host or not 0 <= (self._url.port or 0) < 65536:
            raise UsageError("a webhook is a URL that begins with https:// or http://")
        by_host = (name for name, hosts in _HOSTS.items() if f".{self._url.host}".endswith(hosts))
        self._service = service or next(by_host, "")
        self.wants_heartbeats = self._service == "healthchecks"

    def _message(self, event: Event) -> tuple[httpx.URL, Event]:
        if self._service == "slack":
            return self._url, {"text": html.escape(event["text"], quote=False), "mrkdwn": False}
        if self._service == "teams":
            text = {"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": event["text"]}]}  # no Markdown
            card = {"type": "AdaptiveCard", "version": "1.2", "body": [text]}
            attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
            return self._url, {"type": "message", "attachments": [attachment]}
        if self._service == "healthchecks":  # it takes any other POST as a success
            path = self._url.path.rstrip("/").removesuffix("/fail") + "/fail" * (
                event["event"] in ("damage", "overdue")
            )
            return self._url.copy_with(path=path), event
        return self._url, event

    def send(self, event: Event) -> None:
        # The path of such a URL is often its secret, so messages name only the host.
        name = f"the webhook at {self._url.host}"
        headers = {"content-type": "application/json"}
        url, message = self._message(event)
        try:
            with httpx.stream(
                "POST", url, content=json.dumps(message), headers=headers, timeout=WEBHOOK_SECONDS
            ) as response:
                if not response.is_success:
                    raise Unavailable(f"{name} answered {response.status_code}")
        except (httpx.HTTPError, OSError, ValueError) as error:
            raise Unavailable(f"{name} gave no answer ({type(error).__name__})") from None


class Command:
    """Split into words once, as a shell would, and run without one."""

    def __init__(self, line: str) -> None:
        try:
            self._words = shlex.split(line.replace("\\", "\\\\") if os.name == "nt" else line)
        except ValueError as error:
            raise UsageError(f"cannot split the command {line!r} into words: {str(error).lower()}") from None
        if not self._words or not shutil.which(self._words[0]):
            raise UsageError(f"the command {line!r} names no program that can be run")
        if _SHELL_WORDS.intersection(self._words):
            raise UsageError("the command runs without a shell: put pipes and redirections in a script, or in sh -c")

    def send(self, event: Event) -> None:
        name = f"the command {self._words[0]}"
        told = {f"PDPSTORE_{field.upper()}": printable(event[field]) for field in ("event", "vault", "text")}
        try:
            ended = subprocess.run(
                self._words,
                input=json.dumps(event).encode() + b"\n",
                stdout=_STANDARD_ERROR,
                env=os.environ | told,
                timeout=COMMAND_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise Unavailable(f"{name} was stopped after {COMMAND_SECONDS:.0f} seconds") from None
        except (OSError, ValueError) as error:
            raise Unavailable(f"{name} could not be run: {error}") from None
        if ended.returncode:
            raise Unavailable(f"{name} ended with {ended.returncode}")
