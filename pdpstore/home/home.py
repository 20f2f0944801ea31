"""A home: the folder where one user keeps keys and pins, never in the vault."""

import os
import re
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Self

from msgspec import structs

from pdpstore.errors import DamagedFile, NoHome, NoKey, UsageError, ignoring
from pdpstore.home import passphrases
from pdpstore.home.damaged_files import reporting_damage, set_aside
from pdpstore.home.folder import place_name
from pdpstore.home.keys import Locked, Secret, VaultKey, without_settings
from pdpstore.home.pin_files import MAX_SAVED_PINS, UNSAVED_PINS, pin_number
from pdpstore.home.place_pins import PlacePins
from pdpstore.records import armor
from pdpstore.records.codec import Fields, Hash
from pdpstore.records.commits import Pin
from pdpstore.util.text import read_text

_IF_KEY_DAMAGED = "import a backup of the key with `pdpstore key import FILE`"
_IF_IDENTITY_DAMAGED = (
    "restore it from a backup. Without one, move it away and run `pdpstore identity`; "
    "the new identity needs new grants and invitations"
)


class Binding(Fields, frozen=True):
    """The vault that this home found at an address. The host cannot put another in its place."""

    vault: Hash


class _Kept(Fields, frozen=True):
    secret: Secret | Locked


class _Origin(Fields, frozen=True):
    address: bytes


