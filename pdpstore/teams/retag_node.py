"""A re-tagging node. It takes nothing on a coordinator's word: it reads the roster, the tags and the result itself."""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from pdpstore.errors import Denied, IntegrityError, LimitError, RecordsDamaged, StatusError, Unavailable, UsageError
from pdpstore.home import sealed_boxes
from pdpstore.home.keys import Secret
from pdpstore.log.view import View
from pdpstore.records import trust
from pdpstore.records.codec import encode, from_file, hashed, key_text, to_file
from pdpstore.records.commit_files import Body, body_hash
from pdpstore.records.commits import Header, Move, public_hash
from pdpstore.records.excuses import CLOCK_SKEW
from pdpstore.records.listings import SEGMENT_BLOCKS
from pdpstore.scheme import retag_shares
from pdpstore.teams import retag
from pdpstore.teams.retag import Segment
from pdpstore.teams.retag_delegation import mandate_of, open_share
from pdpstore.teams.retag_messages import Asked, Call, Check, Multiply, Vote
from pdpstore.teams.retired_key_guard import RetiredKeyGuard, earlier_view
from pdpstore.util.threads import LruCache, parallel_map
from pdpstore.vault.handle import Handle

CHECK_SECONDS = 5.0
PATIENCE_SECONDS = 3600


@dataclass
class Duty:
    """One share of one key's move."""

    tag_key: int
    position: int
    channel_key: bytes = field(repr=False)
    share: int = field(repr=False)
    unchecked: Iterator[list[Segment]] | None = None
    checked: bool = False
    found_at: float = field(default_factory=time.monotonic)
    called_at: float = field(default_factory=time.monotonic)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def is_own_turn(self, every: float) -> bool:
        """Each node gives those before it time to call, but not for ever: one may keep calling and never finish."""
        quiet, waited = (time.monotonic() - since for since in (self.called_at, self.found_at))
        return quiet >= 2 * every * self.position or waited >= PATIENCE_SECONDS * self.position


class Node:
    """A re-tagging node's work for one vault."""

    def __init__(self, handle: Handle, identity: Secret) -> None:
        self.handle = handle
        self._identity = identity
        self._duties: LruCache[bytes, Duty] = LruCache(64)
        self._legacies: LruCache[int, RetiredKeyGuard] = LruCache(4)

    def duties(self, view: View) -> list[Duty]:
        """The moves that are delegated to this node, and not yet made."""
        return [duty for tag_key in retag.unmoved(view.state) if (duty := self._duty(view, tag_key))]

    def answer(self, view: View, call: Call) -> bytes:
        """`view` is the present head."""
        try:
            duty = self._duty(view, call.tag_key) if call.tag_key in retag.unmoved(view.state) else None
        except StatusError:  # the store's words are not for a caller who may be a stranger
            raise Unavailable("this node cannot read its share from the vault") from None
        if duty is None:
            raise Denied("this node holds no share of that key, or its tags have moved already")
        try:
            request = sealed_boxes.decrypt(
                duty.channel_key, b"node request", b"%d" % duty.position, call.box, Asked
            ).request
        except RecordsDamaged:
            raise Denied("the request was not made for this node under the vault's present mandate") from None
        duty.called_at = time.monotonic()
        match request:
            case Multiply():
                reply: object = retag_shares.move_tags(self._signed_tags(view, duty, request), duty.share)
            case Check():
                reply = self._check_more(view, duty)
            case Vote(header):
                reply = self._vote(duty, header)
        return to_file(sealed_boxes.encrypt(duty.channel_key, b"node reply", hashed(b"node call", call.box), reply))

    def _duty(self, view: View, tag_key: int) -> Duty | None:
        delegation = view.roster.tag_keys[tag_key].delegation
        own = self._identity.public
        if delegation is None or own not in delegation.nodes:
            return None

        def take_up() -> Duty:
            mandate = mandate_of(view.record_files, delegation)
            position = delegation.nodes.index(own)
            share = open_share(self._identity, self.handle.vault, mandate.posts[position])
            return Duty(tag_key, position, mandate.channel_key, share)

        return self._duties.get(delegation.mandate, take_up)

    def _signed_tags(self, latest: View, duty: Duty, request: Multiply) -> list[bytes]:
        legacy = self._legacies.get(request.head, lambda: self._legacy_at(latest, request.head))
        view = legacy.view
        if view.roster.tag_keys[duty.tag_key : duty.tag_key + 1] != (latest.roster.tag_keys[duty.tag_key],):
            raise UsageError(f"commit {request.head} is from before the owner delegated this key")
        extents = []
        for key, segment in request.segments:
            tracked = view.get(key)
            held = view.record_files.extents(tracked.entry) if tracked else ()
            extent = next((e for e in held if (e.run.segment, e.run.tag_key) == (segment, duty.tag_key)), None)
            if tracked is None or extent is None:
                raise UsageError(f"{key_text(key)!r} has no segment {segment.hex()} under the retired key")
            legacy.check(key, tracked, extent)
            extents.append(extent)
        if sum(extent.segment_blocks for extent in extents) > retag.BATCH_TAGS + SEGMENT_BLOCKS:
            raise LimitError(f"a request names at most {retag.BATCH_TAGS + SEGMENT_BLOCKS:,} blocks")
        tables = parallel_map(lambda extent: retag.tags_to_move(legacy, extent), extents, view.record_files.width)
        return retag.as_points(tag for tags in tables for tag in tags)

    def _legacy_at(self, latest: View, number: int) -> RetiredKeyGuard:
        if number > latest.number:
            raise UsageError(f"the log that this node sees ends at commit {latest.number}, before commit {number}")
        return RetiredKeyGuard(self.handle.log, earlier_view(self.handle.log, latest, number))

    def _check_more(self, view: View, duty: Duty) -> bool:
        with duty.lock:
            legacy = RetiredKeyGuard(self.handle.log, view)
            started = time.monotonic()
            unchecked = duty.unchecked or retag.batches(legacy, {duty.tag_key}, retag.Work())
            duty.unchecked = None  # after a failure, the check starts over
            while not duty.checked and time.monotonic() - started < CHECK_SECONDS:
                batch = next(unchecked, None)
                if batch and not retag.is_moved(view, duty.tag_key, batch):
                    raise IntegrityError("the stored tags are not the signed ones, moved to the owner's chosen key")
                duty.checked = batch is None
            duty.unchecked = unchecked
            return duty.checked

    def _vote(self, duty: Duty, header: Header) -> bytes:
        """The rules of trust see to the rest of the header: a commit by nodes can do nothing but this move."""
        changes = (Move(duty.tag_key),)
        if (header.public_changes, header.body) != (public_hash(changes), body_hash(encode(Body(changes)))):
            raise Denied("this node signs only the commit that moves the delegated key")
        if header.checkpoint is not None or abs(header.time - time.time()) > CLOCK_SKEW:
            raise Denied("this node signs no checkpoint, and no commit whose time is far from its own clock's")
        if not duty.checked:
            raise Denied("this node has not yet checked the moved tags")
        return self._identity.signing_key().sign(trust.commit_message(self.handle.key.owner, header))


def parse_call(body: bytes) -> Call:
    try:
        return from_file(body, Call, "the request")
    except RecordsDamaged as error:
        raise UsageError(str(error)) from None
