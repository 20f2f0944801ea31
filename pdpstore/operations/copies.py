"""Auditing a backup or a replica at its own latest commit."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from pdpstore.audit import saved_findings
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.progress import Progress
from pdpstore.audit.report import Report
from pdpstore.errors import Error, NoVault, RolledBack, UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.home.keys import VaultKey
from pdpstore.log.reader import LogReader
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.view import View
from pdpstore.operations import open_vault
from pdpstore.operations.audit_targets import AuditTarget, local_subject
from pdpstore.operations.run_audits import run_audits
from pdpstore.protocol.messages import Route
from pdpstore.records.commits import Pin
from pdpstore.records.pins import NoPins
from pdpstore.records.signatures import vault_id
from pdpstore.records.trust import State
from pdpstore.sites.site_prover import SiteProver
from pdpstore.store import Store
from pdpstore.util.text import counted, time_text
from pdpstore.vault.connection import Connection, Place
from pdpstore.vault.handle import Handle
from pdpstore.vault.links import spellings
from pdpstore.verifier.journal import Journal, write_sections
from pdpstore.verifier.open_findings import Memory


def audit_copy(
    place: Place, home: Home, connection: Connection, options: AuditOptions, progress: Progress | None
) -> Report:
    """It writes nothing to the copy or the original, and leaves no finding in the home."""
    store = connection.open(place)
    key = _key_of(store, home)
    for path in list(spellings(place))[:-1]:
        open_vault.require_same_vault([(path, "")], (key.vault, ""), home)
    if not home.bound(store.address):
        with ignoring(UsageError):  # so that a copy of another vault cannot pass for this one next time
            home.bind(store.address, key.vault)
    records = store if RecordFiles(store).marker() else connection.open(os.fsdecode(key.records))
    public_key = VaultKey(key.owner, key.place, key.address)
    here = home.at(key, store.address, store.place)
    with tempfile.TemporaryDirectory() as pins, _with_findings_of(here, key.vault) as scratch:
        # With pins of its own, the copy cannot show one history to the audit and another to the comparison.
        copy = open_vault.new_handle(store, records, public_key, Home(pins), connection)
        lag = _Lag(copy, key, here, connection)
        prover = _WatchedProver(copy)
        subject = replace(local_subject(copy), channel=lambda: prover, check_head=lag.check)
        target = AuditTarget(store.place, key.vault, scratch, [subject])
        report = run_audits([target], options, progress=progress)[0]
        if report.verdict == "intact" and prover.has_shown_later_commits:
            lag.check_later_commits()
    report.notes += lag.notes
    report.commits_behind = lag.commits
    if lag.commits is None and report.verdict == "intact":
        report.verdict = "inconclusive"
    return report


class _WatchedProver(SiteProver):
    has_shown_later_commits = False

    def exchange(self, route: Route, request: bytes) -> bytes:
        self.has_shown_later_commits |= route == "follow"
        return super().exchange(route, request)


@contextmanager
def _with_findings_of(place: Home, vault: bytes) -> Iterator[Home | None]:
    """A throw-away home with a place's open findings and no pin, so that an audit checks those and changes nothing."""
    findings = {one.name: one for one in saved_findings.remembered(place, vault)}
    memory = Memory(findings, expected=Journal(place, vault).memory.expected)
    if memory == Memory():
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        home = Home(folder)
        write_sections(home, vault, {"": memory})
        yield home


def _key_of(store: Store, home: Home) -> VaultKey:
    marker = RecordFiles(store).marker()
    vault = home.bound(store.address) or (marker and vault_id(marker.owner))
    key = home.key(vault) if vault else None
    if key is None or not (marker or key.records):
        raise NoVault(
            f"{store.place} holds no copy of a vault that this home knows", advice="a copy includes .pdpstore/"
        )
    return key


class _Lag:
    """Places a copy's latest commit in the history that the home has pinned."""

    def __init__(self, copy: Handle, key: VaultKey, home: Home, connection: Connection) -> None:
        self._copy = copy
        self._key = key
        self._home = home.named("")
        self._own_pins = home.saved_pins(key.vault)
        self._connection = connection
        self.commits: int | None = None
        self.notes: list[str] = []

    def check(self, state: State) -> None:
        newest = self._newest_after(state.pin)
        if newest is None:
            self.notes.append(
                f"The copy ends at commit {state.head.number}, and this home has seen a newer one. "
                "The original cannot be read, so it is unknown whether the copy belongs to the same history."
            )
            return
        self.commits = max(newest - state.head.number, 0)
        behind = f"{counted(self.commits, 'commit')} behind the original" if self.commits else "up to date"
        self.notes.append(f"This copy is {behind}. Its latest commit is dated {time_text(state.head.time)}.")

    def check_later_commits(self) -> None:
        """Commits that appeared during the audit may have excused blocks, so they too must be in the history."""
        with ignoring(Error):
            if self._newest_after(self._copy.log.view().state.pin) is not None:
                return
        self.commits = None
        self.notes = ["The copy gained commits during the audit that were not found in the vault's history."]

    def _newest_after(self, head: Pin) -> int | None:
        """The number of the vault's newest known commit, if the head is in its history. None if that is unknown."""
        pins = [*self._home.pins(self._key.vault), *self._own_pins]
        newest = max((pin.number for pin in pins), default=0)
        log = self._copy.log
        is_in_history = _contains(log, log.view(), [head, *(pin for pin in pins if pin.number <= head.number)])
        if head.number < newest:
            original = self._original_log()
            if original is None:
                return None
            newest = max(newest, original[1].number)
            is_in_history = _contains(*original, [head])
        if not is_in_history:
            raise RolledBack("this copy's latest commit is not in the vault's history", advice="make a new copy")
        return newest

    def _original_log(self) -> tuple[LogReader, View] | None:
        with ignoring(Error):
            store = self._connection.open(os.fsdecode(self._key.records or self._key.place))
            log = LogReader(RecordFiles(store), self._key.owner, NoPins())
            view = log.view()
            if _contains(log, view, self._home.pins(log.vault)):
                return log, view
        return None


def _contains(log: LogReader, view: View, pins: Iterable[Pin]) -> bool:
    return all(pin.number <= view.number and log.hash_at(view, pin.number) == pin.hash for pin in pins)
