"""Telling an empty mount point from a loss, where the records are kept elsewhere and so are still there."""

from pdpstore.errors import Error, ignoring
from pdpstore.vault.handle import Handle

_FEW = 2
"""So many objects may well have been all that a folder held."""


def unmounted_hint(handle: Handle) -> str | None:
    """A question for the user, if the vault's folder is empty although it should hold many objects."""
    with ignoring(Error):
        is_empty = handle.key.records and handle.site.traits.local and not any(handle.site.list("", 1))
        if is_empty and handle.log.view().totals()[0] > _FEW:
            return f"{handle.place} is empty: is it mounted?"
    return None
