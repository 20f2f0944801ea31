"""Looking for lost commits in listings of the log. `log --verify` reads and verifies every commit instead."""

import secrets
from collections.abc import Iterable

from pdpstore.log.view import View
from pdpstore.protocol.sweeps import CHECKED_COMMITS
from pdpstore.records import paths
from pdpstore.util.threads import parallel_map
from pdpstore.vault.handle import Handle


def lost_in_a_sample(handle: Handle, view: View) -> int:
    """Count among the newest commits and one random older stretch, so that a long log costs a sweep no more."""
    newest = view.number // paths.LOG_STRETCH
    return _lost(handle, view, {newest, max(newest - 1, 0), secrets.randbelow(max(newest - 1, 1))})


def lost_from(handle: Handle, first: int) -> int:
    """Count among the `CHECKED_COMMITS` commits from `first` on."""
    view = handle.log.view()
    last = min(first + CHECKED_COMMITS - 1, view.number)
    return _lost(handle, view, range(first // paths.LOG_STRETCH, last // paths.LOG_STRETCH + 1))


def _lost(handle: Handle, view: View, stretches: Iterable[int]) -> int:
    def lost_in(stretch: int) -> int:
        wanted = range(stretch * paths.LOG_STRETCH, min((stretch + 1) * paths.LOG_STRETCH, view.number + 1))
        listed = handle.record_files.store.list(paths.log_stretch(stretch))
        return len(set(wanted).difference(paths.commit_number(info.key) for info in listed if info.size))

    return sum(parallel_map(lost_in, list(stretches), handle.record_files.width))
