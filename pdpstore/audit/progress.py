"""Progress callbacks of audits."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Called with the number of blocks challenged so far, and the number planned."""


class CombinedProgress:
    """Adds up the progress of several audits, which may run in different threads, for one callback."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress
        self._counts: dict[object, tuple[int, int]] = {}

    def part(self) -> Progress:
        """The callback for one more audit."""
        name = object()

        def update(done: int, planned: int) -> None:
            self._counts[name] = (done, planned)
            if self._progress:
                counts = list(self._counts.values())
                self._progress(sum(count[0] for count in counts), sum(count[1] for count in counts))

        return update
