"""Auditing through an endpoint, with a grant and an identity and no storage credentials."""

import os
from collections.abc import Sequence
from pathlib import Path

from pdpstore.errors import UsageError
from pdpstore.home.home import Home
from pdpstore.remote.channel import RemoteProver
from pdpstore.remote.envelopes import Credentials
from pdpstore.remote.grants import Grant
from pdpstore.util.http_client import Peer
from pdpstore.util.text import read_text
from pdpstore.verifier.subject import Subject

_GIVEN_TEXT = "the given text"
_MAX_GRANT_BYTES = 64 << 10


def read_grant(given: os.PathLike[str] | str) -> Grant:
    """From a grant's text, or from the `Path` of its file."""
    if isinstance(given, str):
        return Grant.parse(given, _GIVEN_TEXT)
    return Grant.parse(read_text(given, _MAX_GRANT_BYTES), os.fspath(given))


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
    loaded = [read_grant(grant) for grant in grants]
    key = home.identity().signing_key()
    if expect_head is not None and len({grant.terms.owner for grant in loaded}) > 1:
        raise UsageError("--expect-head names a commit of one vault: audit that vault by itself")
    found = []
    for position, (given, grant) in enumerate(zip(grants, loaded, strict=True)):
        source = _GIVEN_TEXT if isinstance(given, str) else given
        terms = grant.terms
        if terms.auditor not in (None, key.public):
            raise UsageError(f"{source} is a grant to another identity: send the owner what `pdpstore identity` prints")
        url = provers[position % len(provers)] if provers else terms.prover
        if not url:
            raise UsageError(f"{source} names no prover: give its address with --prover")
        prover = RemoteProver(Peer(url, ca_file), Credentials(key, grant), timeout)
        found.append(grant.subject(prover.channel, url, expect_head, max_age))
    return found
