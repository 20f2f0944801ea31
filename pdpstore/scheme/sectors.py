"""A block as a polynomial: its 30-byte sectors, read little-endian, are the coefficients."""

SECTOR = 30
MIN_BLOCK_SIZE = 4 << 10
MAX_BLOCK_SIZE = 1 << 20

Block = bytes | memoryview


def sector_count(length: int) -> int:
    return -(-length // SECTOR)
