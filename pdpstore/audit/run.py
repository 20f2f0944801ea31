"""One audit from start to report: the sample, the sweep, the open findings, the walk, and the verdict."""

import math
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from msgspec import structs

from pdpstore.audit.auditor import Auditor
from pdpstore.audit.budget import Budget
from pdpstore.audit.coverage_walk import Walk, lap_name, opened_at, quota, without_future
from pdpstore.audit.digests import Digests
from pdpstore.audit.findings import finding_of
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.progress import Progress
from pdpstore.audit.recheck import Rechecker
from pdpstore.audit.report import Report, coverage_of
from pdpstore.audit.sampler import Sampler
from pdpstore.errors import NoVault, RecordsDamaged, StatusError
from pdpstore.protocol.messages import MAX_CHALLENGE_BLOCKS, WHOLE
from pdpstore.records.codec import key_bytes
from pdpstore.store import give_up_at
from pdpstore.util.advice import ADOPT_THE_REST
from pdpstore.util.text import time_text
from pdpstore.verifier.open_findings import Finding, Lap
from pdpstore.verifier.subject import CheckDigests
from pdpstore.verifier.verification import Verification

RESUME_WITHIN = 3 * 86_400
"""Seconds after its last step in which a full audit is resumed, not begun afresh."""

_SAMPLE_OVER_BUDGET = "The budget ran out before the whole sample was checked. Raise --max-bytes or --max-time."
_UNCOVERED = "The endpoint is of an older version, so the sample was not drawn by {}: upgrade it."


