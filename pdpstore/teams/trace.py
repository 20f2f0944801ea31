"""Who wrote which bytes. In an anonymous vault only the owner can say, and it can prove what it says."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated

from msgspec import Meta

from pdpstore.errors import IntegrityError, NoKey, NotFound, UsageError
from pdpstore.history.authors import Signed
from pdpstore.history.byte_origins import Origin, origins
from pdpstore.home.keys import PublicIdentity, fingerprint
from pdpstore.log import member_secrets
from pdpstore.log.signers import owner_secret
from pdpstore.log.view import View
from pdpstore.records import armor
from pdpstore.records.codec import Count, Fields, Hash, Key, Text, key_bytes, key_text
from pdpstore.records.commit_files import Span
from pdpstore.records.listings import MAX_EXTENTS
from pdpstore.scheme import group_signing
from pdpstore.teams import anonymous
from pdpstore.vault.handle import Handle


@dataclass(frozen=True)
class Written:
    """Bytes `start` to `end`, the end excluded, and the commit that brought them."""

    start: int
    end: int
    writer: str
    fingerprint: str
    commit: int
    time: int
    how: str
    span: Span | None
    """For an edit, its writer's account of what it changed, in the offsets of that time."""
    exact: bool
    """False where it rests on a later writer's word that these bytes were kept: then it proves nothing."""


@dataclass(frozen=True)
class Trace:
    """Who wrote which bytes of one object, with a proof."""

    key: str
    commit: int
    """The one that wrote the version traced."""
    current: bool
    """Whether that is still the object's version."""
    ranges: list[Written]
    proof: str
    """What `check` takes."""


class Opened(Fields, frozen=True):
    """One group signature, opened to its signer."""

    opening: Annotated[bytes, Meta(max_length=112)]
    name: Text
    """On the owner's word. The identity is what is proved."""
    identity: PublicIdentity


class TraceProof(Fields, frozen=True):
    """What lets anyone check a trace without a secret."""

    vault: Hash
    key: Key
    commit: Count
    opened: Annotated[dict[Count, Opened], Meta(max_length=MAX_EXTENTS)]
    """By commit."""


def trace(handle: Handle, key: str) -> Trace:
    raw = key_bytes(key)
    if not raw:
        raise UsageError(f"name an object in {handle.place}, as VAULT/key")
    view, tracked = handle.log.lookup(raw)
    if tracked is None:
        raise NotFound(f"{key!r} is not tracked by the vault at {handle.place}")
    found = origins(handle, view, raw, tracked.number)
    opener = _opener(handle, view)
    hidden = {origin.version.commit.header.number: origin.signed for origin in found if _is_hidden(origin)}
    opened = {number: opener(signed) for number, signed in hidden.items()}
    return _trace(TraceProof(handle.vault, raw, tracked.number, opened), found, current=True)


def check(handle: Handle, key: str, text: str, source: str) -> Trace:
    """What a proof shows, worked out again from the log. Needs no secret."""
    proof = armor.from_text("trace", text, TraceProof, source)
    view = handle.log.view()
    if (proof.vault, proof.key) != (handle.vault, key_bytes(key)):
        raise UsageError(f"{source} traces {key_text(proof.key)!r} of vault {proof.vault.hex()[:32]}, not this object")
    found = origins(handle, view, proof.key, proof.commit)
    for origin in filter(_is_hidden, found):
        number = origin.version.commit.header.number
        if number not in proof.opened or not _is_right(origin.signed, proof.opened[number]):
            raise IntegrityError(f"{source} is wrong about who signed commit {number}: do not believe it", key)
    tracked = view.get(proof.key)
    return _trace(proof, found, current=tracked is not None and tracked.number == proof.commit)


def _is_hidden(origin: Origin) -> bool:
    return origin.signed.signature.signer < 0


def _is_right(signed: Signed, opened: Opened) -> bool:
    epoch = signed.roster.group
    try:
        signer = epoch and group_signing.check_opening(
            epoch.public, signed.message, signed.signature.value, opened.opening
        )
        return signer == anonymous.checked_member(opened.identity).trace
    except IntegrityError:
        return False


def _opener(handle: Handle, view: View) -> Callable[[Signed], Opened]:
    @cache
    def people() -> Mapping[bytes, list[tuple[int, str, PublicIdentity]]]:
        owner = owner_secret(handle.key)
        by_trace = dict[bytes, list[tuple[int, str, PublicIdentity]]]()
        holders = member_secrets.holders(handle.record_files, view.roster, owner).values()
        for person in [(0, "owner", owner.identity()), *((h.joined, h.name, h.identity) for h in holders)]:
            by_trace.setdefault(anonymous.member_of(person[2]).trace, []).append(person)
        return by_trace

    def opened(signed: Signed) -> Opened:
        epoch = signed.roster.group
        if epoch is None or not handle.key.is_owner:
            raise NoKey("only the owner can trace an anonymous vault: ask the owner for `trace --out`, and use --proof")
        opener = anonymous.opener(owner_secret(handle.key), epoch.nonce)
        opening = group_signing.open_signature(epoch.public, opener, signed.message, signed.signature.value)
        # An identity that left and came back has two seats.
        seats = [person for person in people().get(opening[:48], ()) if person[0] <= signed.roster.serial]
        if not seats:
            raise IntegrityError(
                "a commit was signed with a credential that no member was given: the owner's key leaked"
            )
        return Opened(opening, *seats[-1][1:])

    return opened


def _trace(proof: TraceProof, found: list[Origin], current: bool) -> Trace:
    ranges = []
    for origin in found:
        (commit, put) = origin.version
        signed = origin.signed
        number = commit.header.number
        time = commit.header.time
        if _is_hidden(origin):
            name = proof.opened[number].name
            key = proof.opened[number].identity.signing_key
        else:
            name = signed.name
            key = signed.roster.members[signed.signature.signer].signing_key
        ranges.append(
            Written(origin.start, origin.end, name, fingerprint(key), number, time, put.how, put.span, origin.exact)
        )
    return Trace(key_text(proof.key), proof.commit, current, ranges, armor.to_text("trace", proof))
