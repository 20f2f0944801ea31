"""From the path that a user gives to the checksums there, each under the key that it has in the vault."""

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from pdpstore.errors import NotFound, UsageError
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.manifests import formats
from pdpstore.manifests.digests import HEX_DIGITS
from pdpstore.manifests.formats import Listed
from pdpstore.manifests.lines import Read, numbered_lines
from pdpstore.manifests.ocfl import ocfl_inventory
from pdpstore.records.codec import key_bytes
from pdpstore.vault.connection import Place, scheme_of
from pdpstore.vault.handle import Handle
from pdpstore.vault.links import spellings
from pdpstore.vault.listing import has_objects_below
from pdpstore.vault.read import open_download

_BAG_FILE = re.compile(r"(?:tag)?manifest-([A-Za-z0-9_-]+)\.txt")


class Manifest:
    """A checksum file, a bag or an OCFL object: on this machine, or in the vault's bucket.

    Names count from its folder if that lies in the vault, or if they lead from there into the vault. Otherwise they
    count from the vault's root. With `verifies`, a file that the vault tracks is read as the records have it.
    """

    def __init__(self, path: Place, handle: Handle, verifies: bool) -> None:
        self._handle = handle
        self._verifies = verifies
        self._store = store = handle.store
        text = os.fspath(path)
        self._is_remote = scheme_of(text) != "file"
        if not self._is_remote:
            text = os.path.abspath(os.path.expanduser(text))
            text = next(filter(self._is_in_records, spellings(text)), None) or (
                os.path.realpath(text)
                if os.path.isdir(text)
                else f"{os.path.realpath(os.path.dirname(text))}/{os.path.basename(text)}"
            )
        elif not f"{text}/".startswith(f"{store.place}/"):
            raise UsageError(f"{text} is not in {store.place}", advice="download the manifest, and name that file")
        self._path = text.rstrip("/")
        self._is_file = self._exists(self._path)
        self._folder, _, self._name = self._path.rpartition("/") if self._is_file else (self._path, "", "")
        self._is_bag = bool(self._bag_files()) and self._name in ("", "bagit.txt")
        inside = f"{self._folder}/".startswith(f"{store.place}/")
        self._base = f"{self._folder}/"[len(store.place) + 1 :] if inside else ""
        above = not inside and store.place.startswith(f"{self._folder}/")
        self._way_in = f"{store.place[len(self._folder) + 1 :]}/" if above else ""
        self._leads_in: bool | None = None
        self.own_key = self._base + self._name if inside else ""

    def payload(self) -> re.Pattern[str]:
        """The keys that it ought to list."""
        is_bag = (self._is_bag or _BAG_FILE.fullmatch(self._name)) and not self._leads_in
        is_ocfl = not self._is_bag and self._name in ("", "inventory.json")
        return re.compile(re.escape(self._base) + ("data/" if is_bag else r"v\d+/content/" if is_ocfl else ""))

    def checksums(self) -> Iterator[Listed]:
        count = 0
        for listed in self._parsed():
            count += 1
            literal = listed.literal_path not in ("", listed.path) and self._key(listed.literal_path)
            yield listed._replace(path=self._key(listed.path), literal_path=literal or "")
        if not count:
            raise UsageError(f"{self._path} lists no file")

    def _parsed(self) -> Iterator[Listed]:
        if self._is_bag or _BAG_FILE.fullmatch(self._name):
            encoding = self._bag_encoding()
            for name in self._bag_files() if self._is_bag else [self._name]:
                if not (self._is_bag and name.startswith("tag") and self._leads_in):  # the vault is the payload alone
                    with self._open(path := f"{self._folder}/{name}") as read:
                        algorithm = name.partition("-")[2].removesuffix(".txt")
                        yield from formats.bag_manifest(numbered_lines(read, path, encoding), path, algorithm)
        elif self._is_file and not self._name.lower().endswith(".json"):
            with self._open(self._path) as read:
                yield from formats.checksum_file(numbered_lines(read, self._path), self._path)
        elif self._is_file or self._exists(f"{self._folder}/inventory.json"):
            path = f"{self._folder}/{self._name or 'inventory.json'}"
            yield from ocfl_inventory(partial(self._open, path), path)
        elif not self._is_remote and not os.path.exists(self._path or "/"):
            raise UsageError(f"the manifest {self._path} does not exist", advice="check the path")
        else:
            raise UsageError(f"{self._path} is no checksum file, BagIt bag or OCFL object")

    def _bag_files(self) -> list[str]:
        names = (f"{kind}-{algorithm}.txt" for kind in ("manifest", "tagmanifest") for algorithm in HEX_DIGITS)
        return [name for name in names if self._name in ("", "bagit.txt") and self._exists(f"{self._folder}/{name}")]

    def _bag_encoding(self) -> str:
        if self._exists(path := f"{self._folder}/bagit.txt"):
            with self._open(path) as read:
                for _, line in numbered_lines(read, path):
                    label, _, value = line.partition(":")
                    if label.strip().lower() == "tag-file-character-encoding":
                        return value.strip()
        return "utf-8"

    def _key(self, name: str) -> str:
        root = f"{self._store.place}/"
        path = posixpath.normpath(name) if "./" in name or "//" in name or name.endswith(".") else name
        if path.startswith("/") and self._store.traits.local:
            folder, leaf = os.path.split(path)
            path = path if path.startswith(root) else os.path.join(os.path.realpath(folder), leaf)
            key = path[len(root) :] if path.startswith(root) else ".."
        else:
            if self._leads_in is None:
                self._leads_in = bool(self._way_in) and path.startswith(self._way_in)
            leaves = (
                path.startswith(("/", "~/"))
                or re.match(r"[A-Za-z]:\\", path)
                or (self._leads_in and not path.startswith(self._way_in))
            )
            key = ".." if leaves else self._base + (path.removeprefix(self._way_in) if self._leads_in else path)
            key = posixpath.normpath(key) if ".." in key else key
        if key.split("/")[0] in ("..", ".", "") or "\0" in key:
            raise UsageError(f"{self._path} lists {name!r}, which is not inside {self._store.place}")
        return key

    def _is_in_records(self, path: str) -> bool:
        """Whether the vault tracks this file, or files below it. A link there is the host's, and is not followed."""
        folder = path.removeprefix(f"{self._store.place}/")
        is_inside = self._verifies and folder != path
        return is_inside and (bool(self._tracked_key(path)) or has_objects_below(self._handle.log.view(), folder))

    def _tracked_key(self, path: str) -> str | None:
        key = path.removeprefix(f"{self._store.place}/")
        is_tracked = self._verifies and key != path and self._handle.log.lookup(key_bytes(key), WARM_SECONDS)[1]
        return key if is_tracked else None

    def _exists(self, path: str) -> bool:
        if self._tracked_key(path):
            return True
        if not self._is_remote:
            return os.path.exists(path) and not os.path.isdir(path)
        try:
            return path != self._store.place and bool(self._store.stat(path[len(self._store.place) + 1 :]))
        except NotFound:
            return False

    @contextmanager
    def _open(self, path: str) -> Iterator[Read]:
        if key := self._tracked_key(path):
            with open_download(self._handle, key, strict=True).as_file() as verified:
                yield verified.read
            return
        if self._is_remote:
            with self._store.read(path[len(self._store.place) + 1 :]) as reading:
                yield reading.read
            return
        try:
            with Path(path).open("rb") as file:
                yield file.read
        except OSError as error:
            raise UsageError(f"cannot read {path}: {error.strerror}") from None
