"""Auditing through an endpoint, with a grant and an identity and no storage credentials."""

from collections.abc import Sequence
from pathlib import Path

from pdpstore.audit.subject import Subject
from pdpstore.errors import NoKey, UsageError
from pdpstore.home.home import Home
from pdpstore.log.signers import owner_secret
from pdpstore.remote.channel import RemoteProver
from pdpstore.remote.envelopes import Credentials
from pdpstore.remote.grants import GIVEN_TEXT, Grant
from pdpstore.util.http_client import Peer
from pdpstore.vault.handle import Handle
from pdpstore.verifier.expected_head import head_checks


def subjects(
    grants: Sequence[Path | str],
    provers: Sequence[str],
    home: Home,
    *,
    expect_head: str | None = None,
    max_age: float | None = None,
    ca_file: str | None = None,
    timeout: float | None = None,
) -> list[Subject]:
    """One for each grant: all at one prover, or each at its own, or each at the one that it names.

    A single grant with several provers gives one for each prover, as for the mirrors of one vault.
    A `Path` names a grant's file, and a `str` is a grant's text.
    """
    grants = list(grants) * len(provers) if len(grants) == 1 and provers else grants
    if len(provers) not in (0, 1, len(grants)):
        raise UsageError(f"{len(provers)} provers do not fit {len(grants)} grants: give one for all, or one for each")
    loaded = [Grant.given(grant) for grant in grants]
    key = home.identity().signing_key()
    if expect_head is not None and len({grant.terms.owner for grant in loaded}) > 1:
        raise UsageError("--expect-head names a commit of one vault: audit that vault by itself")
    expected, check_head = head_checks(expect_head, max_age)
    found = []
    for position, (given, grant) in enumerate(zip(grants, loaded, strict=True)):
        source = GIVEN_TEXT if isinstance(given, str) else given
        terms = grant.terms
        if terms.auditor not in (None, key.public):
            raise UsageError(f"{source} is a grant to another identity: send the owner what `pdpstore identity` prints")
        url = provers[position % len(provers)] if provers else terms.prover
        if not url:
            raise UsageError(f"{source} names no prover: give its address with --prover")
        prover = RemoteProver(Peer(url, ca_file), Credentials(key, grant), timeout)
        found.append(
            Subject(terms.name, terms.owner, prover.channel, (terms.head, *expected), check_head, endpoint=url)
        )
    return found


def owner_subject(
    handle: Handle,
    prover: str,
    *,
    expect_head: str | None = None,
    max_age: float | None = None,
    ca_file: str | None = None,
    timeout: float | None = None,
) -> Subject:
    """The owner's own vault at an endpoint, which needs no grant."""
    if not handle.key.is_owner:
        raise NoKey("only the owner audits at an endpoint without a grant: ask for one, and use --grant")
    remote = RemoteProver(Peer(prover, ca_file), Credentials(owner_secret(handle.key).signing_key()), timeout)
    return Subject(handle.place, handle.key.owner, remote.channel, *head_checks(expect_head, max_age))
