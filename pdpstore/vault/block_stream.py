"""The blocks of one download, each handed on only once it matches its signed digest."""

from collections.abc import Callable, Iterator

from pdpstore.log.record_files import RecordFiles
from pdpstore.vault.block_map import Block, corruption, is_sound


class BlockStream:
    """Iterating may wait for the store: for the digests of each batch, and to explain a bad block.

    A caller that must not wait, such as an event loop, can still take most steps. Once the reading holds
    `next_size` bytes it calls `verify_next`, and if that returns true, the next step makes no request.
    """

    def __init__(
        self, record_files: RecordFiles, key: str, batches: Iterator[Iterator[Block]], read: Callable[[int], bytes]
    ) -> None:
        """`batches` is as from `BlockMap.batches_to_download`."""
        self._record_files = record_files
        self._key = key
        self._batches = batches
        self._read = read
        self._next: Block | None = None
        self._checked: tuple[bytes, bool] | None = None
        """The data of the next block, and whether it is sound."""

    @property
    def next_size(self) -> int:
        """The bytes that `verify_next` will read. Zero if the next step must be left to a caller that may wait."""
        return self._next.end - self._next.start if self._next and not self._checked else 0

    def verify_next(self) -> bool:
        return self._next is not None and self._check(self._next)[1]

    def _check(self, block: Block) -> tuple[bytes, bool]:
        if self._checked is None:
            data = self._read(block.end - block.start)
            self._checked = data, is_sound(self._record_files, block, data)
        return self._checked

    def __iter__(self) -> Iterator[tuple[Block, bytes]]:
        try:
            for blocks in self._batches:
                self._next = next(blocks, None)
                while block := self._next:
                    data, is_signed_data = self._check(block)
                    if not is_signed_data:
                        raise corruption(self._key, [(block.start, block.end)])
                    self._checked = None
                    self._next = next(blocks, None)
                    yield block, data
        finally:
            self._next = None  # a mirror may go on from here, and reading from it waits
