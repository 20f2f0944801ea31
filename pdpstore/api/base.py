"""What all groups of a vault's methods share."""

import os
from collections.abc import Callable

from pdpstore.vault.handle import Handle

HomePath = str | os.PathLike[str] | None
"""The folder for keys and pins. Default: PDPSTORE_HOME, or the user's data folder."""
Advance = Callable[[int], None]
"""A progress callback, told how much more has been done."""
Reached = Callable[[int, int], None]
"""A progress callback, told how much has been done and how much is planned."""


class VaultBase:
    """An open vault, without its operations."""

    def __init__(self, handle: Handle, strict: bool = False) -> None:
        self._handle = handle
        self._strict = strict

    def __repr__(self) -> str:
        return f"Vault({self.place!r})"

    @property
    def place(self) -> str:
        """The vault's folder or URL."""
        return self._handle.place

    @property
    def id(self) -> str:
        """The vault's id in hex. It follows from the owner's public key, so copies share it."""
        return self._handle.vault.hex()
