"""Keys, identities and grants as one line of text that survives mail, editors and terminals."""

import base64
import binascii
import re
from typing import TypeVar

from pdpstore.errors import Malformed, RecordsDamaged, UsageError
from pdpstore.records.codec import FORMAT, decode, encode, hashed

T = TypeVar("T")

QUOTES = "\"'`\u2018\u2019\u201c\u201d"

_CHECK_BYTES = 4
_SPACES = (code for code in range(0x3001) if chr(code).isspace())
_INVISIBLE = dict.fromkeys([*_SPACES, 0xFEFF, 0x200B, 0x200C, 0x200D, 0x2060, 0x1A])
_LINE = re.compile(r"pdpstore-([a-z-]{1,20})-([0-9]{1,4})[:.]([A-Za-z0-9_-]*)=*")


def to_text(kind: str, value: object) -> str:
    payload = encode(value)
    return f"pdpstore-{kind}-{FORMAT}:" + base64.urlsafe_b64encode(payload + _check(kind, payload)).decode().rstrip("=")


def from_text(kind: str, text: str, form: type[T], source: str) -> T:
    """`source` names where the text came from. No message repeats the text, which may be a secret."""
    match = match_line(text)
    if match is None:
        raise Malformed(f"{source} is not a pdpstore {kind}: that is a single line starting with pdpstore-{kind}-")
    if match[1] != kind:
        raise Malformed(f"{source} is a pdpstore {match[1]}, not the {kind} that is needed here")
    if int(match[2]) != FORMAT:
        raise UsageError(f"{source} has format {match[2]}, and this pdpstore knows only {FORMAT}: upgrade pdpstore")
    try:
        raw = base64.urlsafe_b64decode(match[3] + "==")
        if raw[-_CHECK_BYTES:] == _check(kind, raw[:-_CHECK_BYTES]):
            return decode(raw[:-_CHECK_BYTES], form, source)
    except (binascii.Error, RecordsDamaged):
        pass
    raise Malformed(f"{source} is cut short or altered", advice=f"get a fresh copy of the {kind}")


def match_line(text: str) -> re.Match[str] | None:
    return _LINE.fullmatch(text.translate(_INVISIBLE).strip(QUOTES))


def _check(kind: str, payload: bytes) -> bytes:
    return hashed(b"armor", kind.encode() + b"\0" + payload)[:_CHECK_BYTES]
