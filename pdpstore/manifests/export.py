"""Writing a manifest. Each checksum is of bytes that have just matched their signed digests."""

import csv
import hashlib
import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, get_args

from pdpstore.errors import UsageError
from pdpstore.records.codec import key_text
from pdpstore.util import process_pool
from pdpstore.util.threads import parallel_map, width_for
from pdpstore.vault.handle import Handle
from pdpstore.vault.listing import view_for_listing
from pdpstore.vault.match_object import retry_if_raced
from pdpstore.vault.read import open_download

Format = Literal["sha256sum", "bagit", "csv"]


def manifest_lines(handle: Handle, format: str, progress: Callable[[int], None] | None = None) -> Iterator[bytes]:
    """Raises at the first object that is damaged or cannot be read."""
    if format not in get_args(Format):
        raise UsageError(f"there is no manifest format {format!r}: choose among {', '.join(get_args(Format))}")
    view = view_for_listing(handle)
    keys = (key_text(key) for key, _ in view.items())
    payload = "data/"
    outside_data = next(view.items(end=b"data/"), None) or next(view.items(b"data0"), None)
    if format == "bagit" and (view.get(b"bagit.txt") or not outside_data):  # the vault is the bag, not its payload
        keys = (key for key in keys if key.startswith(payload))
        payload = ""
    if format == "csv":
        yield b"key,size,sha256\r\n"
    width = max(width_for(handle.store), process_pool.cores())
    for key, size, digest in parallel_map(lambda key: retry_if_raced(partial(_hashed, handle, key)), keys, width):
        if progress:
            progress(size)
        if format == "csv":
            line = _csv_row(key, size, digest)
        else:
            line = (
                _bagit_line(payload + key if payload else key, digest)
                if format == "bagit"
                else _coreutils_line(key, digest)
            )
        yield line.encode("utf-8", "surrogateescape") if size or not key.endswith("/") else b""


def _hashed(handle: Handle, key: str) -> tuple[str, int, str]:
    digest = hashlib.sha256()
    size = 0
    with open_download(handle, key, strict=True, max_age=60) as download:
        for chunk in download:
            digest.update(chunk)
            size += len(chunk)
    return key, size, digest.hexdigest()


def _coreutils_line(key: str, digest: str) -> str:
    name = key.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r")
    flag = "\\" * (name != key)
    return f"{flag}{digest}  {'./-' if name == '-' else name}\n"


def _bagit_line(path: str, digest: str) -> str:
    """A percent sign is encoded only where it would be misread, since widely used readers do not decode it."""
    encoded = re.sub("[\r\n]|%(?=0A|0D|25)", lambda found: f"%{ord(found[0]):02X}", path, flags=re.IGNORECASE)
    return f"{digest}  {encoded}\n"


def _csv_row(key: str, size: int, digest: str) -> str:
    row = io.StringIO()
    is_formula = key.lstrip().startswith(("=", "+", "-", "@", "'")) or key.startswith(("\t", "\r", "\n"))
    csv.writer(row).writerow(["'" * is_formula + key, size, digest])
    return row.getvalue()