class Home(PlacePins):
    """The folder in which one user keeps keys, pins and audit history."""

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self._exported = {key.vault: key for key in _keys_in_environment()} if path is None else {}
        super().__init__(home_path(path), {vault: key.pin for vault, key in self._exported.items()})
        self._opened_at: tuple[VaultKey, str, str] | None = None

    def at(self, key: VaultKey, address: str, place: str) -> "Home":
        """This home as it applies to one of the places that hold a vault."""
        home = self.named(self._name_of(key, address, place))
        home._opened_at = key, address, place
        return home

    def follow_relocation(self) -> None:
        """Since `at` was called, `relocate` may have made this place the original, or a copy."""
        if self._opened_at and (name := self._name_of(*self._opened_at)) != self.place:
            self.place = name
            self.stands_for_original = False

    def named(self, place: str) -> Self:
        home = super().named(place)
        home._opened_at = None
        return home

    def _name_of(self, key: VaultKey, address: str, place: str) -> str:
        origin = self.origin(key)
        sites = map(without_settings, key.sites)
        # Sites that name no endpoint share the vault's, so the same name at another endpoint is a replica.
        shares_endpoint = {os.fsencode(place), key.place} <= set(key.sites) and key.place.startswith(b"s3://")
        is_replica = shares_endpoint and place.startswith("s3://") and address.split("/")[2] != origin.split("/")[2]
        is_original = address == origin or (place in sites and not is_replica)
        return "" if is_original else place_name(address)

    def origin(self, key: VaultKey) -> str:
        """The address of the vault's original place: where this home first knew it, until it is relocated."""
        if not self.was_relocated(key.vault):
            return os.fsdecode(key.address)
        path = self.folder_of(key.vault) / "origin"
        with reporting_damage(path, "delete it. If the vault has moved, run `pdpstore relocate OLD NEW` again"):
            return os.fsdecode(armor.from_text("origin", read_text(path), _Origin, str(path)).address)

    def was_relocated(self, vault: bytes) -> bool:
        return os.path.exists(self.folder_of(vault) / "origin")

    def set_origin(self, vault: bytes, address: str) -> None:
        self.write(self.folder_of(vault) / "origin", armor.to_text("origin", _Origin(os.fsencode(address))))

    def relocate(self, key: VaultKey, old_address: str) -> None:
        """Make the key's place the vault's original one. The pin and the findings go with it."""
        address = os.fsdecode(key.address)
        self.save_key(key)
        self.set_origin(key.vault, address)
        self.bind(address, key.vault)
        if old_address != address and self.bound(old_address) == key.vault:
            self.unbind(old_address)

    def notes_folder(self, vault: bytes) -> Path | None:
        """A folder for this place's caches and notes; None if the home cannot be written."""
        folder = self.folder_of(vault) / f"notes{'-' * bool(self.place)}{self.place}"
        with ignoring(OSError):
            self.make_folder(folder)
            return folder
        return None

    def key(self, vault: bytes) -> VaultKey | None:
        exported = self._exported.get(vault)
        if exported and exported.secret:
            return exported
        return self.saved_key(vault) or exported

    def all_keys(self) -> Iterator[VaultKey]:
        yield from self._exported.values()
        yield from filter(None, map(self._read_key, sorted(self.path.glob("vaults/*/key"))))

    def _read_key(self, path: Path) -> VaultKey | None:
        with reporting_damage(path, _IF_KEY_DAMAGED):
            return VaultKey.parse(read_text(path), str(path)) if os.path.exists(path) else None

    def set_aside_damaged_key(self, vault: bytes) -> Path | None:
        """Make room for a backup. Returns the new path of the key file, if it was damaged."""
        with self.locked(vault), self._writing():
            try:
                self.saved_key(vault)
            except DamagedFile:
                return set_aside(self.folder_of(vault) / "key")
        return None

    def save_key(self, key: VaultKey) -> None:
        """Keep a key. A public key never replaces a secret, nor a member's the owner's."""
        with self.locked(key.vault):
            held = self.saved_key(key.vault)
            if held and held.address != key.address and not key.sites:  # a key exported at a copy does not move it
                self.set_origin(key.vault, self.origin(held))
            if held and held.secret:  # nothing signs an export, and a wrong placement key would misplace blocks
                key = structs.replace(key, placement=held.placement)
            # An owner's backup must get past a forgotten passphrase.
            rescues = held and isinstance(held.secret, Locked) and isinstance(key.secret, Secret) and key.is_owner
            if held and (key.secret is None or (held.is_owner and not rescues)):
                self._write_key(key, held.secret)
            else:
                self._write_key(key, key.secret and _at_rest(key.secret))

    def saved_key(self, vault: bytes) -> VaultKey | None:
        return self._read_key(self.folder_of(vault) / "key")

    def protect_key(self, vault: bytes, passphrase: str | None) -> None:
        """Put a saved key under another passphrase, or under none."""
        with self.locked(vault):
            key = self.saved_key(vault)
            if key is None or key.secret is None:
                raise NoKey(f"{self.path} holds no secret key for this vault: import one with `pdpstore key import`")
            self._write_key(key, key.secret.unlocked().under(passphrase))

    def _write_key(self, key: VaultKey, secret: Secret | Locked | None) -> None:
        self.write(self.folder_of(key.vault) / "key", structs.replace(key, pin=None, secret=secret).to_text())

    def bound(self, address: str) -> bytes | None:
        """The id of the vault known to lie at this address."""
        for key in self._exported.values():
            if key.address == os.fsencode(address):
                return key.vault
        path = self._binding_path(address)
        try:
            return (
                armor.from_text("binding", read_text(path), Binding, str(path)).vault if os.path.exists(path) else None
            )
        except UsageError:
            raise DamagedFile(f"{path} is damaged", advice="delete it, or import the vault's key again") from None

    def bind(self, address: str, vault: bytes) -> None:
        self.write(self._binding_path(address), armor.to_text("binding", Binding(vault)))

    def unbind(self, address: str) -> None:
        """Stop expecting a vault at an address. Its pin and findings stay, in case it is shown there again."""
        with self._writing():
            self._binding_path(address).unlink(missing_ok=True)

    def _binding_path(self, address: str) -> Path:
        return self.path / "places" / place_name(address)

    def forget(self, address: str, place: str = "") -> "tuple[bytes, Home] | None":
        """Drop a place's pin and binding, but never a key. Returns the vault known there, and its `at` view."""
        vault = self.bound(address)
        key = self.key(vault) if vault else None
        here = self.at(key, address, place) if key else self
        with self.locked(vault) if vault else nullcontext(), self._writing():
            if vault is not None:
                for other in () if here.place else self.other_places(vault, address):
                    if pins := other._pins_if_readable(vault):  # the vault may have moved there
                        other._write_pins(vault, sorted(pins, key=pin_number, reverse=True))
                UNSAVED_PINS.pop(here._pin_path(vault), None)
                here._pin_path(vault).unlink(missing_ok=True)
                here._detach(vault)
            self.unbind(address)
        return (vault, here) if vault else None

    def forget_further_site(self, address: str, place: str) -> bytes | None:
        """Drop the binding of a site other than the first, and return its vault. The pin is that of all sites."""
        vault = self.bound(address)
        key = self.key(vault) if vault else None
        if not key or self.at(key, address, place).place or address == self.origin(key):
            return None
        if os.fsencode(place) == key.place:
            return None
        self.unbind(address)
        return vault

    def other_places(self, vault: bytes, address: str) -> list["Home"]:
        """This home at each other address where it has met the vault."""
        own = armor.to_text("binding", Binding(vault))
        paths = (path for path in self.path.glob("places/[0-9a-f]*") if path.name != place_name(address))
        return [self.named(path.name) for path in paths if path.read_bytes().strip() == own.encode()]

    def _pins_if_readable(self, vault: bytes) -> list[Pin]:
        with ignoring(UsageError):
            return self.pins(vault)[:MAX_SAVED_PINS]
        return []

    def _detach(self, vault: bytes) -> None:
        """The user has accepted that this copy need not continue the original's history."""
        if self.place:
            self.write(self.folder_of(vault) / f"detached-{self.place}", "")

    def reset_pin(self, vault: bytes, pin: Pin) -> None:
        """Move the pin anywhere. Only for a user who accepts a rollback."""
        with self.locked(vault):
            UNSAVED_PINS.pop(self._pin_path(vault), None)
            self._write_pins(vault, [pin])
            self._detach(vault)

    def identity(self) -> Secret:
        """This home's own identity, made at first use."""
        path = self.identity_path
        if not os.path.exists(path):
            with self._lock(self.path / "identity.lock"):
                if not path.exists():
                    self.write(path, armor.to_text("secret", _Kept(_at_rest(Secret.generate()))))
        with reporting_damage(path, _IF_IDENTITY_DAMAGED):
            kept = armor.from_text("secret", read_text(path), _Kept, str(path))
        return kept.secret.unlocked()

    @property
    def identity_path(self) -> Path:
        return self.path / "identity"

    def protect_identity(self, passphrase: str | None) -> None:
        self.write(self.identity_path, armor.to_text("secret", _Kept(self.identity().under(passphrase))))


