"""Where s3fs would act on a listing, mix two writes, or store a file after an error."""

import errno
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, partial, wraps
from inspect import signature
from traceback import walk_tb
from typing import Any

from botocore.exceptions import ClientError

from pdpstore.dropin import Transfer

from ..bucket.boto3_sdk import fault_of
from ..bucket.client import Fault
from ..fsspec_caches import forgetting_on_error
from ..local_files import whole_or_nothing
from .async_transfers import Method, as_one_transfer, current

_COPIES = ("_copy_etag_preserved", "_copy_managed")

_copied: ContextVar[dict[str, str] | None] = ContextVar("pdpstore_copied_by_move", default=None)
"""The destination of each source that a move has copied so far."""


def guard_file_system(file_system: Any) -> None:
    from fsspec.asyn import sync_wrapper

    # The class's aliases would reach the `set_session` that does not wrap its client.
    file_system._connect = file_system.set_session
    file_system.connect = sync_wrapper(file_system.set_session, obj=file_system)
    # s3fs would take a file's size from a cached listing, which nothing verifies. A HEAD is verified.
    file_system._ls_from_cache = lambda path: None
    file_system._open = partial(_open, file_system)
    file_system._isdir = partial(_is_folder, file_system)
    file_system.isdir = sync_wrapper(file_system._isdir, obj=file_system)
    file_system._isfile = partial(_is_file, file_system)
    file_system.isfile = sync_wrapper(file_system._isfile, obj=file_system)
    file_system._fill_info = partial(_fill_info, file_system)
    _guard_moves(file_system)
    for name in _COPIES:
        if copy := getattr(type(file_system), name, None):
            setattr(file_system, name, as_one_transfer(copy.__get__(file_system), by_version=True))
    guards: dict[str, Callable[[Method], Method]] = {
        "call_s3": _without_false_absence,
        "cat_file": _guarded_cat,
        "cat_ranges": partial(as_one_transfer, by_version=True),
        "get_file": _guarded_get,
    }
    for name, guard in guards.items():
        method = guard(getattr(type(file_system), f"_{name}").__get__(file_system))
        setattr(file_system, f"_{name}", method)
        setattr(file_system, name, sync_wrapper(method, obj=file_system))


def _without_false_absence(call_s3: Method) -> Method:
    """The wrapper confirms the errors that say "absent". On macOS and Windows, s3fs also takes a redirect for that."""

    @wraps(call_s3)
    async def call(*arguments: Any, **options: Any) -> Any:
        try:
            return await call_s3(*arguments, **options)
        except FileNotFoundError as error:
            fault = fault_of(error.__cause__) if isinstance(error.__cause__, ClientError) else None
            if isinstance(fault, Fault) and not fault.says_absent:
                raise OSError(errno.EIO, str(error.__cause__)) from error.__cause__
            raise

    return call


def _fill_info(file_system: Any, listed: dict[str, Any], *arguments: Any, **options: Any) -> None:
    """s3fs cuts a name at this mark, so it would read one object under the name of another."""
    if "?versionId=" in listed["Key"]:
        raise OSError(errno.EINVAL, "the store listed a key that s3fs would take for another", listed["Key"])
    type(file_system)._fill_info(listed, *arguments, **options)


def _guard_moves(file_system: Any) -> None:
    """`mv` lists its source once to copy and again to delete. Delete only copied sources that are no destination."""
    plain = type(file_system)

    def move(*arguments: Any, **options: Any) -> Any:
        token = _copied.set({})
        try:
            return plain.mv(file_system, *arguments, **options)
        finally:
            _copied.reset(token)

    async def copy_file(path1: str, path2: str, *arguments: Any, **options: Any) -> None:
        await plain._cp_file(file_system, path1, path2, *arguments, **options)
        if (copied := _copied.get()) is not None:
            copied[file_system._strip_protocol(path1)] = file_system._strip_protocol(path2)

    async def delete(paths: list[str], **options: Any) -> Any:
        if (copied := _copied.get()) is not None:
            moved_away = copied.keys() - copied.values()
            paths = [path for path in paths if file_system._strip_protocol(path) in moved_away]
        return await plain._bulk_delete(file_system, paths, **options) if paths else []

    vars(file_system).update(mv=move, _cp_file=copy_file, _bulk_delete=delete)


