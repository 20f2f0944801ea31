"""What an entry's signed salt says, since format 1 has no fields for it. Each part is random unless it applies.

random (10 bytes) | hash of those, for a copy (2) | hash of all that and of the writer's Content-Encoding (4)
"""

import secrets

from pdpstore.records.codec import hashed
from pdpstore.records.entries import Entry

_DECODED = frozenset({"gzip", "x-gzip", "deflate", "br", "zstd"})


def new_salt(encoding: str = "", is_copy: bool = False) -> bytes:
    salt = secrets.token_bytes(10)
    salt += _copy_mark(salt) if is_copy else secrets.token_bytes(2)
    return salt + (_mark(salt, encoding) if encoding else secrets.token_bytes(4))


def is_marked_as_copy(entry: Entry) -> bool:
    """Whether the write keeps another object's blocks. A rare false yes only makes auditors look for such blocks."""
    return entry.salt[10:12] == _copy_mark(entry.salt[:10])


def _copy_mark(random: bytes) -> bytes:
    return hashed(b"copy", random)[:2]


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
