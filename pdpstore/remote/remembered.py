"""What the owner's home remembers of third-party audits: the grants that it issued, and the vault's usual prover."""

import os
import shlex
import warnings
from pathlib import Path

from pdpstore.errors import DamagedFile, StoreWarning, UsageError, ignoring
from pdpstore.home.damaged_files import reporting_damage
from pdpstore.home.home import Home
from pdpstore.remote.grants import Grant
from pdpstore.util.http_client import checked_url
from pdpstore.util.text import counted, read_text

_MAX_GRANTS_BYTES = 64 << 20
_IF_GRANTS_DAMAGED = "restore it from a backup, or delete it. It is only a list: the grants themselves stay valid"


def note_grant(home: Home, vault: bytes, grant: Grant) -> None:
    path = home.folder_of(vault) / "grants"
    with home.locked(vault, "grants"):
        # Damaged lines stay, or the list would pass for complete.
        home.write(path, "\n".join([*_grant_lines(path), grant.to_text()]))


def issued(home: Home, vault: bytes) -> list[Grant]:
    path = home.folder_of(vault) / "grants"
    lines = _grant_lines(path)
    grants = []
    for line in lines:
        with ignoring(UsageError):  # one damaged line must not hide the others
            grants.append(Grant.parse(line, str(path)))
    if not grants and os.path.exists(path):
        raise DamagedFile(f"{path} is damaged", advice=_IF_GRANTS_DAMAGED)
    if unread := len(lines) - len(grants):
        cause = f"{path} is damaged, so this list leaves out {counted(unread, 'line')} of it"
        warnings.warn(f"{cause}: {_IF_GRANTS_DAMAGED}", StoreWarning, stacklevel=2)
    return grants


def _grant_lines(path: Path) -> list[str]:
    with reporting_damage(path, _IF_GRANTS_DAMAGED):
        return read_text(path, _MAX_GRANTS_BYTES).split() if os.path.exists(path) else []


def prover_of(home: Home, vault: bytes, place: str) -> str | None:
    """`place` is the vault's, for the advice."""
    path = home.folder_of(vault) / f"prover{home.place}"
    command = f"pdpstore prover {shlex.quote(place)}"
    advice = f"record the address again with `{command} URL`, or forget it with `{command} --clear`"
    with reporting_damage(path, advice):
        url = read_text(path).strip() if os.path.exists(path) else ""
    try:
        return checked_url(url) if url else None
    except UsageError:
        raise DamagedFile(f"{path} is damaged", advice=advice) from None


def set_prover(home: Home, vault: bytes, url: str | None) -> None:
    home.write(home.folder_of(vault) / f"prover{home.place}", checked_url(url) if url else "")
