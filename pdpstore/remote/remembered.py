"""What the owner's home remembers of third-party audits: the grants that it issued, and the vault's usual prover."""

import os

from pdpstore.errors import UsageError, ignoring
from pdpstore.home.home import Home
from pdpstore.remote.grants import Grant
from pdpstore.util.http_client import checked_url
from pdpstore.util.text import read_text

_MAX_GRANTS_BYTES = 64 << 20


def note_grant(home: Home, vault: bytes, grant: Grant) -> None:
    with home.locked(vault, "grants"):
        home.write(home.folder_of(vault) / "grants", "\n".join(one.to_text() for one in (*issued(home, vault), grant)))


def issued(home: Home, vault: bytes) -> list[Grant]:
    path = home.folder_of(vault) / "grants"
    grants = []
    for line in read_text(path, _MAX_GRANTS_BYTES).split() if os.path.exists(path) else ():
        with ignoring(UsageError):  # one damaged line must not hide the others
            grants.append(Grant.parse(line, str(path)))
    return grants


def prover_of(home: Home, vault: bytes) -> str | None:
    path = home.folder_of(vault) / f"prover{home.place}"
    url = read_text(path).strip() if os.path.exists(path) else ""
    return checked_url(url) if url else None


def set_prover(home: Home, vault: bytes, url: str | None) -> None:
    home.write(home.folder_of(vault) / f"prover{home.place}", checked_url(url) if url else "")
