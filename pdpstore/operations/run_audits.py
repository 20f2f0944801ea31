"""What `audit`, `watch` and `report` share: their options, and the way from vaults and grants to reports."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import terminal
from pdpstore.errors import Error, StatusError, UsageError
from pdpstore.util.text import read_text

if TYPE_CHECKING:
    from pdpstore.audit.report import Report
    from pdpstore.audit.run import Audit, AuditOptions, Progress
    from pdpstore.audit.subject import Subject
    from pdpstore.vault.handle import Handle

MAX_KEY_LIST_BYTES = 64 << 20

Vaults = Annotated[list[str] | None, typer.Argument(metavar="VAULT...", help="Folders, s3:// or minio:// places.")]
Grants = Annotated[list[str] | None, typer.Option("--grant", metavar="FILE...", help="Audit under these grants.")]
Provers = Annotated[
    list[str] | None, typer.Option("--prover", metavar="URL", help="The audit endpoint: one for all, or one for each.")
]
ExpectHead = Annotated[str | None, typer.Option(metavar="NUMBER:HASH", help="A commit that the log must hold.")]
MaxAge = Annotated[str | None, typer.Option(metavar="TIME", help="Doubt a head that is older, such as 7d.")]
CaFile = Annotated[str | None, typer.Option(metavar="FILE", help="Certificates to trust for the endpoint.")]
Timeout = Annotated[
    str | None, typer.Option(metavar="TIME", help="How long to wait for each of the endpoint's replies.")
]
Confidence = Annotated[float, typer.Option(metavar="SHARE", help="The chance of meeting damage of the rate below.")]
Damage = Annotated[float, typer.Option(metavar="SHARE", help="The smallest share of damaged blocks to catch.")]
Blocks = Annotated[int | None, typer.Option(metavar="N", help="Check this many blocks instead.")]
Prefix = Annotated[str, typer.Option(metavar="P", help="Only keys that begin so.", show_default=False)]
KeyList = Annotated[str | None, typer.Option("--keys", metavar="FILE", help="Only the keys in this file, one a line.")]
Sites = Annotated[list[str] | None, typer.Option("--site", metavar="PLACE", help="Only this site; may be repeated.")]
NoSweep = Annotated[bool, typer.Option("--no-sweep", help="Do not compare the listing with the records.")]
MaxBytes = Annotated[str | None, typer.Option(metavar="SIZE", help="Read no more data than this from each vault.")]
MaxTime = Annotated[str | None, typer.Option(metavar="TIME", help="Begin no step on a vault after so long.")]
Cover = Annotated[
    str | None, typer.Option(metavar="TIME", help="Also walk on, so that every block is checked within this period.")
]


def seconds(text: str | None) -> float | None:
    return None if text is None else terminal.parse_duration(text)


def options(key_list: str | None, max_bytes: str | None, max_time: str | None, cover: str | None) -> "AuditOptions":
    """The options that are typed as text."""
    from pdpstore.audit.run import AuditOptions

    return AuditOptions(
        keys=None if key_list is None else _keys_in(key_list),
        trim_keys=True,
        max_bytes=None if max_bytes is None else terminal.parse_size(max_bytes),
        max_seconds=seconds(max_time),
        cover=seconds(cover),
    )


def _keys_in(path: str) -> list[str]:
    """Spaces may be part of a key, so only blank lines are dropped."""
    keys = [line for line in read_text(path, MAX_KEY_LIST_BYTES).split("\n") if line.strip()]
    if not keys:
        raise UsageError(f"{path} names no key: write one on each line")
    return keys


@dataclass(frozen=True)
class Target:
    name: str
    vault: bytes | None = None
    subjects: Sequence["Subject"] = ()
    """One, or a grant's provers. None for one's own vault on several sites, and where `failure` is set."""
    handle: "Handle | None" = None
    provers: Sequence["Subject"] = ()
    failure: Error | None = None
    """Why the store could not even say which vault it holds."""


@dataclass(frozen=True)
class Sources:
    """The command line's words. Resolving them again takes up renewed grants and credentials."""

    vaults: Sequence[str] | None
    grants: Sequence[str] | None
    provers: Sequence[str] | None
    expect_head: str | None
    max_age: str | None
    ca_file: str | None
    timeout: str | None
    endpoint_url: str | None
    profile: str | None

    def split(self) -> tuple[list[str], list[str]]:
        """Vaults and grants. Of `--grant a b c`, the parser takes only the first for the option's."""
        words = list(dict.fromkeys(self.vaults or ()))
        files = [word for word in words if self.grants and "://" not in word and not os.path.isdir(word)]
        vaults = [word for word in words if word not in files]
        grants = [*(self.grants or ()), *files]
        if not vaults and not grants:
            raise UsageError("name a vault, or a grant with --grant FILE")
        return vaults, grants

    def each(self) -> list["Sources"]:
        """One for each vault or grant, with its provers."""
        vaults, grants = self.split()
        count = len(vaults) + len(grants)
        provers = list(self.provers or ())
        if count > 1 and len(provers) not in (0, 1, count):
            raise UsageError(f"{len(provers)} provers do not fit {count} vaults: give one for all, or one for each")
        if count > 1 and self.expect_head is not None:
            raise UsageError("--expect-head names a commit of one vault: audit that vault by itself")
        singles = [replace(self, vaults=[vault], grants=None) for vault in vaults]
        singles += [replace(self, vaults=None, grants=[grant]) for grant in grants]
        if count == 1 or len(provers) <= 1:
            return singles
        return [replace(single, provers=[prover]) for single, prover in zip(singles, provers, strict=True)]

    def resolve(self) -> Target:
        """For one of `each`."""
        from pdpstore.home.home import Home
        from pdpstore.records.signatures import vault_id
        from pdpstore.remote import client
        from pdpstore.sites.mirror_audit import side_by_side

        if self.vaults:
            return self._vault(self.vaults[0])
        provers = list(dict.fromkeys(self.provers or ()))
        subjects = client.subjects(
            [Path(grant) for grant in self.grants or ()],
            provers,
            Home(),
            expect_head=self.expect_head,
            max_age=seconds(self.max_age),
            ca_file=self.ca_file,
            timeout=seconds(self.timeout),
        )
        return Target(subjects[0].name, vault_id(subjects[0].owner), side_by_side(subjects, provers))

    def _vault(self, place: str) -> Target:
        from pdpstore.audit import expected_head
        from pdpstore.audit import run as running
        from pdpstore.remote import client
        from pdpstore.sites.leader import learn_sites

        max_age = seconds(self.max_age)
        timeout = seconds(self.timeout)
        provers = self.provers or ()
        also_pinned, check_head = expected_head.head_checks(self.expect_head, max_age)
        try:
            handle = terminal.open_vault(place, self.endpoint_url, self.profile)
        except StatusError as error:
            return Target(place, failure=error)
        if not provers:
            learn_sites(handle)
        endpoints = [client.owner_subject(handle, url, ca_file=self.ca_file, timeout=timeout) for url in provers]
        checked = [replace(one, also_pinned=also_pinned, check_head=check_head) for one in endpoints]
        if handle.key.sites:
            if (also_pinned or check_head) and not provers:
                raise UsageError("on several sites, --expect-head and --max-age need --prover or a grant")
            return Target(handle.place, handle.vault, (), handle, checked)
        if len(provers) > 1:
            raise UsageError(f"{handle.place} lies on one site, so it takes one prover")
        local = replace(running.local_subject(handle), also_pinned=also_pinned, check_head=check_head)
        return Target(handle.place, handle.vault, checked or [local], handle)


