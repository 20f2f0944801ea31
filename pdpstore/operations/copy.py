"""The work of `cp`: what its two arguments are, and the copying of each object."""

import os
import secrets
import stat
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, NamedTuple

from pdpstore.errors import Error, NoVault, UsageError, from_os_error, ignoring
from pdpstore.home.home import Home
from pdpstore.operations import open_vault
from pdpstore.operations.copy_sources import Item, Sources
from pdpstore.util.sinks import write_all
from pdpstore.util.threads import parallel_map
from pdpstore.vault import write, write_many
from pdpstore.vault.connection import Connection, local_path, scheme_of
from pdpstore.vault.handle import Handle
from pdpstore.vault.listing import is_local_folder

_SMALL_AT_ONCE = 16
_SMALL = 1 << 20
_BATCH_OBJECTS = 256
_BATCH_BYTES = 16 << 20
_FAILURES_AT_MOST = 100


class Plan(NamedTuple):
    """What a copy reads, and how it delivers each item."""

    items: Callable[[], Iterator[Item]]
    deliver: Callable[[Item, IO[bytes], write.Progress], object]
    deliver_many: Callable[[Sequence[tuple[Item, bytes]]], bool] | None = None
    """A quicker way for small items, where there is one. It returns whether it took them."""


@dataclass
class Copied:
    """The result of a copy."""

    objects: int = 0
    size: int = 0
    errors: list[Error] = field(default_factory=list)


def plan(source: str, dest: str, recursive: bool, strict: bool, connection: Connection, home: Home) -> Plan:
    origin, target = (None if place == "-" else open_vault.find(place, home, connection) for place in (source, dest))
    for place, found in ((source, origin), (dest, target)):
        if found is None and scheme_of(place) != "file":
            raise NoVault(f"there is no vault at {place} or above it: make one with `pdpstore init`")
    if origin is None and target is None:
        raise NoVault(f"neither {source} nor {dest} lies in a vault: make one with `pdpstore init`")
    sources = Sources(home, connection, recursive, strict, target[0] if target else None)
    if recursive and "-" in (source, dest):
        raise UsageError("- stands for one object, so it does not go with -r")
    if target:
        target[0].writer(target[0].log.view())
    if origin:
        items = partial(sources.objects, *origin)
    elif source == "-":
        items = partial(iter, [Item("", 0, lambda: nullcontext(sys.stdin.buffer))])
    else:
        items = partial(sources.files, local_path(source))
    if target and recursive and not origin and write_many.takes_batches(target[0]):
        return Plan(items, partial(_store, *target, True), partial(_store_many, *target))
    if target:
        return Plan(items, partial(_store, *target, recursive or dest.endswith(("/", os.sep))))
    return Plan(items, _print if dest == "-" else partial(_save, local_path(dest), recursive or dest.endswith("/")))


def carry_out(plan: Plan, progress: Callable[[int, int], None]) -> Copied:
    """Small objects go many at a time and share commits; large ones go alone, so that memory stays bounded."""
    done = Copied()
    large = list[Item]()
    total = 0
    moved = 0
    counting = threading.Lock()

    def small() -> Iterator[Item]:
        nonlocal total
        for item in plan.items():
            total += item.size
            progress(moved, total)
            if item.size > _SMALL:
                large.append(item)
            else:
                yield item

    def copy(item: Item) -> int | Error:
        passed = [0]

        def count(size: int) -> None:
            nonlocal moved
            passed[0] += size
            with counting:
                moved += size
            progress(moved, total)

        try:
            with item.open() as file:
                plan.deliver(item, file, count)
        except Error as error:
            return error
        except BrokenPipeError:
            raise
        except OSError as error:
            return from_os_error(error, f"{os.fsdecode(error.filename or item.name)}: ")
        return passed[0]

    def left_by_batches(deliver_many: Callable[[Sequence[tuple[Item, bytes]]], bool]) -> Iterator[Item]:
        """A batch that fails is copied again item by item, so that each gets its own error."""
        nonlocal moved
        for batch in _batches(small()):
            with ignoring(Error, OSError):
                loaded = [(item, _content(item)) for item in batch]
                if all(len(data) <= _SMALL for _, data in loaded) and deliver_many(loaded):
                    size = sum(len(data) for _, data in loaded)
                    done.objects += len(loaded)
                    done.size += size
                    with counting:
                        moved += size
                    continue
            yield from batch

    first = left_by_batches(plan.deliver_many) if plan.deliver_many else small()
    head = list(islice(first, 2))  # a lone object stays on this thread, where an interrupt reaches it
    for items, width in ((chain(head, first), _SMALL_AT_ONCE if len(head) > 1 else 1), (large, 1)):
        for outcome in parallel_map(copy, items, width):
            if isinstance(outcome, int):
                done.objects = done.objects + 1
                done.size = done.size + outcome
            else:
                done.errors.append(outcome)
            if len(done.errors) >= _FAILURES_AT_MOST:
                return done
    return done


