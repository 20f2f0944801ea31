"""Leaving the move of a retired key's tags to nodes, any U of N, so that the owner can go offline."""

import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta, structs

from pdpstore.errors import LimitError, UsageError
from pdpstore.home import sealed_boxes
from pdpstore.home.keys import PublicIdentity, Secret
from pdpstore.log.record_files import RecordFiles
from pdpstore.log.signers import owner_secret
from pdpstore.records import armor
from pdpstore.records.codec import Fields, Hash, Text, decode, encode
from pdpstore.records.roster import MAX_NODES, Delegation, G2Point, Roster
from pdpstore.scheme import retag_shares
from pdpstore.teams.retag import factor_of
from pdpstore.vault.handle import Handle

MAX_URL = 1024

_URL = re.compile(r"(?i)(https?://[^\s,;\"']*)")
_BETWEEN = " \t\n,;" + armor.QUOTES  # a spreadsheet's separators too
_COMMENT = re.compile(r"(?m)(?:^|\s)#.*")


@dataclass(frozen=True)
class Nodes:
    """Each node's URL and identity, and how many of them it takes."""

    nodes: Sequence[tuple[str, PublicIdentity]]
    threshold: int

    def __post_init__(self) -> None:
        from pdpstore.util.http_client import checked_url

        count = len(self.nodes)
        if not 1 <= self.threshold <= count <= MAX_NODES:
            raise UsageError(f"cannot leave it to {self.threshold} of {count} nodes: choose 1 ≤ U ≤ N ≤ {MAX_NODES}")
        if (
            min(len({checked_url(url) for url, _ in self.nodes}), len({who.signing_key for _, who in self.nodes}))
            < count
        ):
            raise UsageError("a URL or an identity is named for two nodes: each node needs a home of its own")
        if max(len(url) for url, _ in self.nodes) > MAX_URL:
            raise LimitError(f"a node's URL has at most {MAX_URL:,} characters")

    @classmethod
    def of(cls, identities: Mapping[str, str] | None, threshold: int | None = None) -> "Nodes | None":
        """From each node's identity by its URL. Without a threshold, it takes more than half."""
        if identities is None:
            if threshold is not None:
                raise UsageError("--threshold needs --nodes")
            return None
        nodes = [(url, PublicIdentity.parse(who, f"the identity of {url}")) for url, who in identities.items()]
        return cls(nodes, len(nodes) // 2 + 1 if threshold is None else threshold)


def parse_nodes(text: str, source: str) -> dict[str, str]:
    """A list of URLs, each followed by that node's identity, which may be wrapped over lines."""
    before, *parts = (part.strip(_BETWEEN) for part in _URL.split(_COMMENT.sub("", text)))
    if before or not parts:
        raise UsageError(f"{source} must list nodes, each as its http(s):// URL, a space and its identity")
    identities = dict(zip(parts[::2], parts[1::2], strict=True))
    if 2 * len(identities) < len(parts):
        raise UsageError(f"{source} names one URL twice")
    return identities


class Post(Fields, frozen=True):
    """One re-tagging node's address and sealed share."""

    url: Text
    public_share: G2Point
    share: Annotated[bytes, Meta(max_length=128)]
    """Sealed to the node."""


class Mandate(Fields, frozen=True):
    """The nodes to which the owner has delegated one move of tags."""

    channel_key: Hash
    """Encrypts all talk with the nodes. Their answers are as good as tags, which no auditor may see."""
    posts: Annotated[tuple[Post, ...], Meta(min_length=1, max_length=MAX_NODES)]


def delegated(handle: Handle, roster: Roster, nodes: Nodes) -> Roster:
    """The roster in which these nodes may move every retired key that has not moved yet."""
    owner = owner_secret(handle.key)
    keys = list(roster.tag_keys)
    done = handle.log.view().state.carried.moved
    for index, key in enumerate(keys):
        if key.heir is None or index in done:
            continue
        shares = retag_shares.split(
            factor_of(owner, roster, index), keys[key.heir].public, nodes.threshold, len(nodes.nodes)
        )
        posts = tuple(
            Post(
                url.rstrip("/"),
                share.public,
                sealed_boxes.seal(who.exchange_key, b"share", handle.vault, share.secret.to_bytes(32)),
            )
            for (url, who), share in zip(nodes.nodes, shares, strict=True)
        )
        mandate = handle.record_files.put_blob(encode(Mandate(secrets.token_bytes(32), posts)))
        signing_keys = tuple(who.signing_key for _, who in nodes.nodes)
        keys[index] = structs.replace(key, delegation=Delegation(nodes.threshold, signing_keys, mandate))
    return structs.replace(roster, tag_keys=tuple(keys))


def mandate_of(record_files: RecordFiles, delegation: Delegation) -> Mandate:
    return decode(record_files.blob(delegation.mandate), Mandate, "the nodes' mandate")


def open_share(node: Secret, vault: bytes, post: Post) -> int:
    return int.from_bytes(sealed_boxes.unseal(node.exchange_key(), b"share", vault, post.share, bytes))
