"""The reference for the two block products: matrix products in numpy.

Numbers are cut into limbs so small that every sum of products stays below 2^53. float64 is then exact in any
order of addition, and BLAS does the work with vector instructions. No product has more than 2^18 multiplications:
up to there OpenBLAS stays on the calling thread, so it fights no worker pool and its settings are left alone.
"""

import threading
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pdpstore.scheme.curve import ORDER
from pdpstore.scheme.sectors import SECTOR, Block, sector_count

_LIMBS = SECTOR // 2  # of 16 bits, in a sector
_MAX_PRODUCT = 1 << 18


class Evaluator:
    """Σ sector_j · weight_j for a block: f(α), when the weights are the powers of α. Thread-safe."""

    _WEIGHT_LIMBS = 12  # of 24 bits. Eleven would hold a weight, but BLAS is a third quicker with twelve rows
    _SPAN = 1250  # sectors in one product: sums stay below 2^(16 + 24 + 11)

    # The sum for limbs i and j stands at byte 3i + 2j of the result. Sums that lie 8 bytes apart do not overlap,
    # so each eighth of the places reads as one number.
    _BYTE = np.add.outer(3 * np.arange(_WEIGHT_LIMBS), 2 * np.arange(_LIMBS)).ravel()
    _PLACE = _BYTE % 8 * 8 + _BYTE // 8

    def __init__(self, weights: Sequence[int]) -> None:
        size = 3 * self._WEIGHT_LIMBS
        spans = -(-len(weights) // self._SPAN)
        raw = b"".join(weight.to_bytes(size, "little") for weight in weights).ljust(spans * self._SPAN * size, b"\0")
        octets = np.frombuffer(raw, np.uint8).reshape(spans, self._SPAN, self._WEIGHT_LIMBS, 3).T.astype(np.uint32)
        limbs = octets[0] | octets[1] << 8 | octets[2] << 16
        self._weights = limbs.transpose(2, 0, 1).astype(np.float64, order="C")
        self._scratch = threading.local()

    def evaluate(self, block: Block) -> int:
        sectors = self._as_spans(block)
        spans, width, _ = sectors.shape
        sums = (self._weights[:spans, :, :width] @ sectors).astype(np.int64).sum(axis=0)
        places = np.zeros(64, "<i8")
        np.add.at(places, self._PLACE, sums.ravel())
        raw = places.tobytes()
        return sum(int.from_bytes(raw[64 * byte : 64 * byte + 64], "little") << 8 * byte for byte in range(8)) % ORDER

    def _as_spans(self, block: Block) -> NDArray[np.float64]:
        """The block's limbs by span and sector, padded with zeros, in this thread's buffer."""
        count = sector_count(len(block))
        (words, odd) = divmod(len(block), 2)
        spans = -(-count // self._SPAN)
        width = min(count, self._SPAN)
        size = spans * width * _LIMBS
        if len(getattr(self._scratch, "limbs", ())) <= size:
            self._scratch.limbs = np.empty(size + 1)
        limbs: NDArray[np.float64] = self._scratch.limbs
        limbs[:words] = np.frombuffer(block, "<u2", words)
        limbs[words:size] = 0
        if odd:
            limbs[words] = block[-1]
        return limbs[:size].reshape(spans, width, _LIMBS)


class Combination:
    """Σ weight · f over blocks that arrive one by one, in memory that depends on the block size alone. Thread-safe."""

    _ROWS = 32  # blocks in one product: sums stay below 2^(16 + 32 + 5)
    _WEIGHT_LIMBS = 8  # of 32 bits
    _BATCHES = 128  # between carries: a digit takes 8 sums from each, and stays below 2^(53 + 3 + 7)

    def __init__(self, max_sectors: int) -> None:
        self._lock = threading.Lock()
        self._rows = np.empty((self._ROWS, max_sectors * SECTOR), np.uint8)
        self._waiting: list[tuple[int, int]] = []  # the weight and length of each filled row
        self._sums = np.zeros((self._WEIGHT_LIMBS, max_sectors * _LIMBS), np.int64)
        self._batches = self._sectors = self._limbs = 0  # how much of the sums is in use
        self._coefficients: list[int] = []

    def add(self, weight: int, block: Block) -> None:
        with self._lock:
            self._rows[len(self._waiting), : len(block)] = np.frombuffer(block, np.uint8)
            self._waiting.append((weight, len(block)))
            if len(self._waiting) == self._ROWS:
                self._multiply()
                if self._batches == self._BATCHES:
                    self._carry()

    def coefficients(self) -> list[int]:
        """Lowest first, as many as the longest block has sectors, and not reduced."""
        with self._lock:
            if self._waiting:
                self._multiply()
            self._carry()
            return self._coefficients

    def _multiply(self) -> None:
        weights, lengths = zip(*self._waiting, strict=True)
        sectors = sector_count(max(lengths))
        limbs = max(1, -(-max(weights).bit_length() // 32))
        for row, length in zip(self._rows, lengths, strict=False):
            row[length : sectors * SECTOR] = 0
        raw = b"".join(weight.to_bytes(4 * limbs, "little") for weight in weights)
        left = np.frombuffer(raw, "<u4").reshape(-1, limbs).T.astype(np.float64, order="C")
        rows = self._rows[: len(weights), : sectors * SECTOR].view("<u2")
        step = _MAX_PRODUCT // (self._ROWS * max(limbs, 4))
        tile = np.empty((len(weights), step))
        for at in range(0, rows.shape[1], step):
            part = rows[:, at : at + step]
            floats = tile[:, : part.shape[1]]
            floats[:] = part
            self._sums[:limbs, at : at + part.shape[1]] += (left @ floats).astype(np.int64)
        self._waiting.clear()
        self._batches += 1
        self._sectors = max(self._sectors, sectors)
        self._limbs = max(self._limbs, limbs)

    def _carry(self) -> None:
        """Moves the sums of limbs into whole numbers."""
        sums = self._sums[: self._limbs, : self._sectors * _LIMBS]
        digits = np.zeros((_LIMBS + 2 * self._limbs + 2, self._sectors), np.int64)
        for i, row in enumerate(sums):
            digits[2 * i : 2 * i + _LIMBS] += row.reshape(-1, _LIMBS).T
        values = _whole_numbers(digits)
        for j, earlier in enumerate(self._coefficients):
            values[j] += earlier
        self._coefficients = values
        self._batches = 0
        sums[:] = 0


def _whole_numbers(digits: NDArray[np.int64]) -> list[int]:
    """Σ digits[i] · 2^(16i) for each column. The top rows must leave room for the carries."""
    for i in range(len(digits) - 1):
        digits[i + 1] += digits[i] >> 16
    raw = digits.astype("<u2").T.tobytes()
    size = 2 * len(digits)
    return [int.from_bytes(raw[at : at + size], "little") for at in range(0, len(raw), size)]
