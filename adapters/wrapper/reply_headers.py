"""Headers of a reply that callers hand back in later requests, where the store's choice could do harm."""

import re

from pdpstore.dropin import Entry, vouches_for

from .call import MADE_UP_ETAG, Answer

_PLAIN_ETAG = re.compile(rf'("?)(?!{MADE_UP_ETAG})[\w.:=+/-]+\1', re.ASCII)


class _Unverified(str):
    """A Content-Encoding that only the store vouches for."""


def etag_of_entry(entry: Entry) -> str:
    return f'"{MADE_UP_ETAG}{entry.attempt.hex()}"'


def make_safe(answer: Answer, entry: Entry | None) -> None:
    """An ETag that would be misread as a condition is replaced by one that names the write."""
    if entry and not _PLAIN_ETAG.fullmatch(answer.get("ETag", "")):
        answer["ETag"] = answer["ResponseMetadata"]["HTTPHeaders"]["etag"] = etag_of_entry(entry)
    if (encoding := answer.get("ContentEncoding")) and not (entry and vouches_for(entry, encoding)):
        answer["ContentEncoding"] = _Unverified(encoding)


def encoding_to_sign(encoding: str) -> str:
    """A write keeps an encoding that was copied from a reply, as s3fs does in an append, but does not vouch for it."""
    return "" if isinstance(encoding, _Unverified) else encoding
