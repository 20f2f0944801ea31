"""One audit of one site, as far as its verdict goes. Whoever drives it can lower the verdict, but not raise it."""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

from pdpstore.home.pin_files import PinFiles
from pdpstore.protocol.block_ranks import Population
from pdpstore.protocol.messages import Channel, Scope
from pdpstore.records.codec import key_bytes
from pdpstore.records.commits import Pin
from pdpstore.records.pins import NoPins, Pins
from pdpstore.records.signatures import vault_id
from pdpstore.verifier.challenger import Challenger
from pdpstore.verifier.due_blocks import DueBlocks
from pdpstore.verifier.expected_head import ExpectedHead
from pdpstore.verifier.journal import Journal
from pdpstore.verifier.open_findings import Finding, Lap, Memory, OpenFinding
from pdpstore.verifier.plan import Plan
from pdpstore.verifier.random_sample import Sample
from pdpstore.verifier.subject import Subject
from pdpstore.verifier.verdict import Obligations, Verdict

C = TypeVar("C", bound=Challenger)
MakeChallenger = Callable[[Channel, bytes, Pins, Sequence[Pin | ExpectedHead]], C]


class Verification(Generic[C]):
    """`open`; then a `new_sample`, or challenges for every block; then `remember` and `verdict`.

    `first` answers for the sample. Whatever depends on the journal goes through other challengers, so that a receipt
    can replay the exchanges of `first` from the plan alone. `site` is the site that the owner chose to audit.
    """

    def __init__(
        self, subject: Subject, home: PinFiles | None, plan: Plan, challenger: MakeChallenger[C], site: str = ""
    ) -> None:
        self._new_challenger = partial(challenger, subject.channel(), subject.owner, home or NoPins())
        self._plan = plan
        self.check_head = subject.check_head
        self.journal = Journal(home, vault_id(subject.owner), site, subject.endpoint) if home else None
        self.site = site or None
        self.endpoint = subject.endpoint
        self.beside = subject.beside
        self.mirrors: list[str] = []
        """The names of all of them, where the prover answers for one mirror and nobody chose which."""
        self.now = time.time()
        self.memory = self.journal.memory if self.journal else Memory()
        self.obligations = Obligations(plan.full)
        self.challengers: list[C] = []
        self._also_pinned = list(subject.also_pinned)
        if any(self.memory.expected) and not any(isinstance(pin, ExpectedHead) for pin in self._also_pinned):
            self._also_pinned.append(ExpectedHead.parse("{}:{}".format(*self.memory.expected)))
        self.first = self._add(self._also_pinned)
        self.due = DueBlocks(self.memory.findings, self.challengers, self.now)
        if self.beside:
            self.due.other_sites = {one.finding.site for one in self.memory.findings.values()} - {None, self.endpoint}
        self._sample: Sample | None = None
        self._is_open = False

    def _add(self, also_pinned: Sequence[Pin | ExpectedHead]) -> C:
        challenger = self._new_challenger(also_pinned)
        challenger.ledger = self.obligations.new_ledger()
        self.challengers.append(challenger)
        return challenger

    def open(self) -> Population:
        population = self.first.open(self._plan.scope())
        state = self.first.state
        if not self._plan.sites:
            if state.roster.sites and self.first.site:
                self.site = self.first.site
                self.mirrors = [site.name for site in state.roster.sites.sites]
                self.due.hold_each_to_unnamed(self.mirrors)
            # A head that is behind may list fewer sites, so it cannot show that one has left the vault.
            named = [one.finding.site for one in self.due.open.values() if self.mirrors and self.first.is_behind]
            self.due.other_sites = {*self.mirrors, *self.beside, *named} - {None, self.site}
        if self.check_head:
            self.check_head(state)
        self.obligations.show_head(state, max((pin.number for pin in self.first.pinned), default=0))
        self._is_open = True
        return population

    def open_another(self, scope: Scope, after: Pin | None = None) -> C:
        """At a head that descends from the first, or from the one given."""
        challenger = self._add([after or self.first.state.pin])
        challenger.open(scope)
        return challenger

    def new_sample(self, size: int, closing: Lap | None = None) -> Sample:
        """`closing` is the finished walk of a resumed full audit, which ends with an ordinary sample."""
        if closing:
            self.obligations.show_resumed_walk(closing)
        self._sample = Sample(self.first, replace(self._plan, full=False) if closing else self._plan, size)
        return self._sample

    def unknown_keys(self) -> list[str]:
        """The listed keys that the records lack."""

        def is_unknown(key: str) -> bool:
            inside = [spelling for spelling in self._plan.spellings(key) if spelling.startswith(self._plan.prefix)]
            return bool(inside) and not any(self.first.population.find(key_bytes(spelling)) for spelling in inside)

        return list(filter(is_unknown, self._plan.keys or ()))

    def remember(self, described: Iterable[OpenFinding], laps: dict[str, Lap]) -> None:
        locates = self.memory.locates or bool(self._sample and self._sample.has_located and self.first.channel.remote)
        unmet = [] if self.first.is_open and not self.first.is_behind else self._also_pinned
        expected = max(((pin.number, pin.hash.hex()) for pin in unmet), default=Memory().expected)
        if self.journal:
            memory = Memory(self.due.to_keep(described), dict(laps), locates, expected, self.memory.inherited)
            self.journal.keep(memory, is_mirror=bool(self.mirrors))

    def verdict(self, findings: Collection[Finding]) -> Verdict:
        ledger = self.first.ledger
        sample = self._sample
        if self._is_open and self._has_shown_something():
            self.obligations.show_every_block(ledger, self.first.population.blocks)
            # An endpoint that has located positions before must not pass for an older one that is unable to.
            if sample and sample.is_done() and not (sample.uncovered and self.memory.locates):
                self.obligations.show_sample(ledger, len(sample.extra.union(sample.drawn)))
        return self.obligations.verdict(findings, self.due.still_due(self._plan.scope()))

    def _has_shown_something(self) -> bool:
        population = self.first.population
        is_vacuous = not population.objects or (population.blocks and not self.first.ledger.held)
        return not is_vacuous and not self.unknown_keys()
