"""Which objects a vault has, by its signed records. The store must not be able to leave one out."""

import os
import warnings

from pdpstore.errors import StoreWarning
from pdpstore.log.view import View
from pdpstore.records.codec import key_bytes
from pdpstore.util.ranges import prefix_end
from pdpstore.vault import backlog
from pdpstore.vault.handle import Handle
from pdpstore.vault.recover import catch_up_with_home


def view_for_listing(handle: Handle) -> View:
    """The latest view, once every write that this home has had acknowledged is in the log."""
    backlog.flush_for(handle)
    handle.layout.flush()
    commit_notes_once(handle)
    return handle.log.view()


def commit_notes_once(handle: Handle) -> None:
    """Commit what this home's other processes wrote in the background, before a handle's first read."""

    def commit_or_warn() -> None:
        if failure := catch_up_with_home(handle):
            warnings.warn(failure, StoreWarning, stacklevel=5)

    handle.once.run(catch_up_with_home, commit_or_warn)


def has_objects_below(view: View, folder: str) -> bool:
    prefix = key_bytes(f"{folder}/")
    return any(True for _ in view.items(prefix, prefix_end(prefix)))


def is_local_folder(handle: Handle, key: str) -> bool:
    """Whether a destination means "into this folder". The disk decides only about a name that the records lack."""
    if not handle.store.traits.local:
        return False
    view = view_for_listing(handle)
    if view.get(key_bytes(key)):
        return False
    return has_objects_below(view, key) or os.path.isdir(os.path.join(handle.place, key))
