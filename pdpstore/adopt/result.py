"""What an adoption or an acceptance did, and what it left alone."""

import builtins
from dataclasses import asdict, dataclass, field
from typing import Any

from pdpstore.errors import BY_STATUS, IntegrityError, StatusError
from pdpstore.records.codec import key_text
from pdpstore.util.text import counted

MAX_LISTED = 1000


@dataclass(frozen=True)
class Remark:
    """One object that was skipped, accepted or found damaged, and why."""

    key: str
    status: str
    """As in an audit's findings, or "skipped"."""
    reason: str


@dataclass
class Estimate:
    """The work that a dry run found, at AWS's list prices; a folder costs no dollars."""

    objects: int = 0
    bytes: int = 0
    requests: int = 0
    record_bytes: int = 0
    dollars: float = 0.0
    """For the requests."""
    egress_dollars: float = 0.0
    """On top, if the data is read from outside its region."""
    monthly_dollars: float = 0.0
    """For keeping the records."""
    retrieval_dollars: float = 0.0
    """The fees of the storage classes that charge for each GiB read."""
    unreadable_bytes: int = 0
    """In archive classes. They are not among `bytes`."""
    bytes_by_class: dict[str, int] = field(default_factory=dict)
    caveats: dict[str, str] = field(default_factory=dict)
    """By storage class."""


@dataclass
class Adopted:
    """The counts are whole. Each list holds the first `MAX_LISTED`."""

    vault: str
    adopted: int = 0
    bytes: int = 0
    """Of the objects that were adopted or accepted."""
    checksummed: int = 0
    """Adopted objects that matched a checksum which the store held."""
    unchanged: int = 0
    refreshed: int = 0
    """Tracked objects whose ETag or expiry date changed while their bytes did not."""
    rolled_forward: int = 0
    accepted: int = 0
    excluded: int = 0
    untracked: int = 0
    """Left untracked by `accept`, which adopts nothing."""
    skipped: int = 0
    damaged: int = 0
    undecided: int = 0
    findings: list[Remark] = field(default_factory=list)
    acceptances: list[Remark] = field(default_factory=list)
    skips: list[Remark] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    estimate: Estimate | None = None
    """Set by a dry run, which changes nothing."""
    edited: int = 0
    """Edits that were followed. They are among `accepted`."""
    moved: int = 0
    deleted: int = 0
    """Deletions and expiries that were followed."""
    young: int = 0
    """Left for a later run, because they were written within `min_age`."""
    listed: int = 0
    """Objects that matched a manifest."""
    unlisted: int = 0
    """Objects that a manifest should list and does not."""
    halted: str = ""
    """Why nothing was followed, if too much had changed."""

    def skip(self, key: builtins.bytes, reason: str) -> None:
        self.skipped += 1
        _list(self.skips, Remark(key_text(key), "skipped", reason))

    def accept(self, key: builtins.bytes, status: str) -> None:
        self.accepted += 1
        reason = "it is no longer tracked" if status in ("missing", "expired") else "its present bytes are tagged"
        _list(self.acceptances, Remark(key_text(key), status, reason))

    def find(self, key: builtins.bytes, error: StatusError) -> None:
        if error.status == "archived":
            self.skip(key, "archived: restore it first")
            return
        if issubclass(BY_STATUS[error.status], IntegrityError):
            self.damaged += 1
        else:
            self.undecided += 1
        reason = str(error)
        if self.halted and error.status in ("changed", "missing", "expired"):  # `halted` has the one next step
            reason = f"{key_text(key)!r} {'has changed' if error.status == 'changed' else 'is gone'}; not recorded"
        _list(self.findings, Remark(key_text(key), error.status, reason))

    def followed_text(self) -> str:
        """Such as "2 edits, 1 move". Empty if nothing was followed."""
        counts = {"edit": self.edited, "move": self.moved, "deletion": self.deleted}
        return ", ".join(counted(count, noun) for noun, count in counts.items() if count)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _list(remarks: list[Remark], remark: Remark) -> None:
    if len(remarks) < MAX_LISTED:
        remarks.append(remark)
