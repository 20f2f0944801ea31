"""Backups and moved vaults: auditing a copy at its own latest commit, and telling a home of a new place."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from msgspec import structs

from pdpstore.audit import saved_findings
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.progress import Progress
from pdpstore.audit.report import Report
from pdpstore.errors import Error, NoVault, RolledBack, UsageError, ignoring
from pdpstore.home.folder import place_name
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
from pdpstore.records.roster import Roster
from pdpstore.records.signatures import vault_id
from pdpstore.records.trust import State
from pdpstore.sites.leader import via_leader
from pdpstore.sites.site_prover import SiteProver
from pdpstore.store import Store
from pdpstore.util.text import counted, time_text
from pdpstore.vault import uncommitted_notes
from pdpstore.vault.connection import Connection, Place
from pdpstore.vault.handle import Handle
from pdpstore.vault.plain_layout import SINGLE_SITE
from pdpstore.verifier.journal import Journal, write_sections
from pdpstore.verifier.open_findings import Memory


def audit_copy(
    place: Place, home: Home, connection: Connection, options: AuditOptions, progress: Progress | None
) -> Report:
    """It writes nothing to the copy or the original, and leaves no finding in the home."""
    store = connection.open(place)
    key = _key_of(store, home)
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


def relocate(old: Place, new: Place, records: Place | None, home: Home, connection: Connection) -> Handle:
    """Re-point the vault, the records or the site that was at `old`. The new place must pass this home's pin."""
    before, after = connection.open(old), connection.open(new)
    key = _key_that_names(before, home)
    if home.bound(after.address) not in (None, key.vault):
        raise UsageError(f"this home knows another vault at {after.place}")
    if any(_names(site, before) for site in key.sites):
        return _relocate_site(key, before, after, home, connection)
    if _names(key.records, before):
        records = after.place
        before = after = connection.open(os.fsdecode(key.place))
    moved = structs.replace(key, place=os.fsencode(after.place), address=os.fsencode(after.address))
    if records is not None:
        place = connection.open(records).place
        moved = structs.replace(moved, records=b"" if place == after.place else os.fsencode(place))
    # Until now, the new place had a pin and findings of its own, as a copy has.
    there = home.named(place_name(after.address)) if after.address != home.origin(key) else None
    _check(after, connection.open(os.fsdecode(moved.records)) if moved.records else after, moved, home, there)
    if there:
        saved_findings.leave_behind(home, key.vault, home.origin(key))
        _take_over(there, key.vault)
    home.relocate(moved, before.address)
    return open_vault.with_key(after, moved, home, connection)


def _take_over(there: Home, vault: bytes) -> None:
    """What this home learnt at the new place, while it counted as a copy, now belongs to the original."""
    saved_findings.make_original(there, vault)
    saved_findings.drop_walks(there, vault)
    uncommitted_notes.move(there.notes_folder(vault), there.named("").notes_folder(vault))


def _names(place: bytes, store: Store) -> bool:
    return os.fsdecode(place).partition("?")[0] == store.place


def _key_that_names(store: Store, home: Home) -> VaultKey:
    bound = home.bound(store.address)
    for key in home.all_keys():
        if key.vault == bound or (not bound and any(_names(at, store) for at in (key.place, key.records, *key.sites))):
            return key
    advice = "name the old place first, as it was, and then the new one"
    raise NoVault(f"this home knows no vault, records or site at {store.place}", advice=advice)


def _check(site: Store, records: Store, key: VaultKey, home: Home, there: Home | None) -> None:
    marker = RecordFiles(records).marker()
    if marker is None or marker.owner != key.owner:
        raise NoVault(
            f"{records.place} does not hold this vault's records",
            advice="give the old place first, and --records if the records are kept separately",
        )
    if there:
        LogReader(RecordFiles(records), key.owner, there).view()
    view = LogReader(RecordFiles(records), key.owner, home.named("")).view()
    if not key.sites and view.totals()[0] and not any(site.list()):
        raise UsageError(f"{site.place} holds no objects", advice="check the place, and that it is mounted")


def _relocate_site(key: VaultKey, before: Store, after: Store, home: Home, connection: Connection) -> Handle:
    """The signed roster lists the sites, so this takes a commit by the owner."""
    if (marker := RecordFiles(after).marker()) is None or marker.owner != key.owner:
        raise NoVault(f"{after.place} does not hold a site of this vault")
    place = os.fsencode(after.place)
    moved = structs.replace(key, sites=tuple(place if _names(site, before) else site for site in key.sites))
    if _names(key.place, before):
        moved = structs.replace(moved, place=place, address=os.fsencode(after.address))
    first = connection.open(os.fsdecode(moved.sites[0]))
    signed = LogReader(RecordFiles(first), key.owner, home.named("")).view().roster.sites
    assert signed is not None
    leader = signed.sites[signed.leader].place
    store = after if _names(os.fsencode(leader), before) else connection.open(leader)

    def amended(view: View) -> Roster:
        sites = view.roster.sites or signed
        each = (
            structs.replace(one, place=after.place) if _names(os.fsencode(one.place), before) else one
            for one in sites.sites
        )
        return structs.replace(view.roster, sites=structs.replace(sites, sites=tuple(each)))

    Handle(store, store, moved, home.named(""), connection, SINGLE_SITE).amend(amended)
    saved_findings.drop_walks(home, key.vault)
    home.relocate(moved, before.address)
    home.bind(after.address, key.vault)
    for site in signed.sites if before.address != after.address else ():
        if _names(os.fsencode(site.place), before):
            saved_findings.leave_behind(home, key.vault, before.address, site.name)
    handle = via_leader(open_vault.with_key(store, moved, home, connection))
    handle.replicas.catch_up()
    return handle
