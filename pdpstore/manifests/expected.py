"""What the manifests given to an adoption expect of each key. It is kept on disk, so memory stays flat."""

import re
import sqlite3
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pdpstore.manifests.sources import Manifest
from pdpstore.records import paths
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.vault.compare_listing import scratch
from pdpstore.vault.connection import Place
from pdpstore.vault.handle import Handle


class Expected:
    """The listed checksums, and which of their files have been met."""

    def __init__(self, manifests: Sequence[Manifest], database: sqlite3.Connection) -> None:
        self._database = database
        rows = (
            (key_bytes(one.path), key_bytes(one.literal_path) or None, f"{one.algorithm}:{one.value}")
            for manifest in manifests
            for one in manifest.checksums()
            if not paths.is_reserved(one.path)
        )
        database.executemany("INSERT INTO scratch VALUES (?, ?, ?, 0)", rows)
        database.execute("CREATE INDEX by_key ON scratch (key)")
        database.execute("CREATE INDEX by_literal ON scratch (literal) WHERE literal IS NOT NULL")
        database.execute("CREATE TABLE unlisted (folded PRIMARY KEY, key) WITHOUT ROWID")
        self._payloads = [manifest.payload() for manifest in manifests]
        self._own_keys = {manifest.own_key for manifest in manifests}

    def take(self, key: bytes) -> str:
        """For a key that is there: its checksums as ALGORITHM:HEX, separated by spaces."""
        for column in ("key", "literal") if self._payloads else ():
            rows = self._database.execute(f"SELECT rowid, digest FROM scratch WHERE {column} = ?", (key,)).fetchall()
            if rows:
                self._database.executemany("UPDATE scratch SET met = 1 WHERE rowid = ?", (row[:1] for row in rows))
                return " ".join(sorted({digest for _, digest in rows}))
        if self._payloads:
            self._database.execute("INSERT OR IGNORE INTO unlisted VALUES (?, ?)", (_folded(key), key))
        return ""

    def should_list(self, key: bytes) -> bool:
        return any(payload.match(key_text(key)) for payload in self._payloads) and key_text(key) not in self._own_keys

    def absent(self) -> Iterator[tuple[bytes, str]]:
        """Each listed key that was not met, with a message that names the likely cause."""
        for (key,) in self._database.execute("SELECT DISTINCT key FROM scratch WHERE NOT met ORDER BY key"):
            reason = f"a manifest lists {key_text(key)!r}, but the store does not have it"
            if near := self._database.execute("SELECT key FROM unlisted WHERE folded = ?", (_folded(key),)).fetchone():
                reason += f"; {key_text(near[0])!a} differs only in letter case, Unicode form, slashes or end spaces"
            elif re.search("[\udc80-\udcff]", key_text(key)):
                reason += "; the name is not UTF-8, so the manifest may need to be saved as UTF-8"
            yield key, reason


def _folded(key: bytes) -> bytes:
    text = key_text(key).replace("\\", "/").removeprefix("./").strip()
    return unicodedata.normalize("NFC", text.casefold()).encode("utf-8", "surrogateescape")


@contextmanager
def expected_from(manifests: Sequence[Place], handle: Handle, verifies: bool) -> Iterator[Expected]:
    with scratch("(key, literal, digest, met)") as database:
        yield Expected([Manifest(path, handle, verifies) for path in manifests], database)
