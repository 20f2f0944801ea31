"""Sizes, lengths of time, dates and shares, as people type them. Whatever could be misread is refused."""

import re
import time
from datetime import UTC, datetime
from decimal import Decimal

from pdpstore.errors import UsageError

_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,9})?)\s*(?:([kmgtp])(i?)b?|b?)", re.IGNORECASE)
_TERM = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)\s*([A-Za-z]+)\s*")
_DAY = 86_400
_UNITS = {
    1: ("s", "sec", "second"),
    60: ("m", "min", "minute"),
    3600: ("h", "hr", "hour"),
    _DAY: ("d", "day"),
    7 * _DAY: ("w", "week"),
    30 * _DAY: ("mo", "month"),
    365 * _DAY: ("y", "yr", "year"),
}
_SECONDS = {name + s: length for length, names in _UNITS.items() for name in names for s in ("", "s" * (len(name) > 1))}


class _Ambiguous(UsageError):
    """The text has two readings, which the message names."""


def parse_size(text: str) -> int:
    """KiB and a bare K are 1,024 bytes; KB is 1,000."""
    match = _SIZE.fullmatch(text.strip())
    if match is None:
        raise UsageError(f"{text!r} is not a size: write it as 4096, 256KiB or 10GB")
    decimal = not match[3] and match[0].lower().endswith("b")
    unit: int = (1000 if decimal else 1024) ** (" kmgtp".index((match[2] or " ").lower()))
    return int(float(match[1]) * unit) if "." in match[1] else int(match[1]) * unit


def parse_rate(text: str | None) -> int | None:
    """In bytes a second."""
    if text is None:
        return None
    if re.search(r"[KkMG]b(/s|ps|it)?$|^[0-9. ]+$", text.strip()):
        raise UsageError(f"{text!r} could mean bits or bytes: write a rate in bytes, as 10MiB/s or 500KB/s")
    rate = parse_size(text.strip().removesuffix("/s"))
    if not rate:
        raise UsageError("a bandwidth limit must be above 0")
    return rate


def parse_duration(text: str, may_be_zero: bool = False) -> float:
    """In seconds, from 90d, 1h30m or 30 days."""
    text = text.strip()
    terms = _TERM.findall(text[:100])
    if any(unit == "M" for _, unit in terms):
        raise _Ambiguous(f"{text!r} could mean minutes or months: write m for minutes, or mo for months of 30 days")
    if may_be_zero and text == "0":
        return 0
    if terms and not _TERM.sub("", text[:101]) and all(unit.lower() in _SECONDS for _, unit in terms):
        seconds = sum(float(number) * _SECONDS[unit.lower()] for number, unit in terms)
        if seconds or may_be_zero:
            return seconds
    raise UsageError(f"{text!r} is not a length of time: write it as 30s, 15m, 1h30m, 90d, 2w or 1y")


def parse_date(text: str, end_of_day: bool = False) -> float | None:
    """Seconds since 1970, in UTC unless a zone is given; None if the text does not begin with a date."""
    text = text.strip()
    if not re.match(r"[0-9]{4}-?[0-9]{2}-?[0-9]{2}(?![0-9a-su-z])", text):
        return None
    try:
        moment = datetime.fromisoformat(re.sub(r"\s*(UTC|GMT)$", "", text))
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        raise UsageError(f"{text!r} is not a time: write it as 2026-03-01, 2026-03-01T12:00Z or 7d") from None
    return seconds + _DAY - 1 if end_of_day and len(text) <= len("2026-03-01") else seconds


def parse_past(text: str | None, end_of_day: bool = False, option: str = "") -> float | None:
    """A date, or an age such as 7d."""
    if text is None:
        return None
    try:
        date = parse_date(text, end_of_day)
        return time.time() - parse_duration(text.strip().removesuffix(" ago")) if date is None else date
    except _Ambiguous:
        raise
    except UsageError:
        advice = "write a date such as 2026-03-01 or 2026-03-01T12:00Z, or an age such as 1d or 6h"
        raise UsageError(f"{option} {text!r} is not a date or an age".lstrip(), advice=advice) from None


def parse_lifetime(text: str) -> float:
    """Seconds from now, from a length of time or from a date, which includes its day."""
    date = parse_date(text, end_of_day=True)
    if date is not None and date <= time.time():
        raise UsageError(f"{text} is in the past")
    return parse_duration(text) if date is None else date - time.time() + 0.5


def parse_share(text: str, option: str = "") -> float:
    """0.01 or 1%."""
    number = text.strip().removesuffix("%")
    try:
        share = float(Decimal(number) / (1 if number == text.strip() else 100))
    except (ArithmeticError, ValueError):
        raise UsageError(f"{option} {text!r} is not a share".lstrip(), advice="write it as 0.01 or 1%") from None
    if 1 < share <= 100 and number == text.strip():
        advice = f"write {number}% or {Decimal(number) / 100}"
        raise UsageError(f"{option} {number} is more than the whole, which is 1".lstrip(), advice=advice)
    return share
