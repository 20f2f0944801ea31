"""Block names. A tag binds its block to one name, and a name never names two contents."""

import struct

_NAME = struct.Struct(">32sI16sQI")


def block_name(vault: bytes, basis: int, segment: bytes, index: int, length: int) -> bytes:
    """64 bytes: vault id, basis id, segment id, index in the segment, length in bytes."""
    if len(vault) != 32 or len(segment) != 16:  # struct would pad or cut them, and two names could meet
        raise ValueError("a vault id has 32 bytes and a segment id 16")
    try:
        return _NAME.pack(vault, basis, segment, index, length)
    except struct.error as error:
        raise ValueError("a block's basis, index or length is out of range") from error
