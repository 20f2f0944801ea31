"""Labelled hashes of framed parts: no two uses, and no two ways to cut the input, give the same bytes to hash."""

import hashlib

PREFIX = b"pdpstore/1/"


def digest(label: str, *parts: bytes) -> bytes:
    """SHA-512 of the label and the parts, each after its length in 8 bytes."""
    framed = (len(part).to_bytes(8) + part for part in (PREFIX + label.encode(), *parts))
    return hashlib.sha512(b"".join(framed)).digest()


def hash_weight(label: str, *parts: bytes) -> int:
    """A number from 1 to 2^128 − 1. Zero is left out, because it would drop a term from a sum."""
    return int.from_bytes(digest(label, *parts)[:16]) or 1
