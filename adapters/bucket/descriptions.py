"""An object's user metadata and content headers, in a form that can travel to another store."""

from collections.abc import Mapping
from typing import Any

from pdpstore.store import METADATA_NAME, METADATA_PREFIX

from .client import Response

CONTENT_HEADERS = ("CacheControl", "ContentDisposition", "ContentEncoding", "ContentLanguage", "ContentType")


def content_encoding(response: Response) -> str:
    """aws-chunked describes how the bytes travelled, not what they are."""
    names = response.get("ContentEncoding", "").split(",")
    return ",".join(name for name in names if name.strip() != "aws-chunked").strip()


def without_our_record(response: Response) -> dict[str, str]:
    return {name.lower(): text for name, text in response.get("Metadata", {}).items() if name.lower() != METADATA_NAME}


def description_of(response: Response) -> dict[str, str]:
    found = {name: response.get(name, "") for name in CONTENT_HEADERS} | {"ContentEncoding": content_encoding(response)}
    found |= {METADATA_PREFIX + name: text for name, text in without_our_record(response).items()}
    return {name: text for name, text in found.items() if text and (name + text).isascii() and text.isprintable()}


def as_parameters(description: Mapping[str, str]) -> dict[str, Any]:
    metadata = {
        name.removeprefix(METADATA_PREFIX): text
        for name, text in description.items()
        if name.startswith(METADATA_PREFIX)
    }
    return {name: description[name] for name in CONTENT_HEADERS if name in description} | {"Metadata": metadata}
