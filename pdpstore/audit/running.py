"""One audit from start to report: how many blocks to draw, when to draw again, and the verdict."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.messages import MAX_CHALLENGE_BLOCKS, Channel, Scope
from pdpstore.audit.prover import Prover
from pdpstore.audit.report import Report
from pdpstore.audit.sample import Pick
from pdpstore.errors import StatusError, UsageError
from pdpstore.records.codec import key_bytes
from pdpstore.records.commits import Pin
from pdpstore.scheme.sampling import confidence_of, draw, sample_size
from pdpstore.vault.blocks import merged
from pdpstore.vault.handle import Handle
from pdpstore.vault.ledger import NoPins, Pins

MAX_REDRAWS = 8
_HUGE = 10**12
_FULL_BYTES_AT_ONCE = 512 << 20

Progress = Callable[[int, int], None]
"""Told how many blocks have been asked for so far, and how many are to be."""


@dataclass(frozen=True, kw_only=True)
class Options:
    confidence: float = 0.99
    damage: float = 0.01
    blocks: int | None = None
    full: bool = False
    prefix: str = ""
    sweep: bool = True

    def __post_init__(self) -> None:
        if not 0 < self.confidence <= 1 or not 0 < self.damage <= 1:
            raise UsageError("confidence and damage are shares above 0 and up to 1, such as 0.99 and 0.01")
        if self.blocks is not None and (self.blocks < 1 or self.full):
            raise UsageError("the number of blocks is at least 1, and a full audit takes none")

    def sample_size(self, blocks: int) -> int:
        """A vault no larger than the sample that a huge one would need is checked whole."""
        if self.blocks is not None:
            return min(self.blocks, blocks)
        if self.full or self.confidence == 1 or blocks <= sample_size(_HUGE, self.confidence, self.damage):
            return blocks
        return sample_size(blocks, self.confidence, self.damage)


class Audit:
    """`begin`, then `finish`. In between, a batch may check the equations in `auditor.claimed`."""

    def __init__(
        self,
        name: str,
        channel: Channel,
        owner: bytes,
        pins: Pins,
        options: Options,
        *,
        also_pinned: Sequence[Pin] = (),
        progress: Progress | None = None,
    ) -> None:
        self.options, self._progress = options, progress or (lambda done, total: None)
        self.auditor = Auditor(channel, owner, pins, also_pinned)
        self.report = Report(vault=name, damage_rate=options.damage)
        self._wanted = 0
        self._drawn: set[int] = set()
        self._objects: dict[bytes, range] = {}
        """The ranks of each object that was met."""
        self._stopped = False

    def run(self) -> Report:
        self.begin()
        return self.finish()

    def begin(self) -> None:
        with self._stopping_on_error():
            population = self.auditor.open(Scope(key_bytes(self.options.prefix)))
            report, options = self.report, self.options
            report.objects, report.blocks, report.bytes = population.objects, population.blocks, population.size
            report.head = str(self.auditor.state.pin)
            self._wanted = options.sample_size(population.blocks)
            self._progress(0, self._wanted)
            if self._wanted == population.blocks:
                self._ask_for(range(population.blocks))
            elif self._wanted > MAX_CHALLENGE_BLOCKS:
                self._ask_for(draw(secrets.token_bytes(32), population.blocks, self._wanted))
            else:
                self._note_drawn(self.auditor.challenge(self._wanted))

    def finish(self) -> Report:
        if not self._stopped:
            with self._stopping_on_error():
                self.auditor.settle()
                self._draw_again()
                self._progress(self._wanted, self._wanted)
                if self.options.sweep:
                    self._sweep()
        return self._conclude()

    @contextmanager
    def _stopping_on_error(self) -> Iterator[None]:
        try:
            yield
        except StatusError as error:
            self._stopped = True
            cause = str(error)
            self.auditor.findings.add(b"", error.status, advice=cause[:1].upper() + cause[1:] + ".")

    def _ask_for(self, ranks: Sequence[int]) -> None:
        step = min(MAX_CHALLENGE_BLOCKS, _FULL_BYTES_AT_ONCE // self.auditor.state.roster.block_size)
        for first in range(0, len(ranks), step):
            if first:
                self.auditor.settle()
                self._progress(first, self._wanted)
            picks = self.auditor.challenge(ranks=ranks[first : first + step])
            if self._wanted < self.report.blocks:
                self._note_drawn(picks)

    def _note_drawn(self, picks: dict[int, Pick]) -> None:
        self._drawn.update(picks)
        for rank, pick in picks.items():
            self._objects[pick.listing.key] = range(rank - pick.block, rank - pick.block + pick.listing.shape.blocks)

    def _shortfall(self) -> int:
        tally = self.auditor.tally
        return self._wanted - tally.proven - tally.failed - tally.undecided

    def _draw_again(self) -> None:
        """For each block that was excused or archived, another from the objects that were not."""
        for _ in range(MAX_REDRAWS if self._drawn else 0):
            ranks = self._fresh_ranks(self._shortfall())
            if not ranks:
                return
            self._ask_for(ranks)
            self.auditor.settle()

    def _fresh_ranks(self, count: int) -> list[int]:
        if count <= 0:
            return []
        gone = [self._objects[key] for key in self.auditor.tally.gone if key in self._objects]
        taken = merged([*((span.start, span.stop) for span in gone), *((rank, rank + 1) for rank in self._drawn)])
        left = self.report.blocks - sum(end - start for start, end in taken)
        ranks, skipped, holes = [], 0, list(reversed(taken))
        for rank in draw(secrets.token_bytes(32), left, min(count, left)):
            while holes and holes[-1][0] <= rank + skipped:
                skipped += holes[-1][1] - holes.pop()[0]
            ranks.append(rank + skipped)
        return ranks

    def _sweep(self) -> None:
        swept, report = self.auditor.sweep(), self.report
        for sighting in swept.sightings:
            self.auditor.findings.add(sighting.key, sighting.status, sighting.ranges)
        report.untracked, report.swept = swept.untracked, True
        if swept.unexamined:
            advice = f"{swept.unexamined:,} more objects seem missing or resized. Audit by prefix to name them."
            self.auditor.findings.add(b"", "contested", advice=advice)
        if swept.unconfirmed:
            report.notes.append(
                f"{swept.unconfirmed:,} objects have a new ETag and were only sampled. `pdpstore sync` reads them."
            )

    def _conclude(self) -> Report:
        report, tally = self.report, self.auditor.tally
        report.findings = self.auditor.findings.sorted()
        report.blocks_checked, report.proof_bytes = tally.proven + tally.failed, tally.proof_bytes
        report.bytes_received = tally.reply_bytes if self.auditor.channel.remote else tally.bytes_read
        report.pending = len(tally.pending)
        exhausted = not self._stopped and not (self._drawn and self._fresh_ranks(self._shortfall()))
        report.confidence = self._confidence(exhausted and not tally.undecided)
        if any(finding.is_damage for finding in report.findings):
            report.verdict = "damaged"
        elif not report.findings:
            doubt = self._why_inconclusive(exhausted)
            report.notes += [doubt] if doubt else []
            report.verdict = "inconclusive" if doubt else "intact"
        return report

    def _confidence(self, complete: bool) -> float:
        report, options = self.report, self.options
        if not report.blocks_checked:
            return 0.0
        if complete and options.blocks is None:
            return 1.0 if options.full else options.confidence
        return confidence_of(report.blocks, min(report.blocks_checked, report.blocks), options.damage)

    def _why_inconclusive(self, exhausted: bool) -> str:
        report = self.report
        if not report.objects:
            hint = " `pdpstore adopt` tracks what is already there." if report.untracked else ""
            return f"No tracked object {'has this prefix' if self.options.prefix else 'is in the vault'}.{hint}"
        if not report.blocks and not report.swept:
            return "The objects are all empty, so only the sweep can check them."
        if not exhausted or (report.blocks and not report.blocks_checked):
            return "Too many of the sampled blocks were rewritten during the audit. Audit again."
        return ""


def audit(handle: Handle, options: Options, progress: Progress | None = None) -> Report:
    """With the prover in this process, through the same messages and checks as a remote one."""
    pins = handle.home or NoPins()
    return Audit(handle.place, Prover(handle), handle.key.owner, pins, options, progress=progress).run()
