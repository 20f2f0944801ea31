"""Reed–Solomon parity over a stripe, by ISA-L's Cauchy code through pyeclib."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

from pdpstore.errors import UsageError

# pyeclib puts this much before each fragment. It depends only on the code and the length, so it is not stored.
_HEADER = 80

_drivers = threading.local()


def driver(data: int, parity: int) -> Any:
    known = vars(_drivers)
    name = f"{data}+{parity}"
    if name not in known:
        try:
            from pyeclib.ec_iface import ECDriver
        except ImportError:
            raise UsageError("parity needs pdpstore's `parity` extra (pyeclib), which has wheels for Linux") from None
        known[name] = ECDriver(k=data, m=parity, ec_type="isa_l_rs_cauchy")
    return known[name]


def encode(blocks: Sequence[bytes | memoryview], data: int, parity: int) -> list[memoryview]:
    """The parity of up to `data` blocks, padded with zeros to the length of the first."""
    if not parity:
        return []
    stripe = b"".join(blocks).ljust(data * len(blocks[0]), b"\0")
    return [memoryview(fragment)[_HEADER:] for fragment in driver(data, parity).encode(stripe)[data:]]


def decode(known: Mapping[int, bytes], length: int, data: int, parity: int) -> list[bytes]:
    """All of a stripe's blocks, padded to `length`, from any `data` of them by position."""
    code = driver(data, parity)
    headers = [fragment[:_HEADER] for fragment in code.encode(bytes(data * length))]
    stripe = code.decode([headers[at] + block.ljust(length, b"\0") for at, block in known.items()])
    return [fragment[_HEADER:] for fragment in code.encode(stripe)]