def _keys_in_environment() -> Iterator[VaultKey]:
    """Later ones win."""
    if file := os.environ.get("PDPSTORE_KEY_FILE"):
        text = "\n".join(line for line in read_text(os.path.expanduser(file)).split("\n") if not line.startswith("#"))
        pieces = [piece for piece in re.split(r"(?=pdpstore-key-)", text) if piece.strip(f" \t\n{armor.QUOTES}")]
        yield from (VaultKey.parse(piece, f"{file}, which PDPSTORE_KEY_FILE names,") for piece in pieces or [""])
    if exported := os.environ.get("PDPSTORE_KEY", "").strip():
        yield VaultKey.parse(exported, "PDPSTORE_KEY")


def _at_rest(secret: Secret | Locked) -> Secret | Locked:
    """With a passphrase in the environment, no new secret touches the disk without it."""
    return secret.under(passphrases.preset()) if isinstance(secret, Secret) else secret


def home_path(path: str | os.PathLike[str] | None = None) -> Path:
    chosen = path or os.environ.get("PDPSTORE_HOME")
    try:
        if chosen:
            return Path(chosen).expanduser().absolute()
        import platformdirs

        found = platformdirs.user_data_path("pdpstore", appauthor=False)
    except RuntimeError:
        found = Path()
    if found.is_absolute():
        return found
    if not chosen and (os.environ.get("PDPSTORE_KEY") or os.environ.get("PDPSTORE_KEY_FILE")):
        return Path(os.devnull, "pdpstore")  # such a process works without a home that can be written
    raise NoHome("this user has no home folder to keep keys in", advice="set PDPSTORE_HOME to a folder")
