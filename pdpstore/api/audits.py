"""Audits of open vaults, of grants and of batches, and the receipts and history that they leave."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from pdpstore.api.base import HomePath, Reached, VaultBase
from pdpstore.api.status import status_of
from pdpstore.audit import past_audits, saved_findings
from pdpstore.audit.findings import with_steps
from pdpstore.audit.last_checked import Checks
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.report import Report
from pdpstore.errors import StatusError, UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.home.keys import PublicIdentity
from pdpstore.operations import copies
from pdpstore.operations.audit_targets import AuditTarget, TargetOptions, grant_target, vault_target
from pdpstore.operations.open_vault import open_root
from pdpstore.operations.run_audits import audit_vault, run_audits
from pdpstore.records.codec import key_text
from pdpstore.records.signatures import vault_id
from pdpstore.remote import receipts, remembered
from pdpstore.remote.client import read_grant
from pdpstore.remote.receipts import Recorder
from pdpstore.util.bandwidth import Bandwidth
from pdpstore.vault.connection import Connection, Place
from pdpstore.verifier.verdict import Verdict, combined
from pdpstore.watch import report_page

# The usual steps write to the vault, which a copy refuses.
_STEPS_FOR_A_COPY = dict.fromkeys(
    ("corrupt", "missing", "changed", "records-damaged", "rolled-back", "contested", "expired"),
    "Make this copy again from the original.",
)


class AuditMethods(VaultBase):
    """The methods of `Vault` that audit it."""

    def audit(
        self,
        *,
        confidence: float = 0.99,
        damage: float = 0.01,
        blocks: int | None = None,
        full: bool = False,
        restart: bool = False,
        prefix: str = "",
        keys: Sequence[str] | None = None,
        trim_keys: bool = False,
        sites: Sequence[str] = (),
        sweep: bool = True,
        max_bytes: int | None = None,
        max_seconds: float | None = None,
        cover: float | None = None,
        every: float | None = None,
        skip_classes: Sequence[str] = (),
        prove: bool = False,
        progress: Reached | None = None,
    ) -> Report:
        """Check a fresh random sample. The keywords are the fields of `AuditOptions`."""
        return audit_vault(self._handle, _options(locals()), progress)

    def verify(
        self,
        *,
        confidence: float = 0.99,
        damage: float = 0.01,
        blocks: int | None = None,
        full: bool = False,
        restart: bool = False,
        prefix: str = "",
        keys: Sequence[str] | None = None,
        trim_keys: bool = False,
        sites: Sequence[str] = (),
        sweep: bool = True,
        max_bytes: int | None = None,
        max_seconds: float | None = None,
        cover: float | None = None,
        every: float | None = None,
        skip_classes: Sequence[str] = (),
        prove: bool = False,
        progress: Reached | None = None,
    ) -> Report:
        """Audit, and raise unless the vault is intact."""
        report = audit_vault(self._handle, _options(locals()), progress)
        report.raise_unless_intact()
        return report


def _options(arguments: Mapping[str, Any]) -> AuditOptions:
    """Pick the audit options out of a function's arguments."""
    return AuditOptions(**{one.name: arguments[one.name] for one in fields(AuditOptions) if one.name in arguments})


@dataclass(frozen=True, kw_only=True)
class AuditSource:
    """A vault's place or a grant, not yet opened. Opening it again picks up renewed grants and credentials."""

    place: str = ""
    grant: Path | str | None = None
    """A grant's file (`Path`) or its text (`str`)."""
    target: TargetOptions = field(default_factory=TargetOptions)
    endpoint_url: str | None = None
    profile: str | None = None
    home: HomePath = None
    bwlimit: float | None = None
    """Bytes a second."""
    local: bool = False
    """Read the data in this process, even if the home has recorded a prover for the vault."""

    def resolve(self) -> AuditTarget:
        """Open the vault or load the grant. A store that fails becomes a finding, not an error."""
        if self.grant is not None:
            return grant_target(self.grant, Home(self.home), self.target)
        connection = Connection(None, self.endpoint_url, self.profile, bandwidth=Bandwidth.of(self.bwlimit))
        try:
            handle = open_root(self.place, Home(self.home), connection)
        except StatusError as error:
            return AuditTarget(self.place, failure=error)
        is_free = not (self.local or self.target.provers) and handle.key.is_owner
        usual = remembered.prover_of(handle.home, handle.vault, handle.place) if is_free and handle.home else None
        return vault_target(
            handle, replace(self.target, provers=[usual], reads_other_sites=True) if usual else self.target
        )

    def story(self, *, checked: bool = False) -> report_page.Story:
        """The home's audit history of this vault. `checked` adds the objects that were checked longest ago."""
        if checked and self.grant is not None:
            raise UsageError("--checked needs the list of objects, which a grant does not give")
        oldest: list[tuple[str, float | None]] = []
        home = Home(self.home)
        behind: dict[str, int | None] = {}
        if self.grant is not None:
            terms = read_grant(self.grant).terms
            name = terms.name
            vault = vault_id(terms.owner)
        else:
            handle = open_root(self.place, home, Connection(None, self.endpoint_url, self.profile))
            name = handle.place
            vault = handle.vault
            home = handle.home or home
            with ignoring(StatusError):
                behind = status_of(handle).commits_behind if handle.key.sites else {}
            if checked:
                objects = ((key_text(key), one.time) for key, one in handle.log.view().items(b"", None))
                oldest = Checks(home, vault).longest_ago(objects, report_page.MAX_OBJECTS + 1)
        findings = saved_findings.remembered(home, vault, under_grant=self.grant is not None)
        return report_page.Story(name, past_audits.history(home, vault), findings, behind, oldest)


