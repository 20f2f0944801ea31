"""Listing a bucket to its end, from a server that may page oddly or for ever."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, count, islice
from typing import Any

from pdpstore.store import RECORDS, ObjectInfo

from .client import Bucket, Fault, Response
from .responses import info_of

PAGE = 1000
MAX_EMPTY_PAGES = 10_000
"""In a row. Each may stand for a thousand delete markers."""
_FEW_FOLDERS = 100
_MARKERS = {
    "list_objects_v2": {"ContinuationToken": "NextContinuationToken"},
    "list_object_versions": {"KeyMarker": "NextKeyMarker", "VersionIdMarker": "NextVersionIdMarker"},
}


def list_bucket(bucket: Bucket, prefix: str, limit: int | None) -> Iterator[ObjectInfo]:
    with bucket.translating():
        if prefix.startswith(RECORDS) or not RECORDS.startswith(prefix):
            found = _objects(bucket, prefix, _pages(bucket, prefix, first_size=limit))
        else:
            found = (info for info in _around_records(bucket, prefix) if not info.key.startswith(RECORDS))
        yield from islice(found, limit)


def list_from(bucket: Bucket, prefix: str, start: str) -> Iterator[ObjectInfo]:
    """S3 begins after a key, so this asks for a little more."""
    last = ord(start[-1]) if start else 0
    after = start[:-1] + (chr(last - 1) if last > 0x21 and last != 0xE000 else "")
    hides_records = not prefix.startswith(RECORDS)
    with bucket.translating():
        for info in _objects(bucket, prefix, _pages(bucket, prefix, StartAfter=bucket.root + after if after else None)):
            if hides_records and info.key.startswith(RECORDS):
                break
            if info.key >= start:
                yield info
        else:
            return
        rest = _objects(bucket, prefix, _pages(bucket, prefix, StartAfter=f"{bucket.root}{RECORDS}\U0010ffff"))
        yield from (
            info for info in rest if info.key >= start and info.key > RECORDS and not info.key.startswith(RECORDS)
        )


def list_versions(bucket: Bucket, key: str) -> Iterator[ObjectInfo]:
    name = bucket.root + key
    with bucket.translating(key):
        try:
            for page in _pages(bucket, key, operation="list_object_versions"):
                entries = page.get("Versions", [])
                yield from (info_of(key, entry) for entry in entries if entry["Key"] == name)
                if any(entry["Key"] != name for entry in entries):  # a key sorts before all that it is a prefix of
                    return
        except Fault as fault:
            if not fault.unsupported:
                raise


def every_version(bucket: Bucket) -> Iterator[tuple[str, str | None]]:
    """The key and version id of all that a bucket holds: objects, records and delete markers."""
    with bucket.translating():
        try:
            for page in _pages(bucket, "", operation="list_object_versions"):
                for entry in chain(page.get("Versions", []), page.get("DeleteMarkers", [])):
                    yield entry["Key"], entry.get("VersionId")
        except Fault as fault:
            if not fault.unsupported:
                raise
            yield from ((entry["Key"], None) for page in _pages(bucket, "") for entry in page.get("Contents", []))


def _around_records(bucket: Bucket, prefix: str) -> Iterator[ObjectInfo]:
    """Go folder by folder when the records fill pages. StartAfter would be shorter, but skips keys on some stores."""
    pages = _pages(bucket, prefix)
    first = next(pages)
    entries = first.get("Contents")
    if first.get("IsTruncated") and entries and entries[-1]["Key"].startswith(bucket.root + RECORDS):
        levels = _pages(bucket, prefix, Delimiter="/")
        top = next(levels)
        if len(top.get("CommonPrefixes", [])) <= _FEW_FOLDERS:
            for level in chain([top], levels):
                yield from _objects(bucket, prefix, [level])
                for entry in level.get("CommonPrefixes", []):
                    folder = _relative(bucket, prefix, entry["Prefix"])
                    if folder != RECORDS:
                        yield from _objects(bucket, folder, _pages(bucket, folder))
            return
    yield from _objects(bucket, prefix, chain([first], pages))


def _objects(bucket: Bucket, prefix: str, pages: Iterable[Response]) -> Iterator[ObjectInfo]:
    for page in pages:
        for entry in page.get("Contents", []):
            if key := _relative(bucket, prefix, entry["Key"]):  # the root's own folder marker is no object in it
                yield info_of(key, entry)


def _relative(bucket: Bucket, prefix: str, name: str) -> str:
    if not name.startswith(bucket.root + prefix):
        raise Fault("the listing holds a key outside the prefix asked for")
    return name[len(bucket.root) :]


def _pages(
    bucket: Bucket, prefix: str, first_size: int | None = None, operation: str = "list_objects_v2", **options: Any
) -> Iterator[Response]:
    markers: Mapping[str, str] = {}
    size = min(first_size or PAGE, PAGE)
    marker_loop = _LoopGuard()
    content_loop = _LoopGuard()
    empty_pages = 0
    while True:
        page = bucket.request(operation, Prefix=bucket.root + prefix, MaxKeys=size, **options, **markers)
        if "IsTruncated" not in page:
            raise Fault("the answer is not a listing")
        ends = [
            page[kind][-1] for kind in ("Contents", "CommonPrefixes", "Versions", "DeleteMarkers") if page.get(kind)
        ]
        if ends:
            content_loop.see(ends)
        yield page
        if not page["IsTruncated"]:
            return
        markers = {name: page[source] for name, source in _MARKERS[operation].items() if page.get(source)}
        if not markers:
            raise Fault("the listing is truncated and has no continuation token")
        marker_loop.see(markers)
        empty_pages = 0 if ends else empty_pages + 1
        if empty_pages > MAX_EMPTY_PAGES:
            raise Fault(f"the listing gave {MAX_EMPTY_PAGES} empty pages in a row")
        size = PAGE


class _LoopGuard:
    """Brent's method: finds a cycle of any length while remembering one value."""

    def __init__(self) -> None:
        self._remembered: object = None
        self._steps = count(1)

    def see(self, value: object) -> None:
        if value == self._remembered:
            raise Fault("the listing repeats a continuation token")
        if next(self._steps).bit_count() == 1:
            self._remembered = value
