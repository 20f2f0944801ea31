"""From what a user types to a store."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Literal, get_args
from urllib.parse import urlsplit

from pdpstore.errors import NoHome, UsageError, ignoring
from pdpstore.home import bucket_settings
from pdpstore.home.home import home_path
from pdpstore.store import Opener, Store
from pdpstore.util.bandwidth import Bandwidth

Place = str | os.PathLike[str]

CommitMode = Literal["wait", "background"]
"""Whether a put returns once it is in the log, or once its object and signed record are stored."""

_HOME = re.compile(r"^(\$HOME|\$\{HOME\}|%USERPROFILE%)(?=[/\\]|$)")
_REMOTE = re.compile(r"(:?[\w.+@-]{2,}):")
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):/")


@dataclass(frozen=True)
class Connection:
    """How to reach stores, beyond what the environment says."""

    client: object | None = None
    endpoint_url: str | None = None
    profile: str | None = None
    commit: CommitMode = "wait"
    home: Path | None = None
    """Where the settings of buckets are kept, if not in the default home."""
    bandwidth: Bandwidth | None = None

    def __post_init__(self) -> None:
        if self.commit not in get_args(CommitMode):
            raise UsageError(f'commit is "wait" or "background", not {self.commit!r}')

    def open(self, place: Place) -> Store:
        text = os.fspath(place)
        if not text or "\0" in text:
            raise UsageError("name a place: a folder, s3://bucket[/prefix] or minio://host:port/bucket[/prefix]")
        scheme = scheme_of(text)
        if scheme == "file":
            return self._limited(_opener(scheme)(folder_meant(text)))
        if "://" not in text:
            raise UsageError(f"{text} is not a place: write {scheme}:// with two slashes, or ./ before a folder")
        store = _opener(scheme)(text, client=self.client, endpoint_url=self.endpoint_url, profile=self.profile)
        if configure := getattr(store, "configure", None):
            with ignoring(NoHome):  # a prover needs none
                configure(bucket_settings.load(self.home or home_path(), store.address).as_parameters())
        return self._limited(store)

    def _limited(self, store: Store) -> Store:
        return self.bandwidth.applied_to(store) if self.bandwidth else store


def folder_meant(text: str) -> str:
    """Expand the ways to write the home folder, and refuse what was probably meant for a remote store."""
    text = os.path.expanduser(_HOME.sub("~", text) if not os.path.lexists(text.partition("/")[0] or "/") else text)
    remote = _REMOTE.match(text)
    if remote is None or text.lower().startswith("file:/") or os.path.lexists(text.partition("/")[0]):
        return text
    path = text.rpartition(":")[2].lstrip("/") or "bucket"
    spelling = f"minio://host:port/{path}" if remote[1].lower() == "minio" else f"s3://{path}"
    raise UsageError(f"{text} looks like another tool's remote", advice=f"write {spelling}, or ./{text} for a folder")


def scheme_of(place: str) -> str:
    match = _SCHEME.match(place)
    return match[1].lower() if match else "file"


@cache
def _opener(scheme: str) -> Opener:
    adapters = entry_points(group="pdpstore.adapters")
    if scheme not in adapters.names:
        known = ", ".join(f"{name}://" for name in sorted(adapters.names))
        raise UsageError(f"no adapter opens {scheme}:// places; there are adapters for {known}")
    opener: Opener = adapters[scheme].load()
    return opener


def local_path(place: str) -> Path:
    if place.lower().startswith("file:/"):
        from urllib.request import url2pathname

        return Path(url2pathname(urlsplit(place).path))
    return Path(folder_meant(place))


def splits(place: Place) -> Iterator[tuple[str, str]]:
    """Each way to read a place as a root and a key below it, the deepest root first."""
    text = os.fspath(place)
    scheme = scheme_of(text)
    if scheme == "file":
        path = Path(os.path.abspath(local_path(text)).replace("//", "/"))  # POSIX keeps two leading slashes
        slash = "/" if text.endswith(("/", os.sep)) else ""
        yield str(path), ""
        yield from ((str(root), path.relative_to(root).as_posix() + slash) for root in path.parents)
        return
    head, separator, rest = text.partition("://")
    parts = rest.split("/")
    fewest = min(2 if scheme.startswith("minio") else 1, len(parts))
    for count in range(len(parts), fewest - 1, -1):
        # No root has an empty or a dot segment, though a key may.
        if count == fewest or not {"", ".", ".."} & set(parts[:count]):
            yield head + separator + "/".join(parts[:count]), "/".join(parts[count:])


def join(place: str, key: str) -> str:
    return f"{place.rstrip('/')}/{key}" if key else place