def _batches(items: Iterator[Item]) -> Iterator[list[Item]]:
    batch: list[Item] = []
    size = 0
    for item in items:
        batch.append(item)
        size += item.size
        if len(batch) == _BATCH_OBJECTS or size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _content(item: Item) -> bytes:
    with item.open() as file:
        data = file.read(item.size + 1)
        return data + file.read(_SMALL) + file.read(1) if len(data) > item.size else data  # it may have grown


def _store(handle: Handle, key: str, into: bool, item: Item, file: IO[bytes], progress: write.Progress) -> None:
    if into or not key or key.endswith("/") or is_local_folder(handle, key):
        key = (key if key.endswith("/") or not key else key + "/") + item.name
        if not item.name and not into:
            raise UsageError("standard input has no name: give the whole key")
    write.put(handle, key, file, item.size, progress)


def _store_many(handle: Handle, key: str, loaded: Sequence[tuple[Item, bytes]]) -> bool:
    folder = key if key.endswith("/") or not key else key + "/"
    return write_many.put_many(handle, [(folder + item.name, data) for item, data in loaded])


def _print(item: Item, file: IO[bytes], progress: write.Progress) -> None:
    _pour(file, sys.stdout.buffer, progress)
    sys.stdout.buffer.flush()


def _save(dest: Path, into: bool, item: Item, file: IO[bytes], progress: write.Progress) -> None:
    if into or dest.is_dir():
        if item.name.endswith("/") or not item.name:
            if file.read(1):
                raise UsageError(f"{item.name!r} has bytes but cannot be a file's name: copy it to a name of its own")
            (_below(dest, item.name[:-1]) if item.name else dest).mkdir(parents=True, exist_ok=True)
            return
        dest = _below(dest, item.name)
    with _replacing(dest) as output:
        _pour(file, output, progress)


def _below(root: Path, name: str) -> Path:
    """Keys are the host's text: none may lead out of the folder that the user named."""
    parts = name.split("/")
    odd = {"", ".", ".."} & set(parts) or "\0" in name or (os.name == "nt" and ("\\" in name or ":" in name))
    if odd or not root.joinpath(*parts).resolve().is_relative_to(root.resolve()):
        raise UsageError(f"{name!r} cannot be a path below {root}: copy it to a name of its own")
    return root.joinpath(*parts)


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the path only once all of it is verified."""
    if path.exists() and not stat.S_ISREG(path.stat().st_mode):
        with path.open("wb") as device:
            yield device
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial_path = path.with_name(f".pdpstore-{secrets.token_hex(8)}")
    try:
        with partial_path.open("xb") as file:
            if path.exists():
                partial_path.chmod(stat.S_IMODE(path.stat().st_mode))
            yield file
        partial_path.replace(path)
    finally:
        partial_path.unlink(missing_ok=True)


def _pour(source: IO[bytes], sink: IO[bytes], progress: write.Progress) -> None:
    while data := source.read(1 << 20):
        write_all(sink, [data])
        progress(len(data))
