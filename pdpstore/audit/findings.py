"""What an audit found: one finding for each key and site."""

from collections.abc import Mapping, Sequence

import msgspec
from msgspec import structs

from pdpstore.errors import Error, IntegrityError, StatusError
from pdpstore.protocol.messages import DAMAGE
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.util.ranges import merged

_CAUSE_AND_STEP = {
    "corrupt": (
        "These bytes are not what was stored.",
        "Write the object again from a copy, or run `pdpstore repair`.",
    ),
    "missing": (
        "The object is gone.",
        "If it was moved, run `pdpstore adopt --follow`. "
        "Otherwise restore it from a copy with `pdpstore repair`, or record the loss with `pdpstore accept`.",
    ),
    "changed": (
        "The object was changed by a program that does not use pdpstore.",
        "Restore it, or record the change with `pdpstore adopt --follow` or `pdpstore accept`.",
    ),
    "records-damaged": ("Records under .pdpstore/ are lost or altered.", "Restore them, or run `pdpstore repair`."),
    "rolled-back": (
        "The store shows an older state than was seen.",
        "Restore the newer state, or run `pdpstore accept`. For a backup, use `pdpstore audit --copy`.",
    ),
    "unreachable": ("The store gave no usable answer.", "Audit again when it is back."),
    "denied": ("Access was refused.", "Check the credentials, and the rights to read and to list."),
    "archived": ("The object is archived, so it was not checked.", "Restore it from the archive to audit it."),
    "contested": ("A write is under way, or writers raced.", "Run `pdpstore sync`, then audit again."),
    "expired": ("The bucket's own expiry rule removed the object.", "Retire its record with `pdpstore accept`."),
}
ADVICE = {status: f"{cause} {step}" for status, (cause, step) in _CAUSE_AND_STEP.items()}
OF_WHOLE_OBJECTS = frozenset({"missing", "changed", "rolled-back", "archived", "expired"})
WHOLE_OBJECT = (0, 2**62)
_FALSE_PROOF = "The prover sent a proof that does not verify, which an honest one never does. Check the data itself."


class Finding(msgspec.Struct, omit_defaults=True):
    """What is wrong, or could not be checked, about one object or about the vault."""

    key: str
    """Empty where it concerns the vault as a whole."""
    status: str
    ranges: list[tuple[int, int]]
    """Byte ranges, each with its end excluded."""
    advice: str
    site: str | None = None
    since: str | None = None
    """When it was first found, if an earlier audit did that."""

    @property
    def is_damage(self) -> bool:
        return self.status in DAMAGE


def finding_of(error: Error, steps: Mapping[str, str] | None = None) -> Finding:
    """The finding for an error that ends a whole audit. `steps` replaces the error's advice, by status."""
    status = error.status if isinstance(error, StatusError) else "unreachable"
    if steps and status in steps:
        return Finding("", status, [], f"{_sentence(error.cause)} {steps[status]}")
    if isinstance(error, IntegrityError) and not error.advice:
        return Finding("", status, [], f"{_sentence(error.cause)} {_CAUSE_AND_STEP[status][1]}")
    return Finding("", status, [], _sentence(str(error)))


def _sentence(text: str) -> str:
    first = text[:1] if "://" in text.partition(" ")[0] else text[:1].upper()
    return f"{first}{text[1:].rstrip('.')}."


class Findings:
    """A set of findings that merges those for the same key and site."""

    def __init__(self) -> None:
        self._by_key: dict[bytes, dict[str | None, Finding]] = {}
        self._suspect: dict[bytes, list[tuple[int, int]]] = {}
        self.false_proof = False

    def add(
        self, key: bytes, status: str, ranges: Sequence[tuple[int, int]] = (), advice: str = "", site: str | None = None
    ) -> None:
        status = status if status in ADVICE else "contested"
        new = Finding(key_text(key), status, [(a, b) for a, b in ranges if a < b], advice or ADVICE[status], site)
        self.take(new)

    def take(self, new: Finding) -> None:
        """Damage outranks doubt, and what is known of a whole object outranks what is known of its blocks."""
        whole = new.status in OF_WHOLE_OBJECTS or not new.ranges
        self.suspect_also(key_bytes(new.key), [WHOLE_OBJECT] if whole else new.ranges)
        sites = self._by_key.setdefault(key_bytes(new.key), {})
        old = sites.get(new.site)
        if old is None or new.is_damage > old.is_damage:
            sites[new.site] = structs.replace(new, ranges=list(new.ranges))
        elif new.is_damage == old.is_damage:
            if _weight(new) > _weight(old):
                old.status = new.status
                old.advice = new.advice
            _extend(old.ranges, new.ranges)

    def suspect_also(self, key: bytes, ranges: Sequence[tuple[int, int]]) -> None:
        _extend(self._suspect.setdefault(key, []), ranges)

    def suspect(self, key: bytes) -> list[tuple[int, int]]:
        """All bytes of a key that were not proven, whichever status the host gave them."""
        return merged(self._suspect.get(key, ()))

    def get(self, key: bytes, site: str | None = None) -> Finding | None:
        """The finding on a key at that site, or else the gravest at any."""
        sites = self._by_key.get(key, {})
        found = sites.get(site) or max(sites.values(), key=_weight, default=None)
        return found and structs.replace(found, ranges=merged(found.ranges))

    def sorted(self) -> list[Finding]:
        found = [finding for key in sorted(self._by_key) for finding in self._by_key[key].values()]
        if self.false_proof and not any(finding.is_damage for finding in found):
            found.insert(0, Finding("", "corrupt", [], _FALSE_PROOF))
        return [structs.replace(finding, ranges=merged(finding.ranges)) for finding in found]


def _extend(ranges: list[tuple[int, int]], more: Sequence[tuple[int, int]]) -> None:
    for start, end in more:  # blocks mostly come in order, and a large object has millions
        if ranges and ranges[-1][0] <= start <= ranges[-1][1]:
            ranges[-1] = (ranges[-1][0], max(end, ranges[-1][1]))
        else:
            ranges.append((start, end))


def at_most(count: int, ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Sorted ranges, the last ones made into one that holds them all."""
    return ranges if len(ranges) <= count else [*ranges[: count - 1], (ranges[count - 1][0], ranges[-1][1])]


def _weight(finding: Finding) -> tuple[bool, bool, bool]:
    return finding.is_damage, finding.status in OF_WHOLE_OBJECTS, finding.status not in ("corrupt", "contested")
