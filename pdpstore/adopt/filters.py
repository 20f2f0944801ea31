"""The keys that adoption always leaves out: those of the vault's ignore rules, and the home's own files."""

import re
from collections.abc import Callable
from pathlib import Path

from pdpstore.errors import LimitError, NotFound, UsageError
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.key_patterns import MAX_PATTERNS
from pdpstore.store import Store
from pdpstore.util.text import decode_text
from pdpstore.vault.handle import Handle

IGNORE_FILE = ".pdpstoreignore"
_MAX_IGNORE_BYTES = 1 << 20
_MAX_WILDCARDS = 5
"""In one rule. The host can write the rules, and matching takes time exponential in this number."""


def ignore_rules(store: Store) -> Callable[[bytes], bool]:
    """Whether an untracked key is to stay so. The rules say nothing about tracked ones, so they hide no loss."""
    try:
        store.stat(IGNORE_FILE)
        with store.read(IGNORE_FILE) as reading:
            data = reading.read(_MAX_IGNORE_BYTES + 1)
    except NotFound:
        return lambda key: False
    from pathspec import GitIgnoreSpec

    if len(data) > _MAX_IGNORE_BYTES:
        raise LimitError(f"{IGNORE_FILE} is larger than {_MAX_IGNORE_BYTES:,} bytes")
    rules = [line for line in decode_text(data, IGNORE_FILE).split("\n") if line.strip() and not line.startswith("#")]
    if len(rules) > MAX_PATTERNS or any(len(re.findall(r"\*+", rule)) > _MAX_WILDCARDS for rule in rules):
        raise LimitError(f"{IGNORE_FILE} holds at most {MAX_PATTERNS:,} rules, each with at most {_MAX_WILDCARDS} `*`")
    try:
        spec = GitIgnoreSpec.from_lines([f"/{IGNORE_FILE}", *rules])
    except (ValueError, re.error) as error:
        raise UsageError(f"{IGNORE_FILE} is not in gitignore's syntax: {error}") from None
    return lambda key: spec.match_file(key_text(key))


def home_inside(handle: Handle) -> bytes:
    """The prefix of this home's own files, if the vault's folder holds them: they change with every commit."""
    home = handle.home.path.resolve() if handle.home and handle.store.traits.local else None
    if home is None or not home.is_relative_to(handle.place):
        return b""
    if home == Path(handle.place):
        raise UsageError(f"the vault {home} is also the home, including its keys: move them, and set PDPSTORE_HOME")
    return key_bytes(home.relative_to(handle.place).as_posix() + "/")
