"""The queue under `.pdpstore/queue/`, through which busy processes share commits and take turns.

A process that keeps losing races stores a ticket. The oldest ticket's owner commits next, and includes the puts that
the other tickets offer. A ticket without puts asks only for a turn. The queue never decides what is true: create-if-
absent still orders the log, a put is taken only from a ticket that a member has signed, and a ticket that does not go
away is waited for only so long. Versions that do not know the queue just race.
"""

import logging
import secrets
import time
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, structs

from pdpstore.errors import Error, RecordsDamaged, ignoring
from pdpstore.log.reader import LogReader
from pdpstore.log.signers import Signer
from pdpstore.log.view import View
from pdpstore.records import paths, signatures, trust
from pdpstore.records.codec import Count, Fields, Hash, Seconds, encode, from_file, hashed, to_file
from pdpstore.records.commit_files import Put
from pdpstore.records.commits import MAX_CHANGES
from pdpstore.records.signatures import Signature
from pdpstore.util.threads import LruCache, parallel_map

logger = logging.getLogger(__name__)

MAX_TICKETS = 256
"""How many of the oldest tickets are looked at."""
_MAX_TICKET_BYTES = 16 << 20
_OFFER_SECONDS = 360

Kind = Literal["puts", "background", "turn"]
"""A "background" ticket offers puts too, but its owner is asleep, so nobody waits for it to commit."""
_KINDS: dict[str, Kind] = {"p": "puts", "b": "background", "t": "turn"}


class Offer(Fields, frozen=True):
    """Puts whose objects are stored. They hold for as long as no later commit touches their keys or the rules."""

    head: Count
    head_hash: Hash
    expires: Seconds
    puts: Annotated[tuple[Put, ...], Meta(max_length=MAX_CHANGES)]


class SignedOffer(Fields, frozen=True):
    """The content of a ticket that offers puts."""

    offer: Offer
    signature: Signature


class Ticket(NamedTuple):
    """A place in the queue. All of this is in its file's name, so a listing shows it."""

    since: int
    """The head when its owner began to wait. Tickets are served in this order."""
    name: bytes
    """The first put's attempt id, or a random name."""
    kind: Kind
    losses: int
    """How often its owner has had its turn and still lost. Others then wait longer for it."""

    @property
    def path(self) -> str:
        return f"{paths.QUEUE}{self.since:016d}-{self.name.hex()}-{self.kind[0]}-{self.losses}"

    @classmethod
    def parse(cls, path: str) -> "Ticket | None":
        with ignoring(ValueError, KeyError):
            since, name, kind, losses = path.removeprefix(paths.QUEUE).split("-")
            ticket = cls(int(since), bytes.fromhex(name), _KINDS[kind], int(losses))
            return ticket if ticket.path == path and ticket.losses < 100 else None
        return None


class Queue:
    """The tickets of one vault. A store that refuses them costs fairness, and nothing else."""

    def __init__(self, log: LogReader) -> None:
        self._log = log
        self._store = log.record_files.store
        self._width = log.record_files.width**2  # tickets are tiny, and every waiting process is held up by them
        self._given_up: LruCache[Ticket, bool] = LruCache(4 * MAX_TICKETS)

    def tickets(self) -> list[Ticket]:
        """Oldest first, without those that this process has given up waiting for."""
        with ignoring(Error):
            listed = filter(None, (Ticket.parse(info.key) for info in self._store.list(paths.QUEUE, MAX_TICKETS)))
            return sorted(ticket for ticket in listed if not self._given_up.peek(ticket))
        return []

    def is_served(self, ticket: Ticket, view: View) -> bool:
        return self._log.recent.has_logged(ticket.name, view)

    def post(self, view: View, since: int, losses: int, puts: Sequence[Put], kind: Kind, signer: Signer) -> Ticket:
        ticket = Ticket(since, puts[0].entry.attempt if puts else secrets.token_bytes(16), kind, losses)
        offer = Offer(view.number, view.state.pin.hash, int(time.time()) + _OFFER_SECONDS, tuple(puts))
        content = to_file(SignedOffer(offer, signer.sign(_message(view, offer)))) if puts else to_file(())
        logger.debug("queued for a commit, with %d puts to share", len(puts))
        with ignoring(Error):
            self._store.write(ticket.path, content)
        return ticket

    def give_up(self, ticket: Ticket) -> None:
        logger.debug("stopped waiting for the ticket %s", ticket.path)
        self._given_up.put(ticket, True)
        self.remove([ticket])

    def remove(self, tickets: Sequence[Ticket]) -> None:
        def remove(ticket: Ticket) -> None:
            with ignoring(Error):
                self._store.delete(ticket.path)

        list(parallel_map(remove, list(tickets), self._width))

    def offers(self, view: View, tickets: Sequence[Ticket]) -> dict[Ticket, Sequence[Put]]:
        """The verified puts of each ticket. A ticket that cannot be committed on top of this view has none."""

        def load(ticket: Ticket) -> Sequence[Put]:
            with ignoring(Error):
                if data := self._log.record_files.find(ticket.path, _MAX_TICKET_BYTES):
                    return self._verified(view, from_file(data, SignedOffer, "a ticket"))
            return ()

        return dict(zip(tickets, parallel_map(load, list(tickets), self._width), strict=True))

    def _verified(self, view: View, signed: SignedOffer) -> Sequence[Put]:
        offer = signed.offer
        recent = self._log.recent
        trust.check_writer(view.roster, _message(view, offer), signed.signature, "a ticket")
        is_ancestor = recent.leads_to(offer.head, offer.head_hash, view)
        if not is_ancestor or time.time() > offer.expires or recent.rules_changed(offer.head, view):
            return ()
        for put in offer.puts:
            record = put.rolled_forward
            if record is None or structs.replace(put.entry, mark=b"", version="", expires=0) != record.entry:
                raise RecordsDamaged("a ticket offers a put without its writer's record")
            trust.check_intent(view.state, record.intent(put.key), record.signature)
            runs = [extent.run for extent in self._log.record_files.extents(put.entry)]
            is_fresh = put.how in ("put", "copy") and all(view.roster.accepts(run.basis, run.tag_key) for run in runs)
            if not is_fresh or recent.touched(put.key, offer.head, view):
                return ()
        return offer.puts


def _message(view: View, offer: Offer) -> bytes:
    return signatures.message(b"ticket", view.state.vault, hashed(b"offer", encode(offer)))
