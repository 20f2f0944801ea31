"""The roster: who may write, under which keys, and where the vault lies. Only the owner signs one."""

from typing import Annotated

from msgspec import Meta

from pdpstore.records.codec import Count, Fields, Hash, Id, Index, Peaks, Text
from pdpstore.records.signatures import Ed25519Signature, PublicKey

MIN_BLOCK_SIZE = 4 << 10
MAX_BLOCK_SIZE = 1 << 20
DEFAULT_BLOCK_SIZE = 256 << 10
MAX_MEMBERS = 10_000
MAX_TAG_KEYS = 30_000
MAX_NODES = 64
MAX_SITES = 32
MAX_ROSTER_BYTES = 8 << 20

G2Point = Annotated[bytes, Meta(min_length=96, max_length=96)]


class PublicBasis(Fields, frozen=True):
    """The public half of a basis, the secret point at which blocks are evaluated."""

    nonce: Id
    """The owner derives the secret from its seed and this, so a backed-up key never goes stale."""
    public: G2Point
    powers: Hash


class Delegation(Fields, frozen=True):
    """Nodes, any `threshold` of which may move a retired key's tags to its heir."""

    threshold: Annotated[int, Meta(ge=1, le=MAX_NODES)]
    nodes: Annotated[tuple[PublicKey, ...], Meta(max_length=MAX_NODES)]
    mandate: Hash
    """A blob with the nodes' addresses and sealed shares."""


class TagKey(Fields, frozen=True):
    """The public half of a key that tags blocks."""

    nonce: Id
    public: G2Point
    in_use: bool = True
    """Whether new segments may be tagged with it."""
    heir: Index | None = None
    """The key, used for nothing else, to which this one's tags are to move."""
    delegation: Delegation | None = None


class Member(Fields, frozen=True):
    """Someone who may write, or who once could."""

    name: Text
    signing_key: PublicKey
    """Of the member's identity, which endorses a key for this vault alone."""
    tag_key: Index
    guest: bool = False
    revoked: bool = False


class Group(Fields, frozen=True):
    """An anonymous vault's present epoch."""

    nonce: Id
    public: Annotated[bytes, Meta(max_length=256)]
    tag_key: Index


class Site(Fields, frozen=True):
    """One store that holds the vault, with the keys that its prover answers with."""

    place: Text
    name: Text
    """The place as the user gave it."""
    nonce: Id
    """The owner derives the site's secret from its seed and this."""
    signing_key: PublicKey
    exchange_key: PublicKey


class Sites(Fields, frozen=True):
    """A vault's sites, and how objects are laid out over them."""

    sites: Annotated[tuple[Site, ...], Meta(min_length=1, max_length=MAX_SITES)]
    leader: Index = 0
    """The site that orders the log."""
    data: Index = 0
    """Data blocks in a stripe of a spread vault; 0 for a mirror."""
    parity: Index = 0


class Roster(Fields, frozen=True):
    """A vault's members, keys and sites."""

    serial: Count
    since: Count
    """The commit that brings it into force."""
    block_size: Annotated[int, Meta(ge=MIN_BLOCK_SIZE, le=MAX_BLOCK_SIZE, multiple_of=1024)]
    bases: Annotated[tuple[PublicBasis, ...], Meta(min_length=1, max_length=1024)]
    """New segments use the last."""
    tag_keys: Annotated[tuple[TagKey, ...], Meta(min_length=1, max_length=MAX_TAG_KEYS)]
    members: Annotated[tuple[Member, ...], Meta(min_length=1, max_length=MAX_MEMBERS)]
    """The owner comes first. An anonymous vault lists nobody else here."""
    group: Group | None = None
    annex: Hash | None = None
    """A blob that auditors are not shown: sealed secrets, and an anonymous vault's members."""
    sites: Sites | None = None
    single_writer: bool = False
    """The store does not honour create-if-absent."""
    open_to_auditors: bool = False
    withdrawn: Annotated[tuple[tuple[PublicKey, Count], ...], Meta(max_length=MAX_MEMBERS)] = ()
    """Auditors, each with the mark of its last withdrawal, which voids the grants that carry a lower one."""
    peaks: Peaks = ()
    """The history before commit `since`, so that a roster signed in one fork of the log counts in no other."""

    @property
    def basis(self) -> int:
        return len(self.bases) - 1

    @property
    def is_consistent(self) -> bool:
        """Whether every position in it points at something, and no heir tags or has an heir of its own."""
        heirs = [key.heir for key in self.tag_keys if key.heir is not None]
        held = [holder.tag_key for holder in (*self.members, self.group) if holder]
        return (
            max(held + heirs) < len(self.tag_keys)
            and not any(self.tag_keys[heir].in_use or self.tag_keys[heir].heir is not None for heir in heirs)
            and (self.sites is None or self.sites.leader < len(self.sites.sites))
        )

    def accepts(self, basis: int, tag_key: int) -> bool:
        """Whether a segment so tagged may enter the vault now."""
        return basis == self.basis and tag_key < len(self.tag_keys) and self.tag_keys[tag_key].in_use


class SignedRoster(Fields, frozen=True):
    """An encoded roster with the owner's signature."""

    roster: Annotated[bytes, Meta(max_length=MAX_ROSTER_BYTES)]
    signature: Ed25519Signature