def run(
    targets: Sequence[Target],
    options: "AuditOptions",
    progress: "Progress | None" = None,
    before: Callable[[Sequence["Audit"]], None] | None = None,
) -> list["Report"]:
    """Audit the targets, those on one site in one batch, and add each result to the history.

    `before` is shown the batch's audits before they run.
    """
    from pdpstore.audit import journal
    from pdpstore.audit import run as running
    from pdpstore.audit.batch import run_together
    from pdpstore.home.home import Home
    from pdpstore.sites import mirror_audit

    home = Home()
    counts = list[tuple[int, int]]()

    def share() -> "Progress":
        at = len(counts)
        counts.append((0, 0))

        def tell(done: int, total: int) -> None:
            counts[at] = (done, total)
            if progress:
                progress(sum(done for done, _ in counts), sum(total for _, total in counts))

        return tell

    def report_of(target: Target, its: Sequence["Audit"]) -> "Report":
        if target.handle and not its:
            return running.audit(target.handle, options, share(), target.provers)
        report = _failed(target, target.failure, options) if target.failure else mirror_audit.report_of(its)
        if target.vault:
            journal.record(home, target.vault, report, time.time())
        return report

    check_sites(targets, options)
    audits = [[running.prepare(subject, home, options, share()) for subject in one.subjects] for one in targets]
    batch = [audit for its in audits for audit in its]
    if before:
        before(batch)
    if options.full:  # it gains nothing from a batch, and only in the main thread does Ctrl-C stop it at once
        for audit in batch:
            audit.run()
    else:
        run_together(batch)
    return [report_of(target, its) for target, its in zip(targets, audits, strict=True)]


def _failed(target: Target, error: Error, options: "AuditOptions") -> "Report":
    from pdpstore.audit import journal
    from pdpstore.audit import run as running
    from pdpstore.home.home import Home

    earlier = []
    with suppress(UsageError):  # that the open findings cannot be read may be the very failure
        earlier = journal.remembered(Home(), target.vault) if target.vault else []
    return running.failed(target.name, error, options, earlier)


def check_sites(targets: Sequence[Target], options: "AuditOptions") -> None:
    if options.sites and any(target.subjects for target in targets):
        raise UsageError("--site is for the owner of a vault on several sites")
