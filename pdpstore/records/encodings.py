"""Lets an entry vouch for the Content-Encoding that its writer gave, so that a client may decode by it.

Format 1 has no field for this. The entry's salt is signed, so its last four bytes carry a hash of the encoding.
"""

import secrets

from pdpstore.records.codec import hashed
from pdpstore.records.entries import Entry

_DECODED = frozenset({"gzip", "x-gzip", "deflate", "br", "zstd"})


def new_salt(encoding: str = "") -> bytes:
    if not encoding:
        return secrets.token_bytes(16)
    random = secrets.token_bytes(12)
    return random + _mark(random, encoding)


def vouches_for(entry: Entry, encoding: str) -> bool:
    """Only for a short list of names, since a host could search for any other text that has the same mark."""
    return _normal(encoding) in _DECODED and entry.salt[12:] == _mark(entry.salt[:12], encoding)


def encoding_of(entry: Entry | None) -> str:
    """The encoding that an entry vouches for, for a write that keeps its bytes and its headers. Empty if none."""
    return next((encoding for encoding in _DECODED if entry and vouches_for(entry, encoding)), "")


def _normal(encoding: str) -> str:
    return encoding.strip().lower()


def _mark(random: bytes, encoding: str) -> bytes:
    return hashed(b"content encoding", random + _normal(encoding).encode("utf-8", "replace"))[:4]
