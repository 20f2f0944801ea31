"""What an audit found, one finding a key."""

from collections.abc import Sequence

import msgspec

from pdpstore.audit.messages import DAMAGE
from pdpstore.records.codec import key_text
from pdpstore.vault.blocks import merged

ADVICE = {
    "corrupt": "These bytes are not what was stored. Mend them with `pdpstore repair`, or write the object again.",
    "missing": "The object is gone. Restore it, or record the loss with `pdpstore accept`.",
    "changed": "Someone who holds no key replaced the object. Restore it, or take the change with `pdpstore accept`.",
    "records-damaged": "Records under .pdpstore/ are lost or altered. Restore them, or run `pdpstore repair`.",
    "rolled-back": "The store shows an older state than was seen. Restore the newer, or run `pdpstore accept`.",
    "unreachable": "The store gave no usable answer. Audit again when it is back.",
    "denied": "Access was refused. Check the credentials, and the rights to read and to list.",
    "archived": "The object is archived, so it was not checked. Restore it from the archive to audit it.",
    "contested": "A write is under way, or writers raced. Run `pdpstore sync`, then audit again.",
    "expired": "The bucket's own expiry rule removed the object. Retire its record with `pdpstore accept`.",
}
_FALSE_PROOF = "The prover sent a proof that does not verify, which an honest one never does. Check the data itself."


class Finding(msgspec.Struct, omit_defaults=True):
    key: str
    """Empty where it concerns the vault as a whole."""
    status: str
    ranges: list[tuple[int, int]]
    """Byte ranges, each with its end excluded."""
    advice: str
    site: str | None = None

    @property
    def is_damage(self) -> bool:
        return self.status in DAMAGE


class Findings:
    def __init__(self) -> None:
        self._by_key: dict[bytes, Finding] = {}
        self.false_proof = False

    def add(self, key: bytes, status: str, ranges: Sequence[tuple[int, int]] = (), advice: str = "") -> None:
        """Damage outranks doubt, and what is known of a whole object outranks what is known of its blocks."""
        status = status if status in ADVICE else "contested"
        new = Finding(key_text(key), status, [(a, b) for a, b in ranges if a < b], advice or ADVICE[status])
        old = self._by_key.setdefault(key, new)
        if old.status == status and old is not new:
            old.ranges += new.ranges
        elif _weight(new) > _weight(old):
            self._by_key[key] = new

    def sorted(self) -> list[Finding]:
        found = [self._by_key[key] for key in sorted(self._by_key)]
        if self.false_proof and not any(finding.is_damage for finding in found):
            found.insert(0, Finding("", "corrupt", [], _FALSE_PROOF))
        return [msgspec.structs.replace(finding, ranges=merged(finding.ranges)) for finding in found]


def _weight(finding: Finding) -> tuple[bool, bool]:
    return finding.is_damage, finding.status not in ("corrupt", "contested")