def _guarded_cat(cat_file: Method) -> Method:
    takes_concurrency = "max_concurrency" in signature(cat_file).parameters
    alone = as_one_transfer(cat_file)

    @wraps(cat_file)
    async def cat(*arguments: Any, **options: Any) -> Any:
        if takes_concurrency and (options.get("version_id") or any(arguments[1:2])):
            options["max_concurrency"] = 1  # or s3fs would read that version up to the current version's size
        # An append reads the object, which must be the write whose size it has just asked for.
        return await (cat_file if current.get() else alone)(*arguments, **options)

    return cat


def _guarded_get(get_file: Method) -> Method:
    alone = as_one_transfer(get_file)

    @wraps(get_file)
    async def get(rpath: str, lpath: str, *arguments: Any, **options: Any) -> None:
        with whole_or_nothing(lpath) as temporary:
            await alone(rpath, temporary, *arguments, **options)

    return get


def _within(transfer: Transfer, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    token = current.set(transfer)
    try:
        return function(*arguments, **options)
    finally:
        current.reset(token)


def _close_half_opened(file_system: Any, error: BaseException) -> None:
    """Once it is garbage, a file that could not be opened for appending would replace the object with an empty one."""
    for frame, _ in walk_tb(error.__traceback__):
        file: Any = frame.f_locals.get("self")
        if frame.f_code.co_name == "__init__" and getattr(file, "fs", None) is file_system:
            file.closed = True


def _open(file_system: Any, *arguments: Any, **options: Any) -> Any:
    """An open file is one transfer, from the HEAD that gives its size to its last read."""
    transfer = Transfer()
    try:
        file = _within(transfer, type(file_system)._open, file_system, *arguments, **options)
    except BaseException as error:
        _close_half_opened(file_system, error)
        raise
    if file.readable():
        # Only a listing says that a path is a folder, and s3fs would read the folder as an empty file.
        if not file.size and file.details["type"] == "directory":
            raise IsADirectoryError(file.path)
        fetch = forgetting_on_error(file)(file._fetch_range)
        file._fetch_range = file.cache.fetcher = partial(_within, transfer, fetch)
    else:
        file.__class__ = _guarded_file_class(file.__class__)
    return file


@cache
def _guarded_file_class(plain: Any) -> type:
    steps = {
        name: _refusing_after_error(getattr(plain, name)) for name in ("_initiate_upload", "_upload_chunk", "commit")
    }
    steps["commit"] = _flushing_first(steps["commit"])
    return type(plain.__name__, (plain,), steps | {"_pdpstore_has_failed": False})


def _flushing_first(commit: Callable[[Any], None]) -> Callable[[Any], None]:
    """A compressor does not close the file below it, and s3fs would end the transaction without the last part."""

    def flush_and_commit(file: Any) -> None:
        if not file.forced and not file._pdpstore_has_failed:
            file.flush(force=True)
        commit(file)

    return flush_and_commit


def _refusing_after_error(step: Callable[..., Any]) -> Callable[..., Any]:
    """After an error, closing the file or ending its transaction would store a part twice, or store it cut short."""

    def guarded(file: Any, *arguments: Any, **options: Any) -> Any:
        if file._pdpstore_has_failed:
            file.discard()
            raise OSError(errno.EIO, "a part could not be uploaded, so the file must be written again", file.path)
        try:
            return step(file, *arguments, **options)
        except BaseException:
            file._pdpstore_has_failed = True
            raise

    return guarded


async def _is_folder(file_system: Any, path: str) -> bool:
    """Only a listing says so, and s3fs skips folders in `get`, `copy` and `mv`. So a verified object counts first."""
    if not await type(file_system)._isdir(file_system, path):
        return False
    bucket, key, _ = file_system.split_path(path)
    if key and not str(path).endswith("/"):
        with suppress(FileNotFoundError):
            await file_system._call_s3("head_object", Bucket=bucket, Key=key, **file_system.req_kw)
            return False
    return True


async def _is_file(file_system: Any, path: str) -> bool:
    """fsspec's own takes any error for absence, damage included."""
    try:
        return bool((await file_system._info(path))["type"] == "file")
    except (OSError, ValueError):
        return False
