"""The one place that says "intact". It does no I/O.

The rules:

1. An audit starts with unmet obligations, and is intact only once all of them are met and no finding stands.
2. Every block that is asked for is an obligation of its own, in a `BlockLedger`.
3. Only evidence meets an obligation. There are three kinds, each made by one verifier:
   a `State`, by `records.trust`; a `Proven`, by `check_proof` or `check_digest` here;
   an `Excuse`, by `audit.concurrent_writes`.
4. Whatever the host merely reports (a status, a byte count, the sweep) is a `Finding` or a doubt. No method here
   accepts either as evidence, so it can only keep an audit from being intact.

    obligations = Obligations()
    ledger = obligations.new_ledger()
    obligations.show_head(state)
    ledger.ask(picks)
    ledger.credit(check_proof(offer))
    obligations.show_blocks(Duty.SAMPLE, ledger, needed=len(picks))
    assert obligations.verdict(findings=[]) == "intact"
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, NamedTuple, Protocol

from pdpstore.protocol.sampled_blocks import Pick, SampledBlock
from pdpstore.records.tag_tables import block_digest
from pdpstore.records.trust import State
from pdpstore.scheme import verify
from pdpstore.scheme.curve import Invalid
from pdpstore.scheme.verify import Equation

Verdict = Literal["intact", "damaged", "inconclusive"]


class Reported(Protocol):
    """A finding. It may rest on the host's word alone, so it counts only against the vault."""

    @property
    def is_damage(self) -> bool: ...


class Offer(NamedTuple):
    """A proof whose pairings have not been checked yet. Without an equation it is malformed."""

    state: State
    targets: list[SampledBlock]
    equation: Equation | None


@dataclass(frozen=True)
class Proven:
    """Evidence that the store holds these blocks. Only the three `check_` functions below make it."""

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
    return _proven(offer)


def check_proofs(offers: Sequence[Offer]) -> list[Proven | None]:
    """Check many proofs in one equation. A proof that does not hold gives None."""
    equations = {at: offer.equation for at, offer in enumerate(offers) if offer.equation}
    bad = set(verify.find_bad(list(equations.values())))
    sound = {at for position, at in enumerate(equations) if position not in bad}
    return [_proven(offer) if at in sound else None for at, offer in enumerate(offers)]


def check_digest(pick: Pick, data: bytes, key: bytes, signed_digest: bytes) -> Proven | None:
    """For bytes that this very process has read, and a digest from a table whose signed hash it has verified."""
    return Proven([pick]) if block_digest(key, data) == signed_digest else None


def _proven(offer: Offer) -> Proven:
    return Proven([target.pick for target in offer.targets])


class BlockLedger:
    """The blocks that one auditor has asked for, and what became of each."""

    def __init__(self) -> None:
        self.proven = 0
        self.excused = 0
        self.delegated = 0
        self._waiting: Counter[Pick] = Counter()
        self._unproven_keys: set[bytes] = set()
        self._excused_keys: set[bytes] = set()

    def ask(self, picks: Iterable[Pick]) -> None:
        self._waiting.update(picks)

    def credit(self, evidence: Proven) -> None:
        for pick in evidence.picks:
            self._settle(pick)
            self.proven += 1

    def excuse(self, evidence: Excuse) -> None:
        self._settle(evidence.pick)
        self._excused_keys.add(evidence.pick.listing.key)
        if evidence.successor is None:
            self.excused += 1
        else:
            self.ask([evidence.successor])

    def delegate(self, pick: Pick) -> None:
        """For a block of a spread vault that the owner's own placement key assigns to another site."""
        self._settle(pick)
        self.delegated += 1

    def give_up(self, pick: Pick) -> None:
        """Stop waiting for a block. This ledger can never be clear again."""
        self._settle(pick)
        self._unproven_keys.add(pick.listing.key)

    def _settle(self, pick: Pick) -> None:
        count = self._waiting.pop(pick)  # a block that was never asked for counts for nothing
        if count > 1:
            self._waiting[pick] = count - 1

    @property
    def shown(self) -> int:
        return self.proven + self.excused + self.delegated

    @property
    def is_clear(self) -> bool:
        """Whether there is evidence for every block that was asked for."""
        return not self._waiting and not self._unproven_keys

    def has_proven(self, key: bytes) -> bool:
        """Whether each block asked for under this key was itself proven. Only that closes an open finding."""
        return not self._waiting and key not in self._unproven_keys and key not in self._excused_keys


class Duty(Enum):
    """What an audit may have to show, besides each block that it asks for."""

    HEAD = auto()
    """A verified head that descends from every pin."""
    SAMPLE = auto()
    """A fresh sample of the planned size. For a full audit that runs in one go, that is every block."""
    WALK = auto()
    """The rest of a full audit's walk over the blocks."""


class Obligations:
    """What one audit of one site has yet to show."""

    def __init__(self) -> None:
        self._unmet = {Duty.HEAD, Duty.SAMPLE}
        self._ledgers: list[BlockLedger] = []
        self.doubts: list[str] = []
        """Reasons that no evidence in this audit can remove, as sentences for the report."""

    def new_ledger(self) -> BlockLedger:
        self._ledgers.append(BlockLedger())
        return self._ledgers[-1]

    def require(self, duty: Duty) -> None:
        self._unmet.add(duty)

    def doubt(self, reason: str) -> None:
        self.doubts.append(reason)

    def show_head(self, evidence: State, newest_pin: int) -> None:
        """A mirror's head may be valid and still be behind what this home has seen."""
        if evidence.head.number >= newest_pin:
            self._unmet.discard(Duty.HEAD)

    def show_blocks(self, duty: Duty, ledger: BlockLedger, needed: int) -> None:
        """The duty is met if this audit's ledger holds evidence for that many blocks."""
        if duty is not Duty.HEAD and ledger in self._ledgers and ledger.shown >= needed:
            self._unmet.discard(duty)

    def verdict(self, findings: Collection[Reported]) -> Verdict:
        """`findings` are this audit's, and those of earlier audits that are still open."""
        all_shown = not self._unmet and not self.doubts and all(ledger.is_clear for ledger in self._ledgers)
        return combined(["intact" if all_shown else "inconclusive"], findings)


def combined(verdicts: Iterable[Verdict], findings: Collection[Reported] = ()) -> Verdict:
    """The verdict of several audits with further findings. No audit at all is inconclusive."""
    found = set(verdicts)
    if "damaged" in found or any(finding.is_damage for finding in findings):
        return "damaged"
    return "intact" if found == {"intact"} and not findings else "inconclusive"


def of_each_site(verdicts: Sequence[tuple[str | None, Verdict]], findings: Collection[Reported] = ()) -> Verdict:
    """The verdict of one audit for each site, with the site that signed its answers. No site stands in for another."""
    found = [verdict for _, verdict in verdicts]
    if len({site for site, _ in verdicts}) < len(verdicts):
        found.append("inconclusive")
    return combined(found, findings)
