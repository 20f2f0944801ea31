"""Where a passphrase comes from, and the key that it is stretched into."""

import getpass
import os
import sys
import unicodedata

from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from pdpstore.errors import NoKey, UsageError

PRESENT = "PDPSTORE_PASSPHRASE"
NEW = "PDPSTORE_NEW_PASSPHRASE"

COST = 17
"""scrypt's N is 2 to this power: 128 MiB."""
MAX_COST = 20


def preset(variable: str = PRESENT) -> str | None:
    return os.environ.get(variable) or None


def present() -> str:
    """The passphrase of a key that has one."""
    passphrase = preset() or _typed("Passphrase of the pdpstore key: ")
    if passphrase is None:
        raise NoKey(f"the key is protected by a passphrase: set {PRESENT}, or run this in a terminal")
    return passphrase


def new() -> str:
    passphrase = preset(NEW) or preset()
    if passphrase:
        return passphrase
    passphrase = _typed("New passphrase: ")
    if not passphrase:
        raise UsageError(f"no passphrase was given: type one in a terminal, or set {NEW}")
    if _typed("The same again: ") != passphrase:
        raise UsageError("the two passphrases differ; nothing was changed")
    return passphrase


def stretched(passphrase: str, salt: bytes, cost: int) -> bytes:
    # Keyboards differ in how they compose accents.
    raw = unicodedata.normalize("NFKC", passphrase).encode("utf-8", "surrogatepass")
    return Scrypt(salt, 32, 1 << cost, 8, 1).derive(raw)


def _typed(prompt: str) -> str | None:
    # Standard input may be the data, so standard error tells too whether somebody is there.
    if not any(stream and not stream.closed and stream.isatty() for stream in (sys.stdin, sys.stderr)):
        return None
    try:
        return getpass.getpass(prompt)
    except EOFError:
        return None
