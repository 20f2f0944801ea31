"""What `watch` knows of each vault between audits, and when that is an event."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from msgspec import structs

from pdpstore.audit.past_audits import Audited
from pdpstore.audit.report import Report
from pdpstore.audit.report_text import duration, next_step
from pdpstore.errors import Unavailable
from pdpstore.records.excuses import CLOCK_SKEW
from pdpstore.util.advice import with_vault
from pdpstore.util.text import printable, time_text
from pdpstore.watch.alerts import Event, Hook

MAX_EVENT_FINDINGS = 100
_NAMED_IN_TEXT = 5
_LONGEST_PAUSE = 900.0
_FIRST_PAUSE = 2.0


@dataclass
class Watched:
    """What `watch` knows of one vault between audits."""

    name: str
    id: str
    succeeded: float | None = None
    """When an audit last succeeded."""
    since: float = field(default_factory=time.time)
    """From when the vault counts as unaudited, if none ever did."""
    report: Report | None = None
    audited: float | None = None
    totals: Counter[str] = field(default_factory=Counter)
    damage_told: frozenset[tuple[str, str, str | None]] = frozenset()
    overdue_told: float | None = None
    is_alarming: bool = False
    """Damage or an overdue audit has been announced, and no all-clear since."""

    def correct_clock(self, now: float) -> None:
        """After the clock is set back, times that now lie ahead must not silence `overdue`."""
        if self.succeeded and self.succeeded > now + CLOCK_SKEW:
            self.succeeded = now
        if self.overdue_told and self.overdue_told > now + CLOCK_SKEW:
            self.overdue_told = None
        self.since = min(self.since, now + CLOCK_SKEW)

    def recall(self, history: Sequence[Audited]) -> None:
        self.since = min([self.since, *(audit.time for audit in history[:1])])
        settled = [audit.verdict for audit in history if audit.verdict != "inconclusive"]
        self.is_alarming = settled[-1:] == ["damaged"]
        self.succeeded = max((audit.time for audit in history if audit.got_through), default=None)


@dataclass
class _Delivery:
    event: Event
    due: float = 0.0
    pause: float = _FIRST_PAUSE


class Watch:
    """One thread audits and calls `take`; another calls `tick`, so an audit that hangs is still found overdue."""

    def __init__(
        self, vaults: Sequence[Watched], overdue: float, hooks: Sequence[Hook], warn: Callable[[str], None]
    ) -> None:
        self.vaults = vaults
        self._overdue = overdue
        self._hooks = hooks
        self._warn = warn
        self.hook_failures = 0
        self._started = time.time()
        self._undelivered: dict[tuple[int, int, str], _Delivery] = {}
        """By hook, vault and kind: a newer event replaces an older one, so a hook that is down costs no memory."""
        self._state = threading.Lock()
        self._ticking = threading.Lock()

    def take(self, at: int, report: Report, now: float) -> None:
        vault = self.vaults[at]
        damage = frozenset((f.key, f.status, f.site) for f in report.findings if f.is_damage)
        with self._state:
            vault.report = report
            vault.audited = now
            vault.totals.update({report.verdict: 1, "bytes_read": report.bytes_read})
            if report.got_through:
                vault.succeeded = now
                vault.overdue_told = None
            if damage - vault.damage_told:
                self._announce(at, "damage", _damage_text(report, vault.damage_told), now)
            elif report.verdict == "intact" and vault.is_alarming:
                self._announce(at, "all-clear", f"{vault.name} is intact again", now)
            elif report.verdict == "intact":
                self._announce(at, "heartbeat", f"{vault.name} is intact", now)
            # An audit that never got to the vault says nothing of whether damage has gone.
            vault.damage_told = damage if report.head else damage | vault.damage_told

    def is_overdue(self, vault: Watched, now: float) -> bool:
        """A watch that has just started has its first try before the time that it was down counts."""
        last = vault.since if vault.succeeded is None else vault.succeeded
        return now - (last if vault.report else max(last, self._started)) > self._overdue

    def tick(self, now: float) -> None:
        """Announce what has become overdue, and deliver what is due."""
        with self._ticking:
            with self._state:
                self._started = min(self._started, now + CLOCK_SKEW)
                for at, vault in enumerate(self.vaults):
                    vault.correct_clock(now)
                    told = vault.overdue_told
                    if self.is_overdue(vault, now) and (told is None or now - told > self._overdue):
                        vault.overdue_told = now
                        waited = duration(now - (vault.succeeded or vault.since))
                        text = with_vault(
                            f"no audit of {vault.name} has succeeded for {waited}: see `pdpstore audit`", vault.name
                        )
                        self._warn(text)
                        self._announce(at, "overdue", text, now)
                due = [(name, delivery) for name, delivery in self._undelivered.items() if delivery.due <= now]
            down: set[int] = set()
            for name, delivery in due:
                if name[0] in down or not self._deliver(name, delivery):
                    down.add(name[0])
                    delivery.due = now + delivery.pause
                    delivery.pause = min(2 * delivery.pause, _LONGEST_PAUSE)

    @property
    def undelivered(self) -> int:
        return len(self._undelivered)

    def _deliver(self, name: tuple[int, int, str], delivery: _Delivery) -> bool:
        try:
            self._hooks[name[0]].send(delivery.event)
        except Unavailable as error:
            self.hook_failures += 1
            self._warn(f"{error}: the {name[2]} event of {delivery.event['vault']} was not delivered")
            return False
        with self._state:
            if self._undelivered.get(name) is delivery:
                del self._undelivered[name]
        return True

    def _announce(self, at: int, kind: str, text: str, now: float) -> None:
        vault = self.vaults[at]
        event = {
            "event": kind,
            "vault": vault.name,
            "time": time_text(now),
            "text": f"pdpstore: {text}",
            "last_success": None if vault.succeeded is None else time_text(vault.succeeded),
            "findings": len(vault.report.findings) if vault.report else 0,
            "report": _abridged(vault.report, vault.damage_told) if vault.report else None,
        }
        vault.is_alarming = kind in ("damage", "overdue")
        # One check stands for all the vaults of a watch, so one that is sound must not reset it.
        is_well = not any(other.is_alarming for other in self.vaults)
        for number, hook in enumerate(self._hooks):
            if (vault.is_alarming or is_well) if getattr(hook, "wants_heartbeats", False) else kind != "heartbeat":
                for outdated in ("all-clear", "heartbeat") if vault.is_alarming else ():
                    self._undelivered.pop((number, at, outdated), None)
                self._undelivered[number, at, kind] = _Delivery(event)


def _damage_text(report: Report, told: frozenset[tuple[str, str, str | None]]) -> str:
    damage = sorted((f for f in report.findings if f.is_damage), key=lambda f: (f.key, f.status, f.site) in told)
    named = ", ".join(f"{printable(f.key[:200]) or 'the records'} ({f.status})" for f in damage[:_NAMED_IN_TEXT])
    more = f" and {len(damage) - _NAMED_IN_TEXT:,} more" if len(damage) > _NAMED_IN_TEXT else ""
    return f"{report.vault} is damaged: {named}{more}. {next_step(report, damage[0])}"


def _abridged(report: Report, told: frozenset[tuple[str, str, str | None]]) -> dict[str, object]:
    """New damage first."""
    ordered = sorted(report.findings, key=lambda f: (not f.is_damage, (f.key, f.status, f.site) in told))
    return structs.replace(report, findings=ordered[:MAX_EVENT_FINDINGS]).to_json()
