"""What an auditor and a prover say to each other. Nothing in a reply depends on content, except through a salt."""

from typing import Annotated, Literal, Protocol

from msgspec import Meta

from pdpstore.records.codec import MAX_KEY_BYTES, Count, Fields, Hash, Id, Index, Key, Peaks, encode
from pdpstore.records.commits import Header, PublicCommit
from pdpstore.records.listings import MAX_EXTENTS, Intent, Run
from pdpstore.records.merkle_tree import MultiProof
from pdpstore.records.roster import SignedRoster
from pdpstore.records.signatures import Signature, message
from pdpstore.records.trust import MAX_TAIL_COMMITS
from pdpstore.util.ranges import prefix_end

MAX_CHALLENGE_BLOCKS = 8192
MAX_SCOPE_KEYS = 32_768
MAX_RANGES = 1024
FOLLOW_COMMITS = 256

Route = Literal["open", "challenge", "follow", "sweep", "locate", "sweep-part", "check-log"]
Status = Literal[
    "corrupt",
    "missing",
    "changed",
    "records-damaged",
    "rolled-back",
    "unreachable",
    "denied",
    "archived",
    "contested",
    "expired",
    "leaving",
    "elsewhere",
]
"""As in reports, and two words of provers alone: "leaving" for an object that is gone while its delete stands
announced, and "elsewhere" for a block that another site holds."""
DAMAGE = frozenset({"corrupt", "missing", "changed", "records-damaged", "rolled-back"})
Bound = Annotated[bytes, Meta(max_length=MAX_KEY_BYTES + 1)]


OPTIONAL_ROUTES = ("locate", "sweep-part", "check-log")
UNSUPPORTED = b""
"""What a channel returns for an optional route if the endpoint is of the first release, which lacks them."""


class Channel(Protocol):
    """A way to a prover. It raises a `StatusError` where the prover cannot be reached or cannot answer."""

    @property
    def remote(self) -> bool: ...

    def exchange(self, route: Route, request: bytes) -> bytes: ...


class Scope(Fields, frozen=True):
    """The keys that have this prefix, are not before `start`, and, if any are named, are among `keys`."""

    prefix: Bound = b""
    start: Bound = b""
    keys: Annotated[tuple[Key, ...], Meta(max_length=MAX_SCOPE_KEYS)] = ()

    def ranges(self) -> list[tuple[bytes, bytes | None]]:
        """In order and apart, each with its end excluded."""
        start = max(self.prefix, self.start)
        end = prefix_end(self.prefix)
        if self.keys:
            return [
                (key, key + b"\0") for key in sorted(set(self.keys)) if key >= start and key.startswith(self.prefix)
            ]
        return [(start, end)] if end is None or start < end else []


WHOLE = Scope()


class OpenRequest(Fields, frozen=True):
    """Asks for the head of the log, and for the paths from the auditor's pins to it."""

    vault: Hash
    pins: Annotated[tuple[Count, ...], Meta(max_length=8)]
    scope: Scope
    headers: Annotated[tuple[Count, ...], Meta(max_length=8)] = ()
    """Commits of which the auditor knows only the hash."""


class Opening(Fields, frozen=True):
    """The head, and all that is needed to believe it and to rank its blocks."""

    roster: SignedRoster
    checkpoint: Header
    signature: Signature
    peaks: Peaks
    tail: Annotated[tuple[PublicCommit, ...], Meta(max_length=MAX_TAIL_COMMITS)]
    pin_paths: Annotated[tuple[Peaks, ...], Meta(max_length=8)]
    """For each pin before the checkpoint, its path in the history."""
    catalogue: MultiProof
    """Opens the entries on both sides of the scope's bounds, and those that the tail overrides."""
    site: Index | None = None
    """Which of the vault's sites answers."""
    headers: Annotated[tuple[Header, ...], Meta(max_length=8)] = ()


