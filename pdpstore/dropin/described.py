"""Checks what a store says of an object whose bytes are not read: callers trust its size, and its absence."""

from contextlib import nullcontext

from pdpstore.errors import Changed
from pdpstore.records.codec import key_bytes
from pdpstore.records.entries import Entry
from pdpstore.store import ObjectInfo
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import unless_raced
from pdpstore.vault.read import confirm_object


def confirm_description(
    handle: Handle, key: str, info: ObjectInfo | None, version: str | None, strict: bool
) -> Entry | None:
    """The signed write that `info` describes; None for an absent or untracked object. May raise `Raced`."""
    found = confirm_object(handle, key, info, version)
    if strict and info and found.entry is None:
        with nullcontext() if version else unless_raced(handle, found.view, key_bytes(key), info):
            cause = f"{key!r} is not tracked by the vault at {handle.place}, so its size cannot be verified"
            raise Changed(cause, key, advice="run `pdpstore adopt` to track it")
    return found.entry
