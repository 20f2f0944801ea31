"""Where a damaged object went, if its key no longer holds it. A move keeps the tags, and so keeps the damage."""

from collections.abc import Collection, Iterator

from pdpstore.audit.auditor import Auditor
from pdpstore.errors import RecordsDamaged, ignoring
from pdpstore.records.commits import Listed, PublicChange, public_hash

_MOVE_COMMITS = 256
"""A move stores its new key before it removes the old one, so it may have begun this long before the finding."""


def copies_since(auditor: Auditor, commit: int, shapes: Collection[str]) -> dict[str, set[bytes]] | None:
    """By shape, the keys that were given those very blocks. None if the prover does not show that part of the log."""
    commit = min(commit, auditor.state.head.number)  # a rollback may have been accepted since
    for first in dict.fromkeys([max(commit - _MOVE_COMMITS, 0), commit]):  # the user may have given up older commits
        found: dict[str, set[bytes]] = {}
        with ignoring(RecordsDamaged):
            for change in _changes_after(auditor, first):
                if isinstance(change, Listed) and (shape := change.listing.shape.hash.hex()) in shapes:
                    found.setdefault(shape, set()).add(change.key)
            return found
    return None


def _changes_after(auditor: Auditor, number: int) -> Iterator[PublicChange]:
    """Only the hash chain to the verified head authenticates these, so they count only once all have been taken."""
    head = auditor.state.head
    last_hash = None
    while number < head.number:
        commits = [one for one in auditor.commits_after(number) if one.header.number <= head.number]
        if not commits:
            raise RecordsDamaged("the prover did not show the commits since a finding")
        for commit in commits:
            header = commit.header
            is_next = header.number == number + 1 and last_hash in (None, header.previous)
            if not is_next or header.public_changes != public_hash(commit.changes):
                raise RecordsDamaged("the commits since a finding do not form a chain")
            yield from commit.changes
            number = header.number
            last_hash = header.hash
    if last_hash not in (None, head.hash):
        raise RecordsDamaged("the commits since a finding do not lead to the head")
