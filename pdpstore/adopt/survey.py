"""The first step of adoption: compare the listing with the records, and sort each key by what it needs."""

import time
from collections import Counter
from collections.abc import Iterable

from pdpstore.adopt.backlog import Backlog, Step, Task
from pdpstore.adopt.filters import home_inside, ignore_rules
from pdpstore.adopt.options import AdoptOptions, Mandate
from pdpstore.adopt.result import Adopted
from pdpstore.errors import Missing, NotFound
from pdpstore.log.view import View
from pdpstore.manifests.expected import Expected
from pdpstore.records import paths
from pdpstore.records.catalogue import Tracked
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.key_patterns import selector
from pdpstore.store import ObjectInfo
from pdpstore.util.storage_classes import class_of
from pdpstore.vault.compare_listing import Pair, compared
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import seems_to_be, stat


class Survey:
    """Sorts keys into backlogs, and counts those that need nothing. `young` objects wait, unless they are moves."""

    def __init__(self, handle: Handle, view: View, options: AdoptOptions, mandate: Mandate, tally: Adopted) -> None:
        self._handle = handle
        self._view = view
        self._options = options
        self._mandate = mandate
        self._tally = tally
        self._announced: set[str] = set()
        self.listed = self.tracked = 0
        self.objects_by_class: Counter[str] = Counter()
        self.bytes_by_class: Counter[str] = Counter()

    def run(self, reads: Backlog, doubts: Backlog, young: Backlog, expected: Expected) -> None:
        handle = self._handle
        key = self._mandate.key
        prefix = key_bytes(self._options.prefix)
        selected = selector(self._options.include, self._options.exclude)
        is_ignored = ignore_rules(handle.store) if not self._mandate.accepting else lambda _: False
        home = home_inside(handle)
        self._announced = {info.key.rpartition("-")[0] + "-" for info in handle.record_files.store.list(paths.PENDING)}
        pairs: Iterable[Pair] = compared(handle, self._view, prefix)
        for name, tracked, info in [(key, self._view.get(key), stat(handle, key))] if key else pairs:
            self.listed += 1
            digests = expected.take(name) if tracked or (info and not info.unreadable) else ""
            is_left_out = not tracked and ((home and name.startswith(home)) or is_ignored(name))
            if is_left_out or not selected(name) or (info and class_of(info) in self._options.skip_classes):
                self._tally.excluded += 1
                continue
            self.tracked += tracked is not None
            self._tally.unlisted += bool(info) and not digests and expected.should_list(name)
            size, etag = (info.size, info.etag) if info else (0, "")
            step = self._step_for(name, tracked, info)
            if step in ("new", "stray") and info and is_young(info, self._options):
                self._tally.young += 1
                young.add(Task(name, size, "new", etag))
            elif step:
                task = Task(name, 0 if step in ("expiry", "stray") else size, step, etag, expected=digests)
                (reads if step == "new" else doubts).add(task)
                if info and task.size:
                    self.objects_by_class[class_of(info)] += 1
                    self.bytes_by_class[class_of(info)] += task.size
            if digests and tracked and info:
                reads.add(Task(name, size, "listed", etag, expected=digests))
        for name, reason in expected.absent():
            if name.startswith(prefix) and selected(name):
                self._tally.find(name, Missing(reason))

    def _step_for(self, key: bytes, tracked: Tracked | None, info: ObjectInfo | None) -> Step | None:
        mandate = self._mandate
        tally = self._tally
        if key in mandate.suspects and (tracked or info):
            return "retag" if mandate.suspects[key] == "records-damaged" else "suspect"
        if tracked:
            if info is None or info.unreadable or not seems_to_be(tracked.entry, info):
                return "doubt"
            if self._options.refresh_expiry and not self._handle.store.traits.local:
                return "expiry"
            tally.unchanged += 1
        elif info is None:
            raise NotFound(f"neither the records nor the store have {key_text(key)!r}: check the key")
        elif info.unreadable:
            tally.skip(key, info.unreadable)
        elif self._announced and paths.pending_prefix(key) in self._announced:
            return "doubt"
        else:
            return "stray" if mandate.accepting else "new"
        return None


def is_young(info: ObjectInfo, options: AdoptOptions) -> bool:
    """A time far in the future comes from a wrong clock, and would keep the object out for ever."""
    return abs(time.time() - info.modified) < options.min_age
