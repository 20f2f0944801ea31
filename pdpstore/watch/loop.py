"""The loop of `watch`. Once it has started, no failure of one vault ends it or keeps another from its audit."""

import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Protocol

from prometheus_client import write_to_textfile

from pdpstore.adopt.options import AdoptOptions
from pdpstore.adopt.result import Adopted
from pdpstore.audit import past_audits
from pdpstore.audit.findings import with_steps
from pdpstore.audit.options import AuditOptions, Followed
from pdpstore.audit.report import Report
from pdpstore.audit.report_text import duration
from pdpstore.errors import Error, Unavailable, UsageError, from_os_error
from pdpstore.operations.audit_targets import AuditTarget
from pdpstore.operations.run_audits import check_sites, run_audits
from pdpstore.repair.accept import adopt
from pdpstore.util.advice import with_vault
from pdpstore.util.text import counted
from pdpstore.watch import metrics
from pdpstore.watch.alerts import Hook
from pdpstore.watch.state import Watch, Watched

_TICK = 0.25
_REWRITE_METRICS = 30.0
_RETRY_SHARE = 8
"""A vault that could not be reached is tried again after this share of the period, and then at doubling pauses."""
# The usual advice is `adopt --follow`, which a watch that follows has just run.
_RESTORE_OR_ACCEPT = "Restore it with {repair}, or record the loss with `pdpstore accept`."
_IF_DELETES_ARE_NOT_FOLLOWED = f"{_RESTORE_OR_ACCEPT} To record every deletion, add --follow-deletes."
_IF_HALTED = (
    "Too many objects have changed or gone to be followed. "
    "If the changes are right, run `pdpstore adopt {flag} --max-change 100%`."
)


class _Terminated(KeyboardInterrupt):
    pass


class Output(Protocol):
    """Where the loop's messages and reports go."""

    def tell(self, line: str) -> None: ...

    def warn(self, line: str) -> None: ...

    def report(self, report: Report) -> None: ...


