"""What gc remembers of the log between runs, so that each run reads only the commits since the last.

It is a cache in the home: a head, and those earlier changes whose versions or files were still stored. Without it, or
if it is not of this log's history, gc reads the whole log.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pdpstore.errors import Error, ignoring
from pdpstore.log.view import View
from pdpstore.records.codec import Count, Fields, Hash, decode, encode, hashed
from pdpstore.records.commit_files import Put
from pdpstore.records.commits import Supersede
from pdpstore.vault.handle import Handle

MAX_CHANGES = 200_000
"""Past this, the cache would cost more memory than it saves requests."""


class Bookmark(Fields, frozen=True):
    """The changes up to commit `number` that may still matter, newest first."""

    number: Count
    hash: Hash
    versioned: bool
    changes: Sequence[Put | Supersede]
    plain_versions: Sequence[bytes] = ()
    """Hashes of the stored versions whose own records need no file."""


def load(handle: Handle, view: View) -> Bookmark | None:
    for path in _paths(handle):
        with ignoring(OSError, Error):
            data = path.read_bytes()
            if data[:32] == hashed(b"gc bookmark", data[32:]):
                saved = decode(data[32:], Bookmark, "gc's bookmark")
                if saved.number <= view.number and handle.log.hash_at(view, saved.number) == saved.hash:
                    return saved
    return None


def save(handle: Handle, bookmark: Bookmark) -> None:
    for path in _paths(handle):
        with ignoring(OSError):
            if len(bookmark.changes) <= MAX_CHANGES:
                data = encode(bookmark)
                path.touch(0o600)
                path.write_bytes(hashed(b"gc bookmark", data) + data)  # a torn write fails its hash


def _paths(handle: Handle) -> Iterator[Path]:
    if handle.home and (folder := handle.home.notes_folder(handle.vault)):
        yield folder / "gc-bookmark"
