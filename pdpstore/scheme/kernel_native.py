"""The two block products, through the C extension in `_blocks.c`."""

import threading
from collections.abc import Sequence

from pdpstore.scheme import _blocks
from pdpstore.scheme.curve import ORDER
from pdpstore.scheme.sectors import SECTOR, Block, sector_count


def _limbs_of(weights: Sequence[int]) -> bytes:
    return _blocks.split(b"".join(weight.to_bytes(32, "little") for weight in weights))


class Evaluator:
    """A `kernel.Evaluator`."""

    def __init__(self, weights: Sequence[int], vector: bool) -> None:
        self._limbs = _limbs_of(weights)
        self._vector = vector

    def evaluate(self, block: Block) -> int:
        return int.from_bytes(_blocks.evaluate(block, self._limbs, self._vector), "little") % ORDER


class Combination:
    """A `kernel.Combination`."""

    _ROWS = 32
    _SLACK = 64
    """The kernel reads a byte past each sector."""

    def __init__(self, max_sectors: int, vector: bool) -> None:
        self._lock = threading.Lock()
        self._vector = vector
        self._longest = max_sectors * SECTOR
        self._stride = self._SLACK
        self._rows = bytearray(self._ROWS * self._stride)
        self._waiting: list[tuple[int, int]] = []  # the weight and length of each filled row
        self._sums = bytearray(max_sectors * _blocks.DIGITS * 8)
        self._sectors = 0

    def add(self, weight: int, block: Block) -> None:
        if len(block) > self._longest:
            raise ValueError("the block is longer than the combination")
        with self._lock:
            if len(block) > self._stride - self._SLACK:
                self._widen(len(block))
            start = len(self._waiting) * self._stride
            memoryview(self._rows)[start : start + len(block)] = block
            self._waiting.append((weight, len(block)))
            if len(self._waiting) == self._ROWS:
                self._multiply()

    def coefficients(self) -> list[int]:
        with self._lock:
            if self._waiting:
                self._multiply()
            raw = _blocks.carried(self._sums, self._sectors)
        size = _blocks.DIGITS * 4
        return [int.from_bytes(raw[at : at + size], "little") for at in range(0, len(raw), size)]

    def _widen(self, length: int) -> None:
        """Rows start narrow, because fresh memory for full rows would cost more than combining short blocks does."""
        if self._waiting:
            self._multiply()
        self._stride = min(2 * sector_count(length) * SECTOR, self._longest) + self._SLACK
        self._rows = bytearray(self._ROWS * self._stride)

    def _multiply(self) -> None:
        weights, lengths = zip(*self._waiting, strict=True)
        sectors = sector_count(max(lengths))
        for row, length in enumerate(lengths):
            start = row * self._stride
            self._rows[start + length : start + sectors * SECTOR] = bytes(sectors * SECTOR - length)
        _blocks.combine(self._rows, self._stride, _limbs_of(weights), sectors, self._sums, self._vector)
        self._waiting.clear()
        self._sectors = max(self._sectors, sectors)
