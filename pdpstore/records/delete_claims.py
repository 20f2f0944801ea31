"""Announcing a delete, and matching the announcement to a version. `excuses` describes the claim's id."""

import secrets

from pdpstore.records.codec import hashed
from pdpstore.records.commits import Claim
from pdpstore.records.excuses import DELETE_KINDS, delete_kind

_NO_WRITE = bytes(4)


def delete_claim(key: bytes, attempt: bytes | None, version: str | None, deadline: int) -> Claim:
    """Announce the delete of an object, or of one version. `attempt` is the tracked write that this would remove."""
    kind = next(mark for mark, name in DELETE_KINDS.items() if name == ("object" if version is None else "version"))
    nonce = secrets.token_bytes(4)
    name = kind + nonce + (attempt or _NO_WRITE)[:4] + _mark(nonce, version or "")
    return Claim(key, name, "delete", deadline)


def rename_claim(key: bytes, attempt: bytes | None, new_key: str, deadline: int) -> Claim:
    """Announce that a rename will remove an object. To an auditor it is a delete."""
    name = delete_claim(key, attempt, None, deadline).id[:12]
    return Claim(key, name + _mark(name[4:8], new_key), "delete", deadline)


def is_rename(claim: Claim) -> bool:
    return delete_kind(claim) == "object" and not renames_to(claim, "")


def renames_to(claim: Claim, new_key: str) -> bool:
    return claim.id[12:] == _mark(claim.id[4:8], new_key)


def names_version(claim: Claim, version: str) -> bool:
    """`version` is empty for a write without a version id, which S3 calls "null"."""
    return delete_kind(claim) == "version" and claim.id[12:] == _mark(claim.id[4:8], version or "null")


def _mark(nonce: bytes, name: str) -> bytes:
    return hashed(b"deleted version", nonce + name.encode("utf-8", "replace"))[:4]
