"""The one place that says "intact". It does no I/O.

The rules:

1. An audit starts with unmet obligations, and is intact only once all of them are met and no finding stands.
2. Every block that is asked for is an obligation of its own, in a `BlockLedger`.
3. Only evidence meets an obligation. There are three kinds: a `State`, made by `records.trust`; a `Proven`, made by
   `check_proof` here; and an `Excuse`, made by `concurrent_writes`.
4. Whatever the host merely reports (a status, a byte count, the sweep) is a `Finding` or a doubt. No method here
   accepts either as evidence, so it can only keep an audit from being intact.

    obligations = Obligations()
    ledger = obligations.new_ledger()
    obligations.show_head(state, newest_pin)
    ledger.ask(picks, ranks)
    ledger.credit(check_proof(offer))
    obligations.show_sample(ledger, needed=len(picks))
    assert obligations.verdict(findings=[], still_due=[]) == "intact"
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, NamedTuple

from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.records.listings import Listing
from pdpstore.records.trust import State
from pdpstore.scheme import verify
from pdpstore.scheme.curve import Invalid
from pdpstore.scheme.verify import Equation
from pdpstore.util.ranges import Spans, extend, merged, without
from pdpstore.verifier.open_findings import Finding, Lap, OpenFinding

Verdict = Literal["intact", "damaged", "inconclusive"]


class Offer(NamedTuple):
    """A proof whose pairings have not been checked yet. Without an equation it is malformed."""

    state: State
    targets: list[SampledBlock]
    equation: Equation | None


@dataclass(frozen=True)
class Proven:
    """Evidence that the store holds these blocks. Only a function that checks a proof or a digest makes it."""

    picks: Sequence[Pick]


@dataclass(frozen=True)
class Excuse:
    """Evidence that a writer's signed change has replaced a block. Its `successor`, if any, is due in its place."""

    pick: Pick
    successor: Pick | None
    same_block: bool = False
    """Whether the successor is this very block, which the change has kept."""


def check_proof(offer: Offer) -> Proven:
    """Raises `Invalid` unless the proof holds."""
    if offer.equation is None:
        raise Invalid("the proof is malformed")
    verify.check(offer.equation)
    return Proven([target.pick for target in offer.targets])


class BlockLedger:
    """The blocks that have been asked for at one head, and what became of each."""

    def __init__(self) -> None:
        self.proven = 0
        self.excused = 0
        self.delegated = 0
        self.given_up = 0
        self.set_aside = 0
        """Blocks that were given up as archived or expired. The sample draws others in their place."""
        self.gone: set[bytes] = set()
        """The keys of blocks that were excused, set aside, or proven only by a stand-in."""
        self.unproven: dict[Listing, Spans] = {}
        """The blocks that were given up, by write."""
        self.suspected: set[bytes] = set()
        """Keys of which the host has reported a fault in the whole object."""
        self._ranks: Spans = []
        self._waiting: Counter[Pick] = Counter()
        self._excused_keys: set[bytes] = set()

    def ask(self, picks: Iterable[Pick], ranks: Iterable[int] = ()) -> None:
        self._waiting.update(picks)
        extend(self._ranks, ((rank, rank + 1) for rank in ranks))

    def credit(self, evidence: Proven) -> None:
        for pick in evidence.picks:
            self._settle(pick)
            self.proven += 1

    def excuse(self, evidence: Excuse) -> None:
        self._settle(evidence.pick)
        self._excused_keys.add(evidence.pick.listing.key)
        if not evidence.same_block:
            self.gone.add(evidence.pick.listing.key)
        if evidence.successor is None:
            self.excused += 1
        else:
            self.ask([evidence.successor])

    def delegate(self, pick: Pick) -> None:
        """For a block of a spread vault that the owner's own placement key assigns to another site."""
        self._settle(pick)
        self.delegated += 1

    def give_up(self, pick: Pick, set_aside: bool = False) -> None:
        """Stop waiting for a block. This ledger can never be clear again."""
        self._settle(pick)
        extend(self.unproven.setdefault(pick.listing, []), [(pick.block, pick.block + 1)])
        if set_aside:
            self.set_aside += 1
            self.gone.add(pick.listing.key)
        else:
            self.given_up += 1

    def give_up_all(self) -> None:
        for pick in list(self._waiting.elements()):
            self.give_up(pick)

    def _settle(self, pick: Pick) -> None:
        count = self._waiting.pop(pick)  # a block that was never asked for counts for nothing
        if count > 1:
            self._waiting[pick] = count - 1

    @property
    def held(self) -> int:
        """Proven blocks, and those of a spread vault that are another site's to prove."""
        return self.proven + self.delegated

    @property
    def is_clear(self) -> bool:
        """Whether there is evidence for every block that was asked for."""
        return not self._waiting and not self.unproven

    def unasked(self, ranks: Spans) -> Spans:
        self._ranks = merged(self._ranks)
        return without(ranks, self._ranks)

    def has_examined(self, key: bytes) -> bool:
        """Whether each block asked for under this key was itself proven, or else is in `unproven`."""
        return not self._waiting and key not in self._excused_keys


