"""`pdpstore://` for fsspec, so that pandas, pyarrow and others read and write through a vault."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.spec import AbstractBufferedFile

from pdpstore import Vault
from pdpstore.dropin import (
    CHUNK,
    WARM_SECONDS,
    Connection,
    Handle,
    Home,
    View,
    Write,
    carry_out,
    confirm_description,
    delete,
    due_writes,
    join,
    key_bytes,
    key_text,
    locate,
    open_download,
    prefix_end,
    put,
    refuse_emptied_site,
    retry_if_raced,
    roots_below,
    splits,
    stat,
    view_for_listing,
)
from pdpstore.errors import Contested, NotFound, NoVault, StoreWarning, UsageError

from .fsspec_caches import forgetting_on_error
from .local_files import whole_or_nothing

Details = dict[str, Any]


class VaultFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Paths are `bucket/key` in S3 and `/folder/key` on disk; with `vault=PLACE`, they are keys in that vault.

    Listings come from the signed records, so a data set that has lost a file fails to load rather than shrinks.
    """

    protocol = "pdpstore"
    cachable = False  # an instance would outlive the home and the endpoint that the environment named

    def __init__(
        self,
        vault: str | os.PathLike[str] | None = None,
        *,
        strict: bool = False,
        client: object | None = None,
        endpoint_url: str | None = None,
        profile: str | None = None,
        home: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.strict = strict
        self._home = Home(home)
        self._connection = Connection(client, endpoint_url, profile)
        self._base = os.fspath(vault) if vault else ""
        self._handles: dict[str, Handle] = {}

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(one) for one in path]
        stripped = super()._strip_protocol(path).removeprefix("s3://").removeprefix("file://")
        return os.path.abspath(stripped) if stripped.startswith(("./", "../")) else stripped

    def locate(self, path: str) -> tuple[Handle, str]:
        path = self._strip_protocol(path)
        if self._base:
            place = join(self._base, path.lstrip("/"))
        else:
            place = path if os.path.isabs(path) or "://" in path else f"s3://{path}"
        root, key = self._known_root(place)
        handle = self._handles.get(root)
        if handle is None or self._home.bound(handle.store.address) != handle.vault:
            try:
                handle, key = locate(place, self._home, self._connection)
            except NoVault:
                refuse_emptied_site(place, self._home, self._connection)
                raise
            self._handles.update((root, handle) for root, below in splits(place) if below == key)
        return handle, key

    def _known_root(self, place: str) -> tuple[str, str]:
        """The nearest root that is open, or that the home knows: one vault may lie inside another."""
        for root, key in splits(place):
            if root in self._handles or self._home.bound(self._connection.open(root).address):
                return root, key
        return "", ""

    def info(self, path: str, **_: Any) -> Details:
        return retry_if_raced(lambda: self._details(path, self.strict))

    def _details(self, path: str, strict: bool) -> Details:
        path = self._strip_protocol(path)
        try:
            handle, key = self.locate(path)
        except NoVault as error:
            raise FileNotFoundError(str(error)) from None
        view = view_for_listing(handle)
        if tracked := view.get(key_bytes(key)):
            return _file(path, tracked.entry.size, tracked.time, tracked.entry.attempt.hex())
        if not key or next(_children(view, key, path), None) or self._towards_inner_vaults(handle, key):
            return _folder(path)
        found = stat(handle, key_bytes(key))
        if found is None:
            raise FileNotFoundError(path)
        if strict:
            confirm_description(handle, key, found, None, strict)
        return _file(path, found.size, found.modified, found.etag)

    def exists(self, path: str, **_: Any) -> bool:
        """fsspec's own takes any error for absence, damage included."""
        return self._kind(path) is not None

    def isdir(self, path: str) -> bool:
        return self._kind(path) == "directory"

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def _kind(self, path: str) -> str | None:
        with suppress(FileNotFoundError):
            return str(self._details(path, strict=False)["type"])
        return None

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path).get("mtime", 0), UTC)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        handle, key = self.locate(path)
        found = list(_children(view_for_listing(handle), key, path))
        inner = {join(path, name) if path else name for name in self._towards_inner_vaults(handle, key)}
        found += map(_folder, sorted(inner - {details["name"] for details in found}))
        if not found and key and (own := self.info(path))["type"] == "file":
            found = [own]
        return found if detail else [details["name"] for details in found]

    def _towards_inner_vaults(self, handle: Handle, key: str) -> set[str]:
        """The folders just below this one that are, or lead to, other vaults."""
        return {root.partition("/")[0] for root in roots_below(join(handle.place, key), self._home, self._connection)}

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **options: Any) -> "VaultFile":
        if mode == "xb" and self.exists(path):
            raise FileExistsError(path)
        return VaultFile(self, path, mode, autocommit=autocommit, **options)

    def put_file(self, lpath: str, rpath: str, callback: Any = None, mode: str = "overwrite", **_: Any) -> None:
        if mode == "create" and self.exists(rpath):
            raise FileExistsError(rpath)
        if not os.path.isdir(lpath):
            with open(lpath, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                if callback:
                    callback.set_size(size)
                put(*self.locate(rpath), file, size, callback.relative_update if callback else None)

    def get_file(self, rpath: str, lpath: Any = None, *arguments: Any, **options: Any) -> None:
        if not isinstance(lpath, str | os.PathLike) or options.get("outfile") or self.isdir(rpath):
            super().get_file(rpath, lpath, *arguments, **options)
            return
        with whole_or_nothing(lpath) as temporary:
            super().get_file(rpath, temporary, *arguments, **options)

    def mv(self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any) -> None:
        """fsspec's own lists the source again after the copy, and so can delete what it has just written."""
        if path1 == path2:
            return
        planned: list[tuple[str, str]] = []
        planner: Any = object.__new__(type(self))
        vars(planner).update(vars(self), cp_file=lambda source, dest, **_: planned.append((source, dest)))
        planner.copy(path1, path2, recursive=recursive, maxdepth=maxdepth, on_error="raise")
        pairs = {source: dest for source, dest in planned if self._name_of(source) != self._name_of(dest)}
        files = {source: dest for source, dest in pairs.items() if self.info(source)["type"] == "file"}
        if not set(map(self._name_of, files)).isdisjoint(map(self._name_of, files.values())):
            raise UsageError(f"cannot move {path1!r} to {path2!r}: an object would replace one that is being moved")
        for source, dest in files.items():
            self._copy_file(source, dest).require_kept(source)
        self._remove(list(pairs), recursive)

    def _name_of(self, path: str) -> tuple[str, str]:
        handle, key = self.locate(path)
        return handle.store.address, key

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        if self.info(path1)["type"] == "file":
            self._copy_file(path1, path2)

    def _copy_file(self, source: str, dest: str) -> Write:
        with open_download(*self.locate(source), strict=self.strict) as download:
            write = Write(*self.locate(dest))
            carry_out(write, download.as_file(), download.info.size)
        return write

    def rm_file(self, path: str) -> None:
        self._remove([path], recursive=False)

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        self._remove(self.expand_path(path, recursive=recursive, maxdepth=maxdepth), recursive)

    def _remove(self, paths: list[str], recursive: bool) -> None:
        keys: dict[Handle, list[str]] = {}
        for one in paths:
            handle, key = self.locate(one)
            view, tracked = handle.log.lookup(key_bytes(key), WARM_SECONDS if recursive else 0)
            if tracked or self._details(one, strict=False)["type"] == "file":
                keys.setdefault(handle, []).append(key)
            elif not recursive:
                raise IsADirectoryError(one)
            if recursive and key and view.get(key_bytes(f"{key}/")):
                keys.setdefault(handle, []).append(f"{key}/")
        for handle, names in keys.items():
            delete(handle, names)


def _file(name: str, size: int, time: float, identity: str) -> Details:
    return {"name": name, "size": size, "type": "file", "mtime": time, "identity": identity}


def _folder(name: str) -> Details:
    return {"name": name, "size": 0, "type": "directory"}


def _children(view: View, key: str, path: str) -> Iterator[Details]:
    """What lies just below a folder. The keys deeper down are leapt over."""
    prefix = key_bytes(f"{key}/" if key else "")
    items = view.items(prefix + b"\0", prefix_end(prefix))
    end = prefix_end(prefix)
    while item := next(items, None):
        name, slash, _ = item[0][len(prefix) :].partition(b"/")
        shown = join(path, key_text(name)) if path else key_text(name)
        tracked = item[1]
        if not slash:
            yield _file(shown, tracked.entry.size, tracked.time, tracked.entry.attempt.hex())
            continue
        if name:
            yield _folder(shown)
        else:
            warnings.warn(f"left out {key_text(item[0])!r}: fsspec has no path for it", StoreWarning, stacklevel=2)
        items = view.items(prefix + name + b"0", end)  # "0" follows "/"


class VaultFile(AbstractBufferedFile):  # type: ignore[misc]
    """What is written waits in a temporary file, and is stored whole on a clean close."""

    def __init__(self, fs: VaultFileSystem, path: str, mode: str, **options: Any) -> None:
        self._handle, self._key = fs.locate(path)
        self._identity: object = None
        if mode != "rb":
            Write(self._handle, self._key)  # fails now if this home may not write
            self._spool = tempfile.SpooledTemporaryFile(CHUNK)  # noqa: SIM115
        super().__init__(fs, path, mode, **options)
        if mode == "rb" and self.details["type"] != "file":
            raise IsADirectoryError(path)
        if mode == "rb" and not self.size:  # fsspec would read nothing, and so never learn of a newer write
            self._fetch_range(0, None)

    def __reduce__(self) -> tuple[Any, ...]:
        """fsspec opens the file again at the same position, so the copy must be held to the same write."""
        return *super().__reduce__()[:2], {"_identity": self._identity}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["_identity"] is not None:  # some caches have read already, as the file was opened again
            self._hold_to(state["_identity"], self.size)

    def _hold_to(self, identity: object, size: int) -> None:
        if size != self.size or self._identity not in (None, identity):
            raise Contested(f"{self._key!r} was replaced while it was open: open it again", self._key)
        self._identity = identity

    def _fetch_range(self, start: int, end: int | None) -> bytes:
        def read() -> bytes:
            with open_download(
                self._handle, self._key, start, end, strict=self.fs.strict, max_age=WARM_SECONDS
            ) as download:
                identity = download.entry.attempt if download.entry else (download.info.etag, download.info.version)
                self._hold_to(identity, download.info.size)
                return b"".join(download)

        try:
            with forgetting_on_error(self):
                return retry_if_raced(read)
        except NotFound:
            raise FileNotFoundError(self.path) from None

    def _upload_chunk(self, final: bool = False) -> bool:
        try:
            self._spool.write(self.buffer.getbuffer())
        except BaseException:
            self.discard()  # part of the buffer may have been written, and closing would write it all again
            raise
        if final and self.autocommit:
            self.commit()
        return True

    def commit(self) -> None:
        if not self.forced:  # a transaction has ended, and a compressor does not close the file below it
            self.flush(force=True)
        with self._spool as spool:
            size = spool.tell()
            spool.seek(0)
            if self.mode == "ab" and self._has_object():
                Vault(self._handle).append(self._key, spool)
            else:
                put(self._handle, self._key, spool, size)

    def _has_object(self) -> bool:
        """Not `isfile`, which misses an untracked object that shares its name with a folder."""
        key = key_bytes(self._key)
        self._handle.layout.flush([key])  # or the store could deny a write that is acknowledged but not yet committed
        return bool(due_writes(self._handle, key) or self._handle.log.lookup(key)[1] or stat(self._handle, key))

    def discard(self) -> None:
        self.forced = True
        self._spool.close()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None and self.mode != "rb":
            self.discard()
        self.close()
