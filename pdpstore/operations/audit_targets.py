"""Turn open vaults and grants into the targets that `run_audits` takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pdpstore.errors import Error, NoKey, UsageError
from pdpstore.home.home import Home
from pdpstore.log.signers import owner_secret
from pdpstore.operations.open_vault import gather_findings
from pdpstore.prover.digest_check import DigestCheck
from pdpstore.records.signatures import vault_id
from pdpstore.remote import client
from pdpstore.remote.channel import RemoteProver
from pdpstore.remote.envelopes import Credentials
from pdpstore.sites.leader import learn_sites
from pdpstore.sites.mirror_audit import side_by_side
from pdpstore.sites.site_prover import SiteProver
from pdpstore.util.http_client import Peer
from pdpstore.vault.handle import Handle
from pdpstore.vault.mounts import unmounted_hint
from pdpstore.vault.recover import catch_up_with_home, catch_up_with_process
from pdpstore.verifier.expected_head import ExpectedHead, head_checks
from pdpstore.verifier.subject import Subject


@dataclass(frozen=True, kw_only=True)
class TargetOptions:
    """How to reach a vault's prover, and what to require of the vault's latest commit."""

    provers: Sequence[str] = ()
    """URLs of audit endpoints. By default a vault is proved in this process, and a grant at the URL that it names."""
    expect_head: str | None = None
    """NUMBER:HASH of a commit that the log must contain."""
    max_age: float | None = None
    """Report `inconclusive` if the latest commit is older than this many seconds."""
    ca_file: str | None = None
    timeout: float | None = None
    """Seconds to wait for each of an endpoint's replies."""
    reads_other_sites: bool = False
    """On several sites, audit those that none of the provers answers for by reading them."""

    def __post_init__(self) -> None:
        if self.expect_head is not None:
            ExpectedHead.parse(self.expect_head)  # report a typing mistake even if the store is down

    def for_each(self, count: int) -> list["TargetOptions"]:
        """Share the provers among `count` vaults: one prover for all, or one for each. A single vault gets them all."""
        if count > 1 and len(self.provers) not in (0, 1, count):
            raise UsageError(
                f"{len(self.provers)} provers do not fit {count} vaults", advice="give one for all, or one for each"
            )
        if count > 1 and self.expect_head is not None:
            raise UsageError("--expect-head names a commit of one vault", advice="audit that vault by itself")
        if count == 1 or len(self.provers) <= 1:
            return [self] * count
        return [replace(self, provers=[prover]) for prover in self.provers]


@dataclass(frozen=True)
class AuditTarget:
    """One vault to audit. Each target gives one report."""

    name: str
    vault: bytes | None = None
    """The vault's id, if known."""
    home: Home | None = None
    """Where pins, open findings and the audit history are kept."""
    subjects: Sequence[Subject] = ()
    """One for each prover to challenge. Empty for the user's own vault on several sites, and if `failure` is set."""
    handle: Handle | None = None
    """The open vault, unless it is audited under a grant."""
    site_provers: Sequence[Subject] = ()
    """For the user's own vault on several sites: the sites' endpoints, if any were given."""
    reads_other_sites: bool = False
    failure: Error | None = None
    """Why the vault could not be opened. It is reported as a finding."""
    under_grant: bool = False
    doubt: str | None = None
    """Why the audit cannot be intact, such as a log that lacks writes which this home has acknowledged."""

    def failed(self, failure: Error) -> "AuditTarget":
        """The same vault, as a target that only reports `failure` and the open findings."""
        return AuditTarget(self.name, self.vault, self.home, failure=failure, under_grant=self.under_grant)


def owner_subject(handle: Handle, prover: str, ca_file: str | None = None, timeout: float | None = None) -> Subject:
    """The owner's own vault at an endpoint, which needs no grant."""
    if not handle.key.is_owner:
        raise NoKey("only the owner audits at an endpoint without a grant: ask for one, and use --grant")
    remote = RemoteProver(Peer(prover, ca_file), Credentials(owner_secret(handle.key).signing_key()), timeout)
    return Subject(handle.place, handle.key.owner, remote.channel)


def local_subject(handle: Handle) -> Subject:
    """A vault whose prover runs in this process, through the same messages and checks as a remote prover."""
    return Subject(handle.place, handle.key.owner, lambda: SiteProver(handle), digests=lambda: DigestCheck(handle))


def vault_target(handle: Handle, options: TargetOptions | None = None) -> AuditTarget:
    """The target for an open vault, on all of its sites."""
    options = options or TargetOptions()
    gather_findings(handle)
    unflushed = catch_up_with_process(handle)
    doubt = catch_up_with_home(handle) or unflushed or (None if options.provers else unmounted_hint(handle))
    also_pinned, check_head = head_checks(options.expect_head, options.max_age)
    if options.reads_other_sites or not options.provers:
        learn_sites(handle)
    subjects = [owner_subject(handle, url, options.ca_file, options.timeout) for url in options.provers]
    if not subjects and not handle.key.sites:
        subjects = [local_subject(handle)]
    subjects = [replace(subject, also_pinned=also_pinned, check_head=check_head) for subject in subjects]
    target = AuditTarget(
        handle.place, handle.vault, handle.home, handle=handle, reads_other_sites=options.reads_other_sites, doubt=doubt
    )
    if handle.key.sites:
        if (also_pinned or check_head) and not subjects:
            raise UsageError("on several sites, --expect-head and --max-age need --prover or a grant")
        return replace(target, site_provers=subjects)
    if len(subjects) > 1:
        raise UsageError(f"{handle.place} is on one site, so it takes one prover")
    return replace(target, subjects=subjects)


def grant_target(grant: Path | str, home: Home, options: TargetOptions | None = None) -> AuditTarget:
    """The target for a grant, given as a file (`Path`) or as its text (`str`). Several provers are its mirrors."""
    options = options or TargetOptions()
    provers = list(dict.fromkeys(options.provers))
    subjects = client.subjects(
        [grant],
        provers,
        home,
        expect_head=options.expect_head,
        max_age=options.max_age,
        ca_file=options.ca_file,
        timeout=options.timeout,
    )
    return AuditTarget(
        subjects[0].name, vault_id(subjects[0].owner), home, side_by_side(subjects, provers), under_grant=True
    )
