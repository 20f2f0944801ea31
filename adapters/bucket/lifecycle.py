"""What a bucket's lifecycle rules will do to the objects under a prefix."""

import time
from collections.abc import Iterator

from pdpstore.errors import ignoring

from .client import Bucket, Fault, Response
from .responses import info_of

_ARCHIVES = ("GLACIER", "DEEP_ARCHIVE")


def lifecycle_actions(bucket: Bucket, prefix: str) -> list[str]:
    """From the rules where they may be read. Otherwise from what the store says of one object's expiry."""
    try:
        rules = bucket.request("get_bucket_lifecycle_configuration").get("Rules", [])
        return list(dict.fromkeys(action for rule in rules for action in _actions(rule, bucket.root + prefix)))
    except Fault as fault:
        if fault.status in (0, 404) or (fault.status >= 500 and not fault.unsupported):
            return []
    with ignoring(Fault):
        if expires := info_of("", bucket.request("head_object", f"{prefix}vault")).expires:
            return [f"expire them, from {time.strftime('%Y-%m-%d', time.gmtime(expires))} on"]
    return []


def _actions(rule: Response, prefix: str) -> Iterator[str]:
    condition = rule.get("Filter", {}).get("And") or rule.get("Filter", {})
    covered = condition.get("Prefix") or rule.get("Prefix") or ""
    needs_tags = condition.get("Tag") or condition.get("Tags")
    if rule.get("Status") != "Enabled" or needs_tags or not (prefix.startswith(covered) or covered.startswith(prefix)):
        return
    if when := _when(rule.get("Expiration", {})):
        yield f"expire them {when}"
    for transition in rule.get("Transitions", []):
        if transition.get("StorageClass") in _ARCHIVES:
            yield f"archive them {_when(transition)}"


def _when(action: Response) -> str:
    return f"after {action['Days']} days" if "Days" in action else f"on {action['Date']}" if "Date" in action else ""
