"""The interface through which log readers and auditors remember the commits that they have verified."""

from collections.abc import Callable, Sequence
from typing import Protocol

from pdpstore.records.commits import Pin


class Pins(Protocol):
    """The newest commits seen of each vault. A log that does not descend from them has been rolled back."""

    def pins(self, vault: bytes) -> Sequence[Pin]: ...

    def advance_pin(self, vault: bytes, pin: Pin, follows: Callable[[Pin], bool], /) -> Sequence[Pin]:
        """Drop only the pins that `follows` vouches for, and return the others, which may be of another history."""


class NoPins:
    """Pins that remember nothing: for a prover, or for a caller without a home."""

    def pins(self, vault: bytes) -> Sequence[Pin]:
        return ()

    def advance_pin(self, vault: bytes, pin: Pin, follows: Callable[[Pin], bool], /) -> Sequence[Pin]:
        return ()