class Audit:
    """`begin`, then `finish`. In between, a batch may check the equations in `auditor.claimed`.

    With several `lanes`, a step has as many challenges' worth of blocks, for an auditor that sends them at once.
    """

    def __init__(
        self,
        name: str,
        verification: Verification[Auditor],
        options: AuditOptions,
        progress: Progress | None = None,
        lanes: int = 1,
    ) -> None:
        self.verification = verification
        self.auditor = verification.first
        self.options = options
        self.steps: Mapping[str, str] = {}
        """Advice, by status, that replaces the advice of an error which stops the audit."""
        self.stands_for_vault = bool(verification.journal) and not self.auditor.channel.remote
        """Nobody chose one mirror, so the audit is not enough for a vault that turns out to have several."""
        self._doubt = verification.obligations.doubt
        self._read_errors: Mapping[bytes, str] = getattr(self.auditor.channel, "read_errors", {})
        self._now = verification.now
        self.report = Report(
            vault=name, damage_rate=options.damage, scope=options.scope_text(), started=time_text(self._now)
        )
        self._budget = Budget(options, verification.challengers, progress or (lambda done, total: None), lanes)
        self._rechecker = Rechecker(verification, self._budget)
        self._laps = without_future(verification.memory.laps, self._now)
        self._sampler: Sampler | None = None
        self._stopped = self._checked_all = False

    def use_digests(self, check: CheckDigests | None) -> None:
        """Let walks use digests. Only a proof clears a finding, since that may be about a badly made tag."""
        found = [one for one in self.verification.memory.findings.values() if one.finding.key]
        may_be_anywhere = any(one.finding.status == "records-damaged" and one.can_move for one in found)
        is_allowed = not self.options.prove and not may_be_anywhere
        keys = {key_bytes(one.finding.key) for one in found}
        self._budget.digests = Digests(check, keys) if check and is_allowed else None

    def run(self) -> Report:
        self.begin()
        return self.finish()

    def begin(self) -> None:
        self._budget.started = time.monotonic()
        with self._stopping_on_error():
            population = self.verification.open()
            report = self.report
            report.objects = population.objects
            report.blocks = population.blocks
            report.bytes = population.size
            report.head = str(self.auditor.state.pin)
            if not self._walks_all():
                self._sampler = Sampler(self.verification, self.options, self._budget)
                self._sampler.begin()

    def finish(self) -> Report:
        try:
            if not self._stopped:
                with self._stopping_on_error():
                    if self._sampler:
                        self._finish_sampled(self._sampler)
                    else:
                        self._finish_full()
        finally:
            self.remember()
        return self._conclude()

    def open_elsewhere(self) -> list[Finding]:
        """What earlier audits found at other mirrors."""
        return self._rechecker.elsewhere(self.options.scope())

    def _walks_all(self) -> bool:
        blocks = self.report.blocks
        if self.options.full:
            by_digests = self._budget.digests is not None and blocks > self._proved_in_a_walk(blocks)
            return self._lap_to_resume() is not None or blocks > self._budget.room() or by_digests
        return self.options.sample_size(blocks) == blocks > MAX_CHALLENGE_BLOCKS

    def _proved_in_a_walk(self, blocks: int) -> int:
        return replace(self.options, full=False, restart=False, confidence=0.99, damage=0.01).sample_size(blocks)

    def _finish_sampled(self, sampler: Sampler) -> None:
        self._finish_sample(sampler)
        report = self.report
        self._checked_all = sampler.has_asked_for_all()
        self._sweep(self._budget.bytes_left())
        self._recheck()
        is_partly_unknown = self.auditor.tally.undecided or self.auditor.ledger.set_aside or self.auditor.pending
        if self._checked_all and report.blocks and not is_partly_unknown:
            kind = "cover" if self.options.cover and not self.options.full else "full"
            self._note_lap(kind, Lap(self._now, self._now, finished=True, covered_since=self._now))
        elif self.options.cover and self.verification.journal and not self._checked_all:
            self._cover(self.options.cover)

    def _finish_sample(self, sampler: Sampler) -> None:
        sampler.finish()
        tally = self.auditor.tally
        # A host may refuse just the blocks that it lost, so with any undecided there is no confidence.
        is_answered = self.auditor.ledger.held + tally.failed and not tally.undecided
        self.report.confidence = sampler.confidence() if is_answered else 0.0
        self.report.confidence_by = sampler.confidence_by(self.report.confidence)
        if sampler.over_budget:
            self._doubt(_SAMPLE_OVER_BUDGET)
        elif not sampler.is_complete():
            self._doubt("Too many sampled blocks were rewritten, archived or expired to reach the confidence.")
        if uncovered := sampler.sample.uncovered:
            note = _UNCOVERED.format(" or by ".join(uncovered))
            if self.verification.memory.locates:
                self._doubt(f"{note} It supported that before, so it may be hiding damage.")
            else:
                self.report.notes.append(note)

    def _finish_full(self) -> None:
        self._sweep(self._budget.bytes_left() // 2)
        resumed = self._lap_to_resume()
        if resumed and not resumed.left:  # only the closing sample is still to do
            lap = structs.replace(resumed, finished=True)
            self._note_lap("full", lap)
            self._close_resumed(lap)
            self._recheck()
            return
        auditor = opened_at(self.verification, resumed) if resumed else self.auditor
        walk = Walk(self.verification, self._budget, auditor, resumed or Lap(self._now, self._now))
        needed = walk.left
        if self._budget.digests and not resumed:  # a resumed audit ends with a sample of its own
            sample = secrets.SystemRandom().sample(range(needed), self._proved_in_a_walk(needed))
            self._budget.digests.ranks_to_prove = set(sample)
        lap = self._walk("full", walk, needed)
        if not lap.finished:
            cause = "The store stopped answering" if walk.cut_off else "The budget ran out"
            again = " Run the same command to resume." if self.verification.journal and self.options.full else ""
            self._doubt(f"{cause} with {lap.left:,} blocks still to check.{again}")
        elif resumed:
            self._close_resumed(lap)
        else:
            self._checked_all = True
            if auditor.ledger.held + auditor.tally.failed and not auditor.tally.undecided:
                self.report.confidence = 1.0
                self.report.confidence_by = dict.fromkeys(self.report.confidence_by, 1.0)
        self._recheck()

    def _close_resumed(self, lap: Lap) -> None:
        """Blocks that earlier runs checked say nothing about now, so the verdict needs a fresh sample."""
        self.report.notes.append(
            f"This full audit was resumed: some blocks were checked as long ago as {time_text(lap.began)}, and objects "
            "written since then may only have been sampled. --restart checks everything now."
        )
        if lap.unchecked:
            self._doubt(f"{lap.unchecked:,} blocks could not be read by the earlier runs.")
        sampler = Sampler(self.verification, self.options, self._budget, closing=lap)
        sampler.begin()
        self._finish_sample(sampler)
        if sampler.over_budget and not self.auditor.is_behind:  # the next run then has its whole budget for the sample
            name = self._lap_name("full")
            self._laps[name] = structs.replace(self._laps.get(name, lap), finished=False)

    def _cover(self, period: float) -> None:
        lap = self._laps.get(self._lap_name("cover")) or Lap(self._now, self._now)
        if lap.finished:
            lap = Lap(self._now, lap.stepped, covered_since=lap.covered_since)
        walk = Walk(self.verification, self._budget, opened_at(self.verification, lap), lap)
        self._walk("cover", walk, quota(lap, walk.left, period, self.options.every, self._now))
        if walk.over_budget:
            self.report.notes.append(
                "The budget cut the coverage walk short. If that keeps happening, it will end late."
            )

    def _walk(self, kind: str, walk: Walk, blocks: int) -> Lap:
        lap = walk.position()
        next_save = 0.0
        self._note_lap(kind, lap)
        try:
            for lap in walk.steps(blocks):
                self._note_lap(kind, lap)
                if (started := time.monotonic()) >= next_save:  # with very many findings, saving is slow
                    self.remember()
                    next_save = started + 10 * (time.monotonic() - started)
        finally:
            self.report.blocks_walked = walk.checked if walk.auditor is not self.auditor else 0
        return lap

    def _note_lap(self, kind: str, lap: Lap) -> None:
        if self.auditor.is_behind:
            return  # a mirror that lags may lack objects, and a walk would pass over their keys
        if self.options.full or kind == "cover":
            resumed = self._lap_to_resume()
            by_digests = self._budget.digests is not None or bool(resumed and resumed.by_digests)
            self._laps[self._lap_name(kind)] = structs.replace(lap, by_digests=by_digests)
        self.report.coverage = coverage_of(lap, self.options.cover if kind == "cover" else None)

    def _lap_name(self, kind: str) -> str:
        return lap_name(kind, self.auditor.scope, self.auditor.site or "")

    def _lap_to_resume(self) -> Lap | None:
        lap = self._laps.get(self._lap_name("full"))
        if lap is None or lap.finished or not (lap.key or lap.done) or self.options.restart or not self.options.full:
            return None
        lacks_proofs = lap.by_digests and self.options.prove
        return lap if 0 <= self._now - lap.stepped <= RESUME_WITHIN and not lacks_proofs else None

    @contextmanager
    def _stopping_on_error(self) -> Iterator[None]:
        limit = give_up_at.set(self._budget.started + (self.options.max_seconds or math.inf))
        try:
            yield
        except BaseException as error:
            self._keep_unanswered_due()
            # This home knows the vault, so a bucket that is gone is a loss and no slip.
            is_gone = isinstance(error, NoVault) and not self.auditor.channel.remote
            cause = RecordsDamaged(f"The vault is gone, including its records. {error}") if is_gone else error
            if not isinstance(cause, StatusError):
                self.remember()
                raise
            self._stopped = True
            self.auditor.findings.take(finding_of(cause, self.steps))
        finally:
            give_up_at.reset(limit)

    def _keep_unanswered_due(self) -> None:
        """Or a host could shed a bad block by breaking off the audit that asked for it."""
        for auditor in self.verification.challengers:
            auditor.give_up_unanswered()

    def _sweep(self, read_limit: int) -> None:
        if not self.options.sweep:
            return
        if self._budget.out_of_time():
            self._doubt("The time ran out before the sweep. Allow more, or audit with --no-sweep.")
            return
        swept = self.auditor.sweep(read_limit)
        report = self.report
        findings = self.auditor.findings
        for sighting in swept.sightings:
            self.auditor.suspect(sighting.key, sighting.status, sighting.ranges, sighting.site)
        report.untracked = swept.untracked
        report.swept = True
        if swept.unexamined:
            advice = f"{swept.unexamined:,} more objects seem missing or resized. Audit by prefix to name them."
            findings.add(b"", "contested", advice=advice)
        if swept.unconfirmed and self._sampler and not self._checked_all:
            report.notes.append(
                f"{swept.unconfirmed:,} objects have a new ETag and were only sampled. `pdpstore sync` reads them."
            )

    def _recheck(self) -> None:
        asked = self._budget.asked
        scope = self.auditor.scope
        swept = self.report.swept
        try:
            self._rechecker.review(scope, self._checked_all and swept, swept and scope == WHOLE)
        finally:
            self.report.blocks_rechecked = self._budget.asked - asked

    def remember(self) -> None:
        """Save the findings and the walks in the home."""
        if self.verification.journal:
            self.verification.remember(self._rechecker.lasting(), self._laps)

    def _conclude(self) -> Report:
        report = self.report
        total = self._budget.total
        tally = self.auditor.tally
        report.findings, notes = self._rechecker.to_report(self.options.scope())
        if self.options.following:
            report.findings = self._rechecker.awaiting_follow(report.findings, self.options.following)
        report.blocks_checked = self.auditor.ledger.held + tally.failed
        report.blocks_excused = self.auditor.ledger.excused
        report.blocks_set_aside = self.auditor.ledger.set_aside
        report.pending = len(tally.pending)
        report.proof_bytes = total(lambda t: t.proof_bytes)
        report.bytes_read = total(lambda t: t.bytes_read)
        report.bytes_received = total(lambda t: t.reply_bytes) if self.auditor.channel.remote else report.bytes_read
        report.seconds = round(time.monotonic() - self._budget.started, 3)
        for reason in () if self._stopped else self._nothing_shown():
            self._doubt(reason)
        if len(self.verification.mirrors) > 1 and self.stands_for_vault:
            self._doubt("The vault has mirrors that this home did not know of when the audit began. Audit again.")
        for finding in report.findings:
            finding.advice = self._read_errors.get(key_bytes(finding.key), finding.advice)
        report.notes = self.verification.obligations.doubts + report.notes + notes + self._about_mirrors()
        report.verdict = self.verification.verdict(report.findings)
        return report

    def _nothing_shown(self) -> list[str]:
        report = self.report
        options = self.options
        if not report.objects:
            hint = f" {ADOPT_THE_REST}." if report.untracked else ""
            where = "has a listed key" if options.keys else "has this prefix" if options.prefix else "is in the vault"
            return [f"No tracked object {where}.{hint}"]
        if unknown := self.verification.unknown_keys():
            names = ", ".join(map(repr, unknown[:3])) + (", ..." if unknown[3:] else "")
            return [f"The records lack {len(unknown):,} of the listed keys, so nothing is known of those: {names}"]
        if not report.blocks and not report.swept:
            return ["The objects are all empty, so only the sweep can check them."]
        if self.auditor.ledger.excused and not report.blocks_checked:
            return ["Every block that was asked for was rewritten during the audit. Audit again."]
        return []

    def _about_mirrors(self) -> list[str]:
        if len(self.verification.mirrors) < 2 or self.verification.beside:
            return []
        still_open = len(self.open_elsewhere())
        others = f" At the others, {still_open:,} of the vault's findings are still open." if still_open else ""
        return [f"Only the mirror at {self.verification.site} was audited.{others}"]
