"""Where each record lies, below the vault's root."""

from pdpstore.records.codec import hashed
from pdpstore.records.commits import RosterName
from pdpstore.store import RECORDS

MARKER = RECORDS + "vault"
PROBE = RECORDS + "probe"
SITE_KEY = RECORDS + "site"
LOG = RECORDS + "log/"
ROSTERS = RECORDS + "rosters/"
PAGES = RECORDS + "pages/"
BLOBS = RECORDS + "blobs/"
TABLES = RECORDS + "tags/"
DIGESTS = RECORDS + "digests/"
MOVED = RECORDS + "moved/"
PENDING = RECORDS + "pending/"
QUEUE = RECORDS + "queue/"
SHARDS = RECORDS + "data/"
DELIVERY_NOTES = RECORDS + "owed/"

LOG_STRETCH = 1000
_LAST = 10**16 - 1
FIRST_DIGIT = "9"
"""Of every numbered name. A listing from here passes over the dot-files that other programs leave."""


def _newest_first(number: int) -> str:
    return f"{_LAST - number:016d}"


def _number(text: str) -> int | None:
    return _LAST - int(text) if len(text) == 16 and text.isascii() and text.isdigit() else None


def _fanned(name: bytes) -> str:
    return f"{name[:1].hex()}/{name.hex()}"


def commit(number: int) -> str:
    return LOG + _newest_first(number)


def log_stretch(index: int) -> str:
    """The prefix of the `LOG_STRETCH` commits from number `index * LOG_STRETCH` on: one page of a listing."""
    return commit(index * LOG_STRETCH)[:-3]


def commit_number(path: str) -> int | None:
    return _number(path.removeprefix(LOG))


def roster(name: RosterName) -> str:
    return f"{ROSTERS}{_newest_first(name.since)}-{name.hash.hex()}"


def roster_since(path: str) -> int | None:
    return _number(path.removeprefix(ROSTERS)[:16])


def page(name: bytes) -> str:
    return PAGES + _fanned(name)


def blob(name: bytes) -> str:
    return BLOBS + name.hex()


def table(segment: bytes) -> str:
    return TABLES + _fanned(segment)


def digest_file(first_segment: bytes) -> str:
    return DIGESTS + _fanned(first_segment)


def moved_tags(segment: bytes) -> str:
    return MOVED + _fanned(segment)


def shard(segment: bytes) -> str:
    return SHARDS + _fanned(segment)


def pending_prefix(key: bytes) -> str:
    return f"{PENDING}{hashed(b'pending', key)[:16].hex()}-"


def pending(key: bytes, attempt: bytes) -> str:
    return pending_prefix(key) + attempt.hex()


def is_reserved(key: str) -> bool:
    """Whether a key lies in the records of this vault or of one below it. Some file systems ignore case."""
    return RECORDS[:-1] in key.lower().replace("\\", "/").split("/")