class Duty(Enum):
    """What an audit may have to show, besides each block that it asks for."""

    HEAD = auto()
    """A verified head that descends from every pin."""
    SAMPLE = auto()
    """A fresh sample of the planned size, or every block."""
    WALK = auto()
    """For a full audit: every block, in this run or in the runs that it resumes."""


class Obligations:
    """What one audit of one site has yet to show."""

    def __init__(self, full: bool = False) -> None:
        self._unmet = set(Duty) if full else {Duty.HEAD, Duty.SAMPLE}
        self._ledgers: list[BlockLedger] = []
        self.doubts: list[str] = []
        """Reasons that no evidence in this audit can remove, as sentences for the report."""

    def new_ledger(self) -> BlockLedger:
        self._ledgers.append(BlockLedger())
        return self._ledgers[-1]

    def doubt(self, reason: str) -> None:
        self.doubts.append(reason)

    def show_head(self, evidence: State, newest_pin: int) -> None:
        """A mirror's head may be valid and still be behind what this home has seen."""
        if evidence.head.number >= newest_pin:
            self._unmet.discard(Duty.HEAD)

    def show_sample(self, ledger: BlockLedger, needed: int) -> None:
        if ledger in self._ledgers and ledger.held + ledger.excused >= needed:
            self._unmet.discard(Duty.SAMPLE)

    def show_every_block(self, ledger: BlockLedger, blocks: int) -> None:
        if ledger in self._ledgers and not ledger.unasked([(0, blocks)]):
            self._unmet -= {Duty.SAMPLE, Duty.WALK}

    def show_resumed_walk(self, lap: Lap) -> None:
        """Blocks that earlier runs checked say nothing about now, so the sample is still due."""
        if lap.finished and not lap.unchecked:
            self._unmet.discard(Duty.WALK)

    def verdict(self, findings: Collection[Finding], still_due: Collection[OpenFinding]) -> Verdict:
        """`still_due` are the earlier findings that no evidence has closed, whether or not `findings` names them."""
        is_lacking = self._unmet or self.doubts or still_due or not all(ledger.is_clear for ledger in self._ledgers)
        return combined(["inconclusive" if is_lacking else "intact"], findings)


def combined(verdicts: Iterable[Verdict], findings: Collection[Finding] = ()) -> Verdict:
    """The verdict of several audits with further findings. No audit at all is inconclusive."""
    found = set(verdicts)
    if "damaged" in found or any(finding.is_damage for finding in findings):
        return "damaged"
    return "intact" if found == {"intact"} and not findings else "inconclusive"


def of_each_site(verdicts: Sequence[tuple[str | None, Verdict]], findings: Collection[Finding] = ()) -> Verdict:
    """The verdict of one audit for each site, with the site that signed its answers. No site stands in for another."""
    found = [verdict for _, verdict in verdicts]
    if len({site for site, _ in verdicts}) < len(verdicts):
        found.append("inconclusive")
    return combined(found, findings)
