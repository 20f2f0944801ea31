"""How the pins of a vault's places bear on each other. Nothing seen at a copy moves the original's pin."""

import copy
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self

from pdpstore.home.pin_files import PinFiles, pin_number
from pdpstore.records.commits import Pin


class PlacePins(PinFiles):
    """A home's pins, for a vault that it may meet at several places."""

    def __init__(self, path: Path, exported: Mapping[bytes, Pin | None]) -> None:
        super().__init__(path, exported)
        self.stands_for_original = False
        """This place is known to hold the original, so the heads seen here are pinned for the original too."""

    def named(self, place: str) -> Self:
        view = copy.copy(self)
        view.place = place
        return view

    def is_detached(self, vault: bytes) -> bool:
        return os.path.exists(self.folder_of(vault) / f"detached-{self.place}")

    def _pins_here(self, vault: bytes) -> list[Pin]:
        own = self.saved_pins(vault)
        if not self.place or self.is_detached(vault):
            return own
        return list(dict.fromkeys([*own[:2], *self._pins_elsewhere(vault, is_new=not own)]))

    def _pins_elsewhere(self, vault: bytes, is_new: bool) -> list[Pin]:
        """A copy is held to the original's pins. A place met for the first time is also held to the newest of all."""
        original = self.named("").saved_pins(vault)[:2]
        names = [path.name.removeprefix("pin-") for path in self.folder_of(vault).glob("pin-*[0-9a-f]") if is_new]
        others = (other for other in map(self.named, names) if not other.is_detached(vault))
        return original + sorted((pin for other in others for pin in other.saved_pins(vault)), key=pin_number)[-1:]

    def advance_pin(self, vault: bytes, pin: Pin, follows: Callable[[Pin], bool] = lambda _: True) -> list[Pin]:
        if self.place and self.stands_for_original:
            self.named("").advance_pin(vault, pin, follows)
        return super().advance_pin(vault, pin, follows)