class Spot(Fields, frozen=True):
    """One block of one write, which may be pending."""

    key: Key
    attempt: Id
    block: Count


class Challenge(Fields, frozen=True):
    """It asks for `count` blocks drawn from the seed, or for the given ranks, or for the given spots."""

    vault: Hash
    head: Count
    head_hash: Hash
    scope: Scope
    seed: Hash
    count: Annotated[int, Meta(ge=0, le=MAX_CHALLENGE_BLOCKS)] = 0
    ranks: Annotated[tuple[Count, ...], Meta(max_length=MAX_CHALLENGE_BLOCKS)] = ()
    spots: Annotated[tuple[Spot, ...], Meta(max_length=MAX_CHALLENGE_BLOCKS)] = ()
    alone: bool = False
    """Asks one site of a spread vault to answer for its own blocks. That shows placement, so only the owner may."""


Declarations = Annotated[tuple[tuple[Count, Status], ...], Meta(max_length=MAX_CHALLENGE_BLOCKS)]
"""Positions in the sample that are left out of the proof, in order, each with the prover's word on why."""


class Response(Fields, frozen=True):
    """The answer to a challenge: Merkle paths, the blocks left out, and proofs for the rest."""

    catalogue: MultiProof
    shapes: Annotated[tuple[MultiProof | None, ...], Meta(max_length=MAX_CHALLENGE_BLOCKS)]
    """An SMHT multi-proof for each write, in the order that the sample meets them; None if it is gone."""
    declared: Declarations
    proofs: Annotated[tuple[Annotated[bytes, Meta(max_length=1 << 20)], ...], Meta(max_length=1024)]
    """One for each basis that has a block left, lowest first."""
    bytes_read: Count
    blame: Annotated[tuple[tuple[Count, Index], ...], Meta(max_length=MAX_CHALLENGE_BLOCKS)] = ()
    """For the owner of a spread vault: the site that declared each position."""
    signature: Annotated[bytes, Meta(max_length=64)] = b""
    """Of the site that answers, where there are several."""

    def signed_part(self, challenge: Challenge) -> bytes:
        return message(b"answer", challenge.vault, encode((challenge, self.declared, self.proofs)))


class LocateRequest(Fields, frozen=True):
    """Asks which objects lie at some positions of a scope, counted in bytes and in objects. It reads no data."""

    vault: Hash
    head: Count
    head_hash: Hash
    scope: Scope
    offsets: Annotated[tuple[Count, ...], Meta(max_length=MAX_CHALLENGE_BLOCKS)]
    objects: Annotated[tuple[Count, ...], Meta(max_length=MAX_CHALLENGE_BLOCKS)]


class Locations(Fields, frozen=True):
    """The Merkle paths that answer a `LocateRequest`."""

    catalogue: MultiProof
    shapes: Annotated[dict[Key, MultiProof], Meta(max_length=MAX_CHALLENGE_BLOCKS)]
    """For each object of several extents that holds an offset, the paths to those extents."""


class FollowRequest(Fields, frozen=True):
    """Asks for the commits after `since`, and for the pending writes of some keys."""

    vault: Hash
    since: Count
    keys: Annotated[tuple[Key, ...], Meta(max_length=MAX_CHALLENGE_BLOCKS)]


class Updates(Fields, frozen=True):
    """What has been written since a head."""

    commits: Annotated[tuple[PublicCommit, ...], Meta(max_length=FOLLOW_COMMITS)]
    rosters: Annotated[tuple[SignedRoster, ...], Meta(max_length=FOLLOW_COMMITS)]
    more: bool
    pending: Annotated[tuple[tuple[Intent, Signature], ...], Meta(max_length=MAX_CHALLENGE_BLOCKS)]
    runs: Annotated[dict[Id, Annotated[tuple[Run, ...], Meta(max_length=MAX_EXTENTS)]], Meta(max_length=1 << 17)]
    """By attempt, the extents of each of those writes that could have kept older blocks."""
