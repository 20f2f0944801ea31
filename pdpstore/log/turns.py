"""One batch's wait in the queue: until another process has committed it, or it is this process's turn."""

import random
import time
from collections.abc import Callable, Sequence

from pdpstore.log.proposals import Proposal, settle
from pdpstore.log.queue import Kind, Queue, Ticket
from pdpstore.log.reader import LogReader
from pdpstore.log.signers import Signer
from pdpstore.log.view import View
from pdpstore.records.commit_files import Put
from pdpstore.records.commits import MAX_CHANGES

_ROUND_TRIPS_OF_PATIENCE = 16
_LEAST_PATIENCE = 0.25
_MOST_PATIENCE = 15.0
_LONGEST_WAIT = 30.0
"""Seconds after which a process races again, whatever the queue shows."""
_BACKGROUND_PAUSE = 0.5
_SHORTEST_POLL = 0.01


class Turn:
    """A batch's place in the queue, which it keeps over lost races."""

    def __init__(self, queue: Queue, log: LogReader, batch: Sequence[Proposal], since: int) -> None:
        self._queue = queue
        self._log = log
        self._batch = batch
        self._since = since
        self._losses = -1
        self._ticket: Ticket | None = None
        self._others: list[Ticket] = []
        self._included: list[Ticket] = []
        self._finished: list[Ticket] = []
        self.met_others = False

    def wait(self, view: View, signer_for: Callable[[View], Signer]) -> View:
        """Returns the head to commit on. Proposals that another process has committed meanwhile are settled."""
        ticket = self._post(view, signer_for(view))
        began = moved = time.monotonic()
        ahead = None
        if ticket.kind == "background":
            time.sleep(_BACKGROUND_PAUSE * random.uniform(1, 2))
        while True:
            asked = time.monotonic()
            view = self._look(view, is_far_behind=ticket.kind == "background")
            round_trip = time.monotonic() - asked
            settle([proposal for proposal in self._batch if self._is_logged(proposal, view)], view)
            if all(proposal.outcome is not None for proposal in self._batch):
                self._ticket = None  # whoever committed it removes it
                return view
            first = self._first_ahead_of(ticket)
            if first is None or time.monotonic() - began > _LONGEST_WAIT:
                return view
            if first != ahead:
                ahead = first
                moved = time.monotonic()
            elif time.monotonic() - moved > _patience(first, round_trip):
                self._queue.give_up(first)
            time.sleep(max(0.0, _SHORTEST_POLL - round_trip))

    def _post(self, view: View, signer: Signer) -> Ticket:
        live = [proposal for proposal in self._batch if proposal.outcome is None]
        for proposal in live:
            proposal.shared = proposal.share(view) if proposal.share else ()
        puts = [put for proposal in live for put in proposal.shared]
        if not all(proposal.shared for proposal in live):
            puts = []
        is_patient = all(proposal.is_patient and proposal.is_patient() for proposal in live)
        kind: Kind = "turn" if not puts else "background" if is_patient and self._losses < 0 else "puts"
        self._losses = min(self._losses + 1, 99)
        outdated = self._ticket
        self._ticket = ticket = self._queue.post(view, self._since, self._losses, puts, kind, signer)
        self._queue.remove([outdated] if outdated else [])
        return ticket

    def _look(self, view: View, is_far_behind: bool) -> View:
        listed: list[Ticket] = []

        def list_tickets() -> None:
            listed.extend(ticket for ticket in self._queue.tickets() if ticket != self._ticket)

        if is_far_behind:
            view = self._log.view()
            if not all(self._is_logged(proposal, view) for proposal in self._batch):
                list_tickets()
        else:
            view = self._log.step_ahead(view, list_tickets)
        self._others = [ticket for ticket in listed if not self._queue.is_served(ticket, view)]
        self._finished = [
            ticket for ticket in listed if self._queue.is_served(ticket, view) and ticket.since < view.number - 8
        ]
        self.met_others |= bool(listed) or view.number > self._since + 1
        return view

    def _is_logged(self, proposal: Proposal, view: View) -> bool:
        recent = self._log.recent
        return bool(proposal.shared) and all(recent.has_logged(put.entry.attempt, view) for put in proposal.shared)

    def _first_ahead_of(self, own: Ticket) -> Ticket | None:
        return next((ticket for ticket in self._others if ticket < own and ticket.kind != "background"), None)

    def others_puts(self, view: View) -> list[Put]:
        """The puts to commit for other processes, on keys that neither this batch nor an older ticket touches."""
        live = [proposal for proposal in self._batch if proposal.outcome is None]
        if any(proposal.signer for proposal in live):
            return []
        taken = {key for proposal in live for key in proposal.keys}
        puts: list[Put] = []
        self._included = []
        for ticket, offered in self._queue.offers(view, [t for t in self._others if t.kind != "turn"]).items():
            keys = {put.key for put in offered}
            if offered and taken.isdisjoint(keys) and len(taken) + len(keys) <= MAX_CHANGES // 2:
                taken |= keys
                puts += offered
                self._included.append(ticket)
            elif not offered and ticket.kind == "background":
                self._included.append(ticket)  # its owner, if it is alive, does not depend on it
        return puts

    def leave(self, has_committed: bool) -> None:
        served = self._included + self._finished if has_committed else []
        self._queue.remove([*served, *filter(None, [self._ticket])])


def _patience(ticket: Ticket, round_trip: float) -> float:
    return min(max(_ROUND_TRIPS_OF_PATIENCE * round_trip, _LEAST_PATIENCE) * float(2**ticket.losses), _MOST_PATIENCE)
