"""What a prover shows of the writes that happen during an audit: newer commits and pending records."""

from pdpstore.errors import StatusError, ignoring
from pdpstore.log.view import View
from pdpstore.protocol.messages import FOLLOW_COMMITS, FollowRequest, Updates
from pdpstore.records.codec import encode
from pdpstore.records.commit_files import Put, made_public
from pdpstore.records.commits import FRESH, PublicCommit
from pdpstore.records.entries import Entry, SignedWrite
from pdpstore.util.threads import parallel_map
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import identify, stat
from pdpstore.vault.pending_writes import is_signed, record_in

_FOLLOW_BYTES = 2 << 20
"""A reply ends with the commit that passes this, so that it fits a function's payload."""


def updates(handle: Handle, request: FollowRequest) -> Updates:
    # Pending records are sought before the head is loaded, so one that is committed meanwhile shows there.
    before = handle.log.view()
    found = parallel_map(
        lambda key: _pending_record(handle, before, key), list(request.keys), handle.record_files.width
    )
    records = {key: record for key, record in zip(request.keys, found, strict=True) if record}
    view = handle.log.view()
    commits: list[PublicCommit] = []
    sharing: dict[bytes, Entry] = {}
    size = 0
    for commit, body in handle.log.forwards(view, request.since + 1, request.since + FOLLOW_COMMITS):
        commits.append(PublicCommit(commit.header, commit.signature, made_public(body)))
        sharing.update((c.key, c.entry) for c in body if isinstance(c, Put) and c.how not in FRESH)
        size += len(encode(commits[-1]))
        if size > _FOLLOW_BYTES:
            break
    entries = (*sharing.values(), *(record.entry for record in records.values()))
    return Updates(
        tuple(commits),
        tuple(handle.record_files.roster(c.header.roster) for c in commits if c.header.roster.since == c.header.number),
        request.since + len(commits) < view.number,
        tuple((record.intent(key), record.signature) for key, record in records.items()),
        {entry.attempt: tuple(extent.run for extent in handle.record_files.extents(entry)) for entry in entries},
    )


def _pending_record(handle: Handle, view: View, key: bytes) -> SignedWrite | None:
    with ignoring(StatusError):
        return identify(handle, view, key, stat(handle, key)).record
    return None


def entry_of_attempt(handle: Handle, view: View, key: bytes, attempt: bytes) -> Entry | None:
    """The write that a spot names: the key's entry, or a signed record that is not yet in the log."""
    tracked = view.get(key)
    if tracked and tracked.entry.attempt == attempt:
        return tracked.entry
    with ignoring(StatusError):
        info = stat(handle, key)
        for record in (record_in(info) if info else None, *handle.record_files.pending_for(key)):
            if record and record.entry.attempt == attempt and is_signed(view, key, record):
                return record.entry
    return None
