"""The log as people read it: who changed what, when, and which bytes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

from pdpstore.errors import UsageError
from pdpstore.history.authors import Authors
from pdpstore.records.codec import key_text
from pdpstore.records.commit_files import Change, Commit, Put, Span
from pdpstore.records.commits import (
    Claim,
    Collect,
    Condemn,
    KeyChange,
    Move,
    Note,
    Release,
    Remove,
    Supersede,
    VaultChange,
)
from pdpstore.records.excuses import CLOCK_SKEW
from pdpstore.records.move_notes import move_in
from pdpstore.records.notes import REFRESHED, REFUSED, UNTRACKED
from pdpstore.records.roster import Roster
from pdpstore.util.text import time_text
from pdpstore.vault.handle import Handle

ACTIONS = (
    *("put", "copy", "adopt", "insert", "replace", "remove", "edit", "delete", "restore", "accept", "expire"),
    *("retag", "repair", "superseded", "init", "roster", "move-tags", "note", "open-claim", "move", "untrack"),
)
_OLDER_IN_A_ROW = 32
UPKEEP = ("claim", "release", "checkpoint", "condemn", "collect", "refresh")


@dataclass(frozen=True, kw_only=True)
class Event:
    """One change in the log, as `pdpstore log` shows it."""

    commit: int
    time: int
    """By its committer's clock, in seconds since 1970."""
    writer: str
    action: str
    key: str | None = None
    size: int | None = None
    """Of the object, afterwards."""
    ranges: list[tuple[int, int]] = field(default_factory=list)
    """The bytes written, by their offsets afterwards; each end is excluded."""
    removed: list[tuple[int, int]] = field(default_factory=list)
    """The bytes that an edit took out or overwrote, by their offsets before."""
    committed_by: str | None = None
    """Who rolled the write forward, where its writer did not commit it."""
    detail: str = ""


@dataclass(frozen=True, kw_only=True)
class Filter:
    """Which events to list."""

    key: str = ""
    """That key and all below it as a folder; with a final slash, only those below."""
    writer: str | None = None
    actions: Sequence[str] = ACTIONS
    since: float | None = None
    until: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.actions, str):
            raise UsageError(f"give actions as a list, such as [{self.actions!r}]")
        if not all(isinstance(moment, int | float | None) for moment in (self.since, self.until)):
            raise UsageError("since and until are seconds since 1970, as `datetime.timestamp()` gives them")
        if unknown := [action for action in self.actions if action not in ACTIONS + UPKEEP]:
            close = get_close_matches(str(unknown[0]), ACTIONS + UPKEEP, 1, 0.75)
            advice = f"did you mean {close[0]!r}?" if close else f"choose among {', '.join(ACTIONS + UPKEEP)}"
            raise UsageError(f"the log has no action {unknown[0]!r}", advice=advice)

    def covers(self, key: str) -> bool:
        return key == self.key or key.startswith(self.key.removesuffix("/") + "/")

    def passes(self, event: Event) -> bool:
        return (
            event.action in self.actions
            and self.writer in (None, event.writer)
            and (self.since is None or event.time >= self.since)
            and (self.until is None or event.time <= self.until)
        )


def events(handle: Handle, wanted: Filter) -> Iterator[Event]:
    """Newest first. Each is in the history of the pin, and its signature is checked, before it is given."""
    authors = Authors(handle)
    view = handle.log.view()
    still_open = set(view.state.carried.claims.values())
    older = 0
    earlier_names: set[str] = set()

    def is_wanted(key: str) -> bool:
        return not wanted.key or key in earlier_names or wanted.covers(key)

    for commit, changes in handle.log.backwards(view):
        # One writer's clock may be wrong, so one old commit does not end the search.
        older = older + 1 if wanted.since is not None and commit.header.time < wanted.since - 2 * CLOCK_SKEW else 0
        if older > _OLDER_IN_A_ROW:
            return
        moves = [move for change in changes if isinstance(change, Note) and (move := move_in(change))]
        moves = [move for move in moves if any(map(is_wanted, move))]
        concerned = [
            c for c in changes if (not wanted.key if isinstance(c, VaultChange) else is_wanted(key_text(c.key)))
        ]
        found = [] if wanted.key else list(_events_of_header(authors, commit))
        found += _explained([_event_of(authors, commit, change) for change in concerned], changes)
        found += (replace(_blank(authors, commit), action="move", key=new, detail=f"from {old}") for old, new in moves)
        earlier_names.update(old for old, _ in moves if wanted.key)
        if "open-claim" in wanted.actions:
            claims = (change for change in concerned if isinstance(change, Claim) and change in still_open)
            found += (_open_claim(_blank(authors, commit), claim) for claim in claims)
        yield from filter(wanted.passes, reversed(found))