class Rounds:
    """Scheduled audits of some vaults, with their alerts and metrics."""

    def __init__(
        self,
        sources: Sequence[Callable[[], AuditTarget]],
        options: AuditOptions,
        adopt: AdoptOptions | None,
        overdue: float,
        hooks: Sequence[Hook],
        metrics_file: str | None,
        output: Output,
    ) -> None:
        """A mistake in the call is raised here, while someone is looking."""
        self._sources = sources
        self._output = output
        self._options = options
        self._adopt = adopt
        self._metrics_file = metrics_file
        self._targets = [source() for source in sources]
        for target in self._targets:
            if adopt and not target.failure and not (target.handle and target.handle.key.secret):
                raise UsageError(f"--adopt needs a key that may write to {target.name}, not a grant or a public key")
        check_sites(self._targets, options)
        self.watch = Watch([self._watched(target) for target in self._targets], overdue, hooks, self._output.warn)
        names = Counter((vault.name, vault.id) for vault in self.watch.vaults)
        for (name, _), count in names.items():
            if count > 1:  # Prometheus refuses a series that comes twice
                raise UsageError(f"{name} is named {count} times: watch it once")
        if metrics_file and not os.access(os.path.dirname(metrics_file) or ".", os.W_OK):
            raise UsageError(f"cannot write {metrics_file}: name a file in a folder that exists and may be written to")
        self._registry = metrics.registry_of(self.watch)
        self._writing_metrics = threading.Lock()

    def _watched(self, target: AuditTarget) -> Watched:
        watched = Watched(target.name, (target.vault or b"").hex()[:8])
        history = past_audits.history(target.home, target.vault) if target.home and target.vault else []
        watched.recall([audit for audit in history if audit.scope == self._options.scope_text()])
        return watched

    def once(self) -> list[Report]:
        reports = self._round(range(len(self._sources)))
        self.watch.tick(time.time())
        self._write_metrics()
        return reports

    def keep_going(self, period: float, address: str | None) -> None:
        with ExitStack() as stack, suppress(_Terminated):
            stack.enter_context(_ending_on_sigterm())
            if address:
                self._output.tell(f"metrics at {stack.enter_context(metrics.serving(self._registry, address))}")
            stack.enter_context(self._ticking())
            self._output.tell(f"watching {counted(len(self._sources), 'vault')}, every {duration(period)}")
            while True:
                self._one_period(period)

    def _one_period(self, period: float) -> None:
        began = time.time()
        wait = period / _RETRY_SHARE
        due: Sequence[int] = range(len(self._sources))
        while due:
            reports = self._round(due)
            self._write_metrics()
            for report in reports:
                self._output.report(report)
            due = [at for at, report in zip(due, reports, strict=True) if _is_outage(report) and wait < period]
            _sleep_until(began + (wait if due else period), period)
            wait *= 2

    def _round(self, due: Sequence[int]) -> list[Report]:
        chosen = [self._resolved(at) for at in due]
        adopted = {at: self._adopt_into(target, self.watch.vaults[at]) for at, target in zip(due, chosen, strict=True)}
        followed = {at: self._still_to_follow(adopted[at]) for at in due}
        if any(followed.values()):
            reports = [self._audited([target], followed[at])[0] for at, target in zip(due, chosen, strict=True)]
        else:
            reports = self._audited(chosen)
        for at, report in zip(due, reports, strict=True):
            report.findings = with_steps(report.findings, self._steps_after(adopted[at]))
            self.watch.take(at, report, time.time())
        return reports

    def _resolved(self, at: int) -> AuditTarget:
        try:
            self._targets[at] = self._sources[at]()
        except Exception as error:
            return self._targets[at].failed(_as_error(error))
        return self._targets[at]

    def _audited(self, chosen: Sequence[AuditTarget], followed: Followed | None = None) -> list[Report]:
        return run_audits(chosen, replace(self._options, following=followed), as_failure=_as_error)

    def _adopt_into(self, target: AuditTarget, watched: Watched) -> Adopted | None:
        if not (self._adopt and target.handle):
            return None
        try:
            adopted = adopt(target.handle, self._adopt)
        except Exception as error:
            watched.totals["not_adopted"] += 1
            self._output.warn(f"could not adopt in {target.name}: {with_vault(str(_as_error(error)), target.name)}")
            return None
        watched.totals.update(adopted=adopted.adopted, not_adopted=bool(adopted.damaged))
        if adopted.adopted:
            self._output.tell(f"{target.name}: adopted {counted(adopted.adopted, 'object')}")
        if summary := adopted.followed_text():
            self._output.tell(f"{target.name}: followed {summary}")
        if adopted.halted:
            self._output.warn(f"{target.name}: {adopted.halted}")
        for remark in adopted.findings[:5]:
            self._output.warn(f"not adopted in {target.name}: {with_vault(remark.reason, target.name)}")
        return adopted

    def _steps_after(self, adopted: Adopted | None) -> dict[str, str]:
        if not (adopted and self._adopt and self._adopt.follows):
            return {}
        deletes = self._adopt.follow_deletes
        if adopted.halted:
            return {
                "changed": _IF_HALTED.format(flag="--follow-deletes" if deletes else "--follow"),
                "missing": _IF_HALTED.format(flag="--follow-deletes"),
            }
        return {"missing": _RESTORE_OR_ACCEPT if deletes else _IF_DELETES_ARE_NOT_FOLLOWED}

    def _still_to_follow(self, adopted: Adopted | None) -> Followed | None:
        """What the audit can find only because the data went on changing after the adoption."""
        if not (adopted and self._adopt and self._adopt.follows) or adopted.halted:
            return None
        refused = {remark.status for remark in adopted.findings}
        statuses = [one for one in ("changed", *["missing"] * self._adopt.follow_deletes) if one not in refused]
        return Followed(statuses, self._adopt.include, self._adopt.exclude)

    @contextmanager
    def _ticking(self) -> Iterator[None]:
        stop = threading.Event()

        def tick() -> None:
            written = time.monotonic()
            while not stop.wait(_TICK):
                self.watch.tick(time.time())
                if time.monotonic() - written > _REWRITE_METRICS:
                    written = time.monotonic()
                    self._write_metrics()

        thread = threading.Thread(target=tick, name="pdpstore-watch", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(1)

    def _write_metrics(self) -> None:
        if self._metrics_file:
            try:
                with self._writing_metrics:
                    write_to_textfile(self._metrics_file, self._registry)
            except OSError as error:
                self._output.warn(f"cannot write {self._metrics_file}: {error.strerror}")


def _is_outage(report: Report) -> bool:
    return any(finding.status == "unreachable" for finding in report.findings)


def _as_error(error: Exception) -> Error:
    if isinstance(error, Error):
        return error
    if isinstance(error, OSError):
        return from_os_error(error)
    sys.excepthook(type(error), error, error.__traceback__)
    return Unavailable(
        f"a fault in pdpstore, not in the data, ended the audit ({type(error).__name__}): please report it"
    )


def _sleep_until(moment: float, period: float) -> None:
    """By the wall clock, which runs on while a machine sleeps; if that is set back, no longer than one period."""
    latest = time.monotonic() + period
    while (left := min(moment - time.time(), latest - time.monotonic())) > 0:
        time.sleep(min(left, 30))


@contextmanager
def _ending_on_sigterm() -> Iterator[None]:
    def end(*_: object) -> None:
        raise _Terminated

    before = signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
