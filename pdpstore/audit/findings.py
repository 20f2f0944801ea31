"""What an audit found: one finding for each key and site."""

from collections.abc import Iterable, Mapping, Sequence

from msgspec import structs

from pdpstore.errors import Error, IntegrityError, StatusError
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.util.ranges import extend, merged
from pdpstore.util.text import time_text
from pdpstore.verifier.open_findings import Finding, OpenFinding

AFTER_ROLLBACK = (
    "If this is a backup, check it with `pdpstore audit --copy`. "
    "Otherwise restore the newer state, or keep the older state with `pdpstore accept`."
)
# A step may name {repair}, the form of that command which suits the vault.
_CAUSE_AND_STEP = {
    "corrupt": (
        "These bytes are not what was stored.",
        "Restore them with {repair}, or write the object again.",
    ),
    "missing": (
        "The object is gone.",
        "If it was moved, run `pdpstore adopt --follow`. "
        "Otherwise restore it with {repair}, or record the loss with `pdpstore accept`.",
    ),
    "changed": (
        "The object was changed by a program that does not use pdpstore.",
        "Restore it, or record the change with `pdpstore adopt --follow` or `pdpstore accept`.",
    ),
    "records-damaged": ("Records under .pdpstore/ are lost or altered.", "Restore them, or run `pdpstore repair`."),
    "rolled-back": ("The store shows an older state than was seen.", AFTER_ROLLBACK),
    "unreachable": ("The store gave no usable answer.", "Audit again when it is back."),
    "denied": ("Access was refused.", "Check the credentials, and the rights to read and to list."),
    "archived": ("The object is archived, so it was not checked.", "Restore it from the archive to audit it."),
    "contested": ("A write is under way, or writers raced.", "Run `pdpstore sync`, then audit again."),
    "expired": ("The bucket's own expiry rule removed the object.", "Retire its record with `pdpstore accept`."),
}


def _step(status: str, site: str | None, step: str = "") -> str:
    """Findings name a site only where there are several. With one, `repair` mostly needs to be given a copy."""
    repair = "`pdpstore repair`" if site else "`pdpstore repair --from BACKUP`"
    return (step or _CAUSE_AND_STEP[status][1]).replace("{repair}", repair)


def _advice(status: str, site: str | None, step: str = "") -> str:
    return f"{_CAUSE_AND_STEP[status][0]} {_step(status, site, step)}"


ADVICE = {status: _advice(status, None) for status in _CAUSE_AND_STEP}
OF_WHOLE_OBJECTS = frozenset({"missing", "changed", "rolled-back", "archived", "expired"})
_FALSE_PROOF = "The prover sent a proof that does not verify, which an honest one never does. Check the data itself."


def finding_of(error: Error, steps: Mapping[str, str] | None = None) -> Finding:
    """The finding for an error that ends a whole audit. `steps` replaces the error's advice, by status."""
    status = error.status if isinstance(error, StatusError) else "unreachable"
    if steps and status in steps:
        return Finding("", status, [], f"{_sentence(error.cause)} {steps[status]}")
    if isinstance(error, IntegrityError) and not error.advice:
        return Finding("", status, [], f"{_sentence(error.cause)} {_step(status, None)}")
    return Finding("", status, [], _sentence(str(error)))


def with_steps(findings: Iterable[Finding], steps: Mapping[str, str]) -> list[Finding]:
    """Replace the usual next step, by status, for a caller who knows better. More specific advice stays."""
    return [
        structs.replace(one, advice=_advice(one.status, one.site, steps[one.status]))
        if one.status in steps and one.advice in (ADVICE[one.status], _advice(one.status, one.site))
        else one
        for one in findings
    ]


def _sentence(text: str) -> str:
    first = text[:1] if "://" in text.partition(" ")[0] else text[:1].upper()
    return f"{first}{text[1:].rstrip('.')}."


class Findings:
    """A set of findings that merges those for the same key and site."""

    def __init__(self) -> None:
        self._by_key: dict[bytes, dict[str | None, Finding]] = {}
        self.false_proof = False

    def add(
        self, key: bytes, status: str, ranges: Sequence[tuple[int, int]] = (), advice: str = "", site: str | None = None
    ) -> None:
        status = status if status in ADVICE else "contested"
        new = Finding(
            key_text(key), status, [(a, b) for a, b in ranges if a < b], advice or _advice(status, site), site
        )
        self.take(new)

    def take(self, new: Finding) -> None:
        """Damage outranks doubt, and what is known of a whole object outranks what is known of its blocks."""
        sites = self._by_key.setdefault(key_bytes(new.key), {})
        old = sites.get(new.site)
        if old is None or new.is_damage > old.is_damage:
            sites[new.site] = structs.replace(new, ranges=list(new.ranges))
        elif new.is_damage == old.is_damage:
            if _weight(new) > _weight(old):
                old.status = new.status
                old.advice = new.advice
            extend(old.ranges, new.ranges)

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


def _weight(finding: Finding) -> tuple[bool, bool, bool]:
    return finding.is_damage, finding.status in OF_WHOLE_OBJECTS, finding.status not in ("corrupt", "contested")


def dated(one: OpenFinding, now: float | None = None) -> Finding:
    """An open finding as the audit that began at `now` reports it."""
    return structs.replace(one.finding, since=None if one.first_seen == now else time_text(one.first_seen))