def _explained(found: Sequence[Event], changes: Sequence[Change]) -> Iterator[Event]:
    """The events of one commit, renamed by its notes, and without those notes or the two halves of a move."""
    notes = {change for change in changes if isinstance(change, Note)}
    moves = {note: move for note in notes if (move := move_in(note))}
    halves = {half for old, new in moves.values() for half in (("accept", old), ("copy", new))}
    renamed = {"repair": "refresh"} if REFRESHED in notes else {"accept": "untrack"} if UNTRACKED in notes else {}
    for event in found:
        explains = event.action == "note" and (
            Note(event.detail) in (REFRESHED, REFUSED, UNTRACKED) or Note(event.detail) in moves
        )
        if not explains and (event.action, event.key) not in halves:
            yield replace(event, action=renamed.get(event.action, event.action))


def _open_claim(blank: Event, claim: Claim) -> Event:
    detail = f"to {claim.purpose}, by {time_text(claim.deadline)}"
    return replace(blank, action="open-claim", key=key_text(claim.key), detail=detail)


def _blank(authors: Authors, commit: Commit) -> Event:
    return Event(commit=commit.header.number, time=commit.header.time, writer=authors.name(commit), action="")


def _events_of_header(authors: Authors, commit: Commit) -> Iterator[Event]:
    header = commit.header
    blank = _blank(authors, commit)
    if header.number == 0:
        yield replace(blank, action="init")
    elif header.roster.since == header.number:
        yield replace(blank, action="roster", detail=_members_text(authors.signed(commit).roster))
    elif header.checkpoint:
        yield replace(blank, action="checkpoint", detail=f"objects: {header.checkpoint.catalogue.leaves:,}")


def _event_of(authors: Authors, commit: Commit, change: Change) -> Event:
    blank = _blank(authors, commit)
    if not isinstance(change, Put):
        return _other_event(blank, change)
    if change.rolled_forward:
        blank = replace(blank, writer=authors.name(commit, change), committed_by=blank.writer)
    return _put_event(blank, change)


def _members_text(roster: Roster) -> str:
    names = [member.name for member in roster.members if not member.revoked]
    more = f" and {len(names) - 8:,} more" if len(names) > 8 else ""
    return f"no. {roster.serial}" + ("" if roster.group else f", writers: {', '.join(names[:8])}{more}")


def _put_event(blank: Event, put: Put) -> Event:
    size = put.entry.size
    span = put.span
    event = replace(blank, action=put.how, key=key_text(put.key), size=size)
    if span:
        ranges = _range(span.at, span.added)
        removed = _range(span.at, span.removed)
        return replace(event, action="edit" if put.rolled_forward else _kind_of(span), ranges=ranges, removed=removed)
    return event if put.how in ("retag", "repair") else replace(event, ranges=_range(0, size))


def _range(start: int, length: int) -> list[tuple[int, int]]:
    return [(start, start + length)] if length else []


def _kind_of(span: Span) -> str:
    return "insert" if not span.removed else "remove" if not span.added else "replace"


def _other_event(blank: Event, change: KeyChange | VaultChange) -> Event:
    match change:
        case Remove(key, how):
            return replace(blank, action=how, key=key_text(key))
        case Supersede(key):
            return replace(
                blank,
                action="superseded",
                key=key_text(key),
                detail="the store refused it, or another write took its place",
            )
        case Claim(key, _, purpose):
            return replace(blank, action="claim", key=key_text(key), detail=f"to {purpose}")
        case Release(key):
            return replace(blank, action="release", key=key_text(key))
        case Move(tag_key):
            return replace(blank, action="move-tags", detail=f"of tag key {tag_key}")
        case Note(text):
            return replace(blank, action="note", detail=text)
        case Condemn():
            return replace(blank, action="condemn")
        case Collect():
            return replace(blank, action="collect")
