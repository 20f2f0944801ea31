"""The result of an audit: what was shown, what was not, and what it cost."""

from collections.abc import Iterable
from typing import Any, Literal

import msgspec

from pdpstore.audit.findings import Finding
from pdpstore.errors import BY_STATUS, Unavailable

Verdict = Literal["intact", "damaged", "inconclusive"]


class Report(msgspec.Struct, kw_only=True):
    vault: str
    verdict: Verdict = "inconclusive"
    objects: int = 0
    blocks: int = 0
    blocks_checked: int = 0
    confidence: float = 0.0
    """The chance that this audit would have met damage to `damage_rate` of the blocks; never more than was reached."""
    damage_rate: float = 0.0
    proof_bytes: int = 0
    bytes_received: int = 0
    """From a remote prover, its replies; with the prover in this process, the data that it read."""
    untracked: int = 0
    pending: int = 0
    findings: list[Finding] = []
    bytes: int = 0
    swept: bool = False
    head: str = ""
    notes: list[str] = []

    def to_json(self) -> dict[str, Any]:
        # Not through msgspec: a file name that is not UTF-8 has no place in its strings.
        fields = msgspec.structs.asdict(self)
        fields["findings"] = [
            {name: value for name, value in msgspec.structs.asdict(finding).items() if value is not None}
            | {"ranges": [list(span) for span in finding.ranges]}
            for finding in self.findings
        ]
        return fields

    def raise_unless_intact(self) -> None:
        if self.verdict == "intact":
            return
        if not self.findings:
            raise Unavailable(f"could not tell whether {self.vault} is intact: {' '.join(self.notes)}")
        first = max(self.findings, key=lambda finding: finding.is_damage)
        others = f" ({len(self.findings) - 1} more findings)" if len(self.findings) > 1 else ""
        message = f"{first.key or self.vault!r} is {first.status}{others}. {first.advice}"
        raise BY_STATUS[first.status](message, first.key, first.ranges)


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    found = set(verdicts)
    return "damaged" if "damaged" in found else "intact" if found == {"intact"} else "inconclusive"
