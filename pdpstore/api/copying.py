"""Copying files and objects into, out of and between vaults."""

from pdpstore.api.base import HomePath, Reached
from pdpstore.home.home import Home
from pdpstore.operations.copy import Copied, carry_out, plan
from pdpstore.vault.connection import Connection


def copy(
    source: str,
    dest: str,
    *,
    recursive: bool = False,
    strict: bool = False,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: HomePath = None,
    progress: Reached | None = None,
) -> Copied:
    """What `pdpstore cp` does. An object that fails is listed in the result's `errors`, and stops no other."""
    planned = plan(source, dest, recursive, strict, Connection(None, endpoint_url, profile), Home(home))
    return carry_out(planned, progress or (lambda done, total: None))
