"""What a coordinator and a re-tagging node say to each other."""

from typing import Annotated

from msgspec import Meta

from pdpstore.records.codec import Count, Fields, Hash, Id, Index, Key
from pdpstore.records.commits import Header
from pdpstore.teams.retag import BATCH_SEGMENTS

PATH = "/v1/retag"
MAX_MESSAGE_BYTES = 2 << 20

Tags = list[Annotated[bytes, Meta(min_length=48, max_length=48)]]


class Call(Fields, frozen=True):
    """An encrypted request to a re-tagging node."""

    vault: Hash
    tag_key: Index
    box: bytes
    """A request, under the mandate's channel key. The reply is encrypted with this box's hash as its context."""


class Multiply(Fields, frozen=True, tag=0):
    """Names segments, never points: the node finds the signed tags by itself. The reply is `Tags`, end to end."""

    head: Count
    segments: Annotated[tuple[tuple[Key, Id], ...], Meta(max_length=BATCH_SEGMENTS)]


class Check(Fields, frozen=True, tag=1):
    """Check some more of the stored result. The reply says whether all of it has now been checked."""


class Vote(Fields, frozen=True, tag=2):
    """The reply is the node's signature of this commit."""

    header: Header


Request = Multiply | Check | Vote


class Asked(Fields, frozen=True):
    """The decrypted content of a `Call`."""

    request: Request
