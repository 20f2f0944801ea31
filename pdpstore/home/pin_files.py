"""The pins that a home keeps, for each vault and each place that holds it."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from pdpstore.errors import DamagedFile, LimitError, Malformed, StoreWarning, UsageError
from pdpstore.home.folder import HomeFolder
from pdpstore.records import armor
from pdpstore.records.commits import Pin
from pdpstore.util.text import read_text

MAX_SAVED_PINS = 4
UNSAVED_PINS: dict[Path, list[Pin]] = {}  # by the file that this process cannot write


class PinFiles(HomeFolder):
    """A home's `Pins`. `exported` are those of the keys in the environment, by vault."""

    def __init__(self, path: Path, exported: Mapping[bytes, Pin | None]) -> None:
        super().__init__(path)
        self._exported_pins = exported

    def _pin_path(self, vault: bytes) -> Path:
        return self.folder_of(vault) / (f"pin-{self.place}" if self.place else "pin")

    def pins(self, vault: bytes) -> list[Pin]:
        """Every head that this home must find in the vault's history at this place."""
        unsaved = UNSAVED_PINS.get(self._pin_path(vault), [])
        return [pin for pin in (*self._pins_here(vault), *unsaved, self._exported_pins.get(vault)) if pin]

    def _pins_here(self, vault: bytes) -> list[Pin]:
        return self.saved_pins(vault)

    def saved_pins(self, vault: bytes) -> list[Pin]:
        """The newest first. There are several until somebody has seen that they lie on one history."""
        path = self._pin_path(vault)
        try:
            lines = (read_text(path).split() or [""]) if os.path.exists(path) else []
            return [armor.from_text("pin", line, Pin, str(path)) for line in lines]
        except (Malformed, LimitError):
            advice = "restore it from a backup, or run `pdpstore forget VAULT`, which hides any rollback until now"
            raise DamagedFile(f"{path} is damaged", advice=advice) from None

    def advance_pin(self, vault: bytes, pin: Pin, follows: Callable[[Pin], bool] = lambda _: True) -> list[Pin]:
        """Keep a head, in place of the pins that `follows` knows to lie on its history.

        The others stay beside it, and are returned: another process may have been shown a fork.
        """
        try:
            with self.locked(vault):
                saved = self.saved_pins(vault)
                if (pins := _advanced(saved, pin, follows)) != saved:
                    self._write_pins(vault, pins)
        except UsageError as error:  # the commit stands, so the write must not be reported as failed
            if (path := self._pin_path(vault)) not in UNSAVED_PINS:
                warnings.warn(f"the pin is kept only until this process ends: {error}", StoreWarning, stacklevel=2)
            pins = UNSAVED_PINS[path] = _advanced(UNSAVED_PINS.get(path, []), pin, follows)
        return [other for other in pins if other != pin]

    def _write_pins(self, vault: bytes, pins: Sequence[Pin]) -> None:
        self.write(self._pin_path(vault), "\n".join(armor.to_text("pin", pin) for pin in pins))


def _advanced(pins: Sequence[Pin], pin: Pin, follows: Callable[[Pin], bool]) -> list[Pin]:
    strangers = [old for old in pins if old != pin and not follows(old)]
    newest = max([*(old for old in pins if old not in strangers), pin], key=pin_number)
    return sorted([*strangers, newest], key=pin_number, reverse=True)[:MAX_SAVED_PINS]


def pin_number(pin: Pin) -> int:
    return pin.number