def audit_sources(
    sources: Sequence[AuditSource],
    options: AuditOptions,
    *,
    progress: Reached | None = None,
    recorder: Recorder | None = None,
    scheduler: str | None = None,
) -> list[Report]:
    """Audit vaults and grants in one batch, and return a report for each. `recorder` captures a receipt."""
    targets = [source.resolve() for source in sources]
    return run_audits(targets, options, progress=progress, recorder=recorder, scheduler=scheduler)


def audit_copy(
    place: Place,
    options: AuditOptions | None = None,
    *,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: HomePath = None,
    bwlimit: float | None = None,
    progress: Reached | None = None,
) -> Report:
    """Audit a backup or replica at its own latest commit, which has to be in the history that this home has pinned."""
    connection = Connection(client, endpoint_url, profile, bandwidth=Bandwidth.of(bwlimit))
    report = copies.audit_copy(place, Home(home), connection, options or AuditOptions(), progress)
    report.findings = with_steps(report.findings, _STEPS_FOR_A_COPY)
    report.of_copy = True
    return report


def audit_grants(
    grants: Sequence[str | os.PathLike[str]],
    *,
    prover: str | Sequence[str] | None = None,
    home: HomePath = None,
    receipt: str | os.PathLike[str] | None = None,
    expect_head: str | None = None,
    max_age: float | None = None,
    ca_file: str | None = None,
    timeout: float | None = None,
    confidence: float = 0.99,
    damage: float = 0.01,
    blocks: int | None = None,
    full: bool = False,
    restart: bool = False,
    prefix: str = "",
    keys: Sequence[str] | None = None,
    sweep: bool = True,
    max_bytes: int | None = None,
    max_seconds: float | None = None,
    cover: float | None = None,
    every: float | None = None,
    progress: Reached | None = None,
) -> list[Report]:
    """Audit as a third party, in one batch, and return a report for each grant.

    A grant is its text, or a `Path` to its file. `prover` is one URL for all grants or one for each; by default it is
    the URL that each grant names. With `receipt`, a signed transcript is saved in that file.
    """
    options = _options(locals())
    if isinstance(grants, str | os.PathLike) or not grants:
        raise UsageError("give the grants as a list of at least one")
    provers = [prover] if isinstance(prover, str) else prover or ()
    shared = TargetOptions(provers=provers, expect_head=expect_head, max_age=max_age, ca_file=ca_file, timeout=timeout)
    sources = [
        AuditSource(grant=grant if isinstance(grant, str) else Path(grant), target=target, home=home)
        for grant, target in zip(grants, shared.for_each(len(grants)), strict=True)
    ]
    recorder = Recorder() if receipt else None
    reports = audit_sources(sources, options, progress=progress, recorder=recorder)
    if recorder and receipt:
        recorder.save(receipt, Home(home))
    return reports


def history_page(stories: Sequence[report_page.Story]) -> str:
    """The audit histories from `AuditSource.story`, as one HTML page."""
    return report_page.render(stories, time.time())


class ReceiptEntry(NamedTuple):
    """One vault's audit in a receipt."""

    report: Report
    id: str
    known_at: str | None
    """The vault's place, if this home has its key."""


class VerifiedReceipt(NamedTuple):
    """A receipt whose signature and proofs hold."""

    auditor: str
    """The signer's public key in hex."""
    time: int
    """By the auditor's clock."""
    vaults: list[ReceiptEntry]

    @property
    def verdict(self) -> Verdict:
        return combined(entry.report.verdict for entry in self.vaults)


def verify_receipt(
    path: str | os.PathLike[str], *, auditor: str | None = None, home: HomePath = None
) -> VerifiedReceipt:
    """Replay a receipt offline. Raises `UsageError` if it is invalid, or if `auditor` is given and did not sign it."""
    verified = receipts.load(path)
    if auditor is not None and PublicIdentity.given(auditor).signing_key != verified.auditor:
        raise UsageError(f"{os.fspath(path)} is signed by another identity than the one given")
    entries = []
    for owner, report in verified.reports:
        key = Home(home).key(vault_id(owner))
        entries.append(ReceiptEntry(report, vault_id(owner).hex(), os.fsdecode(key.place) if key else None))
    return VerifiedReceipt(verified.auditor.hex(), verified.time, entries)
