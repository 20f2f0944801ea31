"""The algorithms that manifests name, and the comparison of an object's bytes with what they list."""

import hashlib
from collections.abc import Iterator
from typing import Protocol

from blake3 import blake3

from pdpstore.errors import IntegrityError
from pdpstore.store import ObjectInfo

SIZE = "size"
"""Stands in the place of an algorithm where a manifest gives a length."""
HEX_DIGITS = {"md5": 32, "sha1": 40, "sha224": 56, "sha256": 64, "sha384": 96, "sha512": 128}
HEX_DIGITS |= {"blake2b": 128, "blake3": 64, "sha3_256": 64, "sha3_512": 128}
_ALIASES = {"b2": "blake2b", "blake2b512": "blake2b", "b3": "blake3", "sha3256": "sha3_256", "sha3512": "sha3_512"}
_ALIASES |= {f"sha2{bits}": f"sha{bits}" for bits in (224, 256, 384, 512)}


class _Hash(Protocol):
    def update(self, data: bytes, /) -> object: ...

    def hexdigest(self) -> str: ...


def algorithm_named(name: str) -> str | None:
    plain = name.lower().replace("-", "").replace("_", "")
    return plain if plain in HEX_DIGITS else _ALIASES.get(plain)


def matching(expected: str, info: ObjectInfo, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Pass the chunks on, and raise after the last unless every ALGORITHM:HEX in `expected` is right."""
    listed = [word.partition(":")[::2] for word in expected.split()]
    hashes: dict[str, _Hash] = {
        name: blake3() if name == "blake3" else hashlib.new(name, usedforsecurity=False)
        for name, _ in listed
        if name != SIZE
    }
    size = 0
    for chunk in chunks:
        size += len(chunk)
        for one in hashes.values():
            one.update(chunk)
        yield chunk
    for name, value in listed:
        if value != (str(size) if name == SIZE else hashes[name].hexdigest()):
            cause = f"{info.key!r} does not match the {name} that the manifest lists for it"
            raise IntegrityError(cause, info.key, advice="restore it from a copy")
