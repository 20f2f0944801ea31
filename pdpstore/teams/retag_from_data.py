"""Tagging afresh, from verified data, every object that still has blocks under an earlier basis."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pdpstore.errors import Archived, Contested, Denied, Expired, IntegrityError
from pdpstore.log.proposals import Proposal
from pdpstore.log.signers import owner_signer
from pdpstore.log.view import View
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Change, Put
from pdpstore.records.entries import Entry
from pdpstore.teams.retag import Progress, Work, extents_or_note
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault import recover
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import identify, stat, unless_raced
from pdpstore.vault.usable_tags import may_enter, retagged

MAX_PASSES = 8
_COMMIT_OBJECTS = 128
_COMMIT_SECONDS = 20


class _Fresh(NamedTuple):
    key: bytes
    replaces: Entry
    entry: Entry


def reread(handle: Handle, work: Work, progress: Progress | None = None) -> None:
    """An object that a writer changes meanwhile is left to the next pass. The log itself says what remains."""
    for _ in range(MAX_PASSES):
        met = False
        ready = list[_Fresh]()
        since = time.monotonic()
        keys = outdated(handle.log.view(), work)
        for fresh in parallel_map(lambda key: _tag_afresh(handle, key, work), keys, width_for(handle.store)):
            met = True
            ready += [fresh] if fresh else []
            if len(ready) == _COMMIT_OBJECTS or time.monotonic() - since > _COMMIT_SECONDS:
                _commit(handle, ready, work)
                ready = []
                since = time.monotonic()
            if fresh and progress:
                progress(fresh.entry.size)
        _commit(handle, ready, work)
        if not met:
            return
    for key in outdated(handle.log.view(), work):  # they must not hold up the move
        work.unread[key_text(key)] = "it kept changing while it was read, or a writer has not finished with it"


def outdated(view: View, work: Work) -> Iterator[bytes]:
    for key, tracked in view.items() if view.roster.basis else ():
        given_up = key_text(key) in work.damaged or key_text(key) in work.unread
        extents = () if given_up else extents_or_note(view.record_files, key, tracked.entry, work)
        if any(extent.run.basis != view.roster.basis for extent in extents):
            yield key


def _tag_afresh(handle: Handle, key: bytes, work: Work) -> _Fresh | None:
    try:
        view = handle.log.view()
        info = stat(handle, key)
        found = identify(handle, view, key, info)
        if found.record is not None:
            recover.roll_forward(handle, key)
        elif info and found.entry:
            with unless_raced(handle, found.view, key, info):
                return _Fresh(key, found.entry, retagged(handle, found.view, found.entry, info))
    except Contested:
        pass
    except IntegrityError as error:
        work.damaged[key_text(key)] = str(error)
    except (Archived, Denied, Expired) as error:
        work.unread[key_text(key)] = str(error)
    return None


def _commit(handle: Handle, ready: Sequence[_Fresh], work: Work) -> None:
    changes: list[Change] = []

    def still_applies(view: View, fresh: _Fresh) -> bool:
        current = view.get(fresh.key)
        return bool(current and current.entry == fresh.replaces and may_enter(handle, view, fresh.key, fresh.entry))

    def decide(view: View) -> list[Change]:
        changes[:] = [Put(fresh.key, fresh.entry, "retag") for fresh in ready if still_applies(view, fresh)]
        return changes

    # Signed by name even in an anonymous vault: `trace` looks through a re-tagging only if it is the owner's.
    handle.commit(Proposal(decide, frozenset(fresh.key for fresh in ready), signer=owner_signer(handle.key)))
    work.objects_reread += len(changes)
