"""The messages of a sweep. No proof backs these replies, so they can only count against a vault."""

from typing import Annotated

from msgspec import Meta

from pdpstore.protocol.messages import MAX_RANGES, Bound, Scope, Status
from pdpstore.records.codec import Count, Fields, Hash, Index, Key

MAX_SWEEP_FINDINGS = 10_000
CHECKED_COMMITS = 20_000


class SweepRequest(Fields, frozen=True):
    """Asks the prover to compare the store's listing with the records."""

    vault: Hash
    scope: Scope
    read_limit: Count = 2**62
    alone: bool = False
    """As in `Challenge`."""


class Sighting(Fields, frozen=True):
    """One difference that a sweep reports."""

    key: Bound
    """Empty for the records as a whole."""
    status: Status
    ranges: Annotated[tuple[tuple[Count, Count], ...], Meta(max_length=MAX_RANGES)] = ()
    site: Index | None = None


class Swept(Fields, frozen=True):
    """The host's listing against the records, on the host's word only."""

    sightings: Annotated[tuple[Sighting, ...], Meta(max_length=MAX_SWEEP_FINDINGS)]
    untracked: Count
    pending: Annotated[tuple[Key, ...], Meta(max_length=MAX_SWEEP_FINDINGS)]
    unexamined: Count
    """Objects that seem missing or resized, beyond the number that one sweep examines."""
    unconfirmed: Count
    """Objects with a new ETag and their old size, beyond the bytes that one sweep reads."""
    bytes_read: Count


class SweepPartRequest(Fields, frozen=True):
    """Asks for as much of a sweep as one short request can do, from the key `cursor` on."""

    vault: Hash
    sweep: SweepRequest
    cursor: Bound = b""


class SweptPart(Fields, frozen=True):
    """A part of a sweep. Without `swept`, this vault can only be swept in one request."""

    swept: Swept | None
    cursor: Bound = b""
    """Where the next part begins; empty after the last."""


class LogCheckRequest(Fields, frozen=True):
    """Asks how many of the `CHECKED_COMMITS` commits from `first` on are missing from the store."""

    vault: Hash
    first: Count


class LogChecked(Fields, frozen=True):
    """The answer to a `LogCheckRequest`, as the host reports it."""

    lost: Count
