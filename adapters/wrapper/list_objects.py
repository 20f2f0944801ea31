"""Listings without the records, in pages as full and as many as if there were none."""

from collections.abc import Callable
from functools import cached_property
from typing import Any
from urllib.parse import unquote_plus

from pdpstore.dropin import MARKER, VaultFinder
from pdpstore.errors import Unavailable
from pdpstore.store import RECORDS

from .call import Answer, Call, records_folder

AFTER_ALL = "\U0010ffff"
"""Appended to a folder, gives a marker past all its keys."""

_PAGE = 1000
_KINDS = ("Contents", "Versions", "DeleteMarkers", "CommonPrefixes")
_ENDING = ("IsTruncated", "NextContinuationToken", "NextMarker", "NextKeyMarker", "NextVersionIdMarker")
_MAX_FRUITLESS_PAGES = 10_000

Position = dict[str, Any]


class Listing:
    """One page of an application's listing, with the vault's records left out."""

    def __init__(self, call: Call, directory: VaultFinder) -> None:
        self._call = call
        self._directory = directory
        # Where the caller asks for encoded names, the SDK leaves them so.
        self._decoded: Callable[[str], str] = unquote_plus if call.parameters.get("EncodingType") else str

    @cached_property
    def _folders(self) -> list[str]:
        """Where this listing is known to pass records."""
        folders = (prefix + RECORDS for prefix in self._directory.vaults_in(self._call.bucket))
        return [folder for folder in folders if folder.startswith(self._call.parameters.get("Prefix", ""))]

    def page(self) -> Answer:
        answer = self._call.send()
        asked = self._call.parameters.get("MaxKeys", _PAGE)
        wanted = min(asked, max(min(answer.get("MaxKeys") or _PAGE, _PAGE), _count(answer)))
        position = self._fill(answer, wanted, {}) if asked > 0 else None
        if position and self._records_may_follow(answer) and not self._shows_anything(position):
            _end_as(answer, {"IsTruncated": False})
        return answer

    def _fill(self, answer: Answer, wanted: int, scope: Position) -> Position | None:
        """Drop the records, and make up for them from later pages. Gives where the listing goes on, if it does."""
        page = dict(answer)
        skipped = set[str]()
        shown = dict[str, list[Any]]()
        position: Position | None = None
        for _ in range(_MAX_FRUITLESS_PAGES):
            self._require_prefix(page, scope.get("Prefix") or self._call.parameters.get("Prefix", ""))
            before = _count(shown)
            for kind in _KINDS:
                shown.setdefault(kind, []).extend(e for e in page.get(kind, []) if self._is_shown(e))
            earlier, position = position, self._after(page, skipped)
            nothing_hidden = _count(shown) - before == _count(page) > 0
            if position is None or position == earlier or _count(shown) >= wanted:
                break
            if nothing_hidden and not self._cuts_records_short(page, self._last(page)):
                break
            page = self._call.send(**scope | position | {"MaxKeys": wanted - _count(shown)})
        for kind in _KINDS:
            if answer.pop(kind, None) == [] or shown[kind]:
                answer[kind] = shown[kind]
        if "KeyCount" in answer:
            answer["KeyCount"] = _count(shown)
        _end_as(answer, page)
        return position

    def _require_prefix(self, page: Answer, prefix: str) -> None:
        for entry in (entry for kind in _KINDS for entry in page.get(kind, ())):
            if not self._name(entry).startswith(prefix):
                require_under(prefix, entry.get("Key") or entry.get("Prefix", ""))  # some stores encode nothing

    def _is_shown(self, entry: Answer) -> bool:
        name = self._name(entry)
        if records_folder(name):
            return False
        if "Key" in entry or not any(folder.startswith(name) for folder in self._folders):
            return True
        start = dict.fromkeys(("ContinuationToken", "StartAfter", "Marker", "KeyMarker", "VersionIdMarker"))
        if name.rpartition("/")[2] == ".":  # MinIO refuses such a prefix
            return self._shows_dotted(start, name)
        return self._shows_anything(start | {"Prefix": name, "Delimiter": None})

    def _shows_dotted(self, start: Position, name: str) -> bool:
        after = {"ListObjectsV2": "StartAfter", "ListObjects": "Marker"}.get(self._call.operation, "KeyMarker")
        scope = start | {"Prefix": name[:-1], "Delimiter": None}
        answer = self._call.send(**scope | {"MaxKeys": 1, after: name[:-1] + "-" + AFTER_ALL})
        self._fill(answer, 1, scope)
        return self._last(answer).startswith(name)

    def _shows_anything(self, scope: Position) -> bool:
        answer = self._call.send(**scope | {"MaxKeys": 1})
        self._fill(answer, 1, scope)
        return bool(_count(answer) or answer.get("IsTruncated"))

    def _records_may_follow(self, answer: Answer) -> bool:
        # Some stores sort a slash before every other character.
        last = self._last(answer)
        return any(last < folder or last.split("/") < folder.split("/") for folder in self._folders)

    def _name(self, entry: Answer) -> str:
        return self._decoded(entry["Key"] if "Key" in entry else entry["Prefix"])

    def _last(self, page: Answer) -> str:
        return max((self._name(page[kind][-1]) for kind in _KINDS if page.get(kind)), default="")

    def _cuts_records_short(self, page: Answer, name: str) -> bool:
        """Whether `name` is a prefix that ends inside the records' folder name. MinIO cannot go on after one."""
        is_prefix = any(self._name(entry) == name for entry in page.get("CommonPrefixes", []))
        return is_prefix and not name.endswith("/") and any(folder.startswith(name) for folder in self._folders)

    def _after(self, page: Answer, skipped: set[str]) -> Position | None:
        """The parameters for the next page. A folder of records is leapt over, once, in case the store cannot."""
        if not page.get("IsTruncated"):
            return None
        last = self._last(page)
        folder = records_folder(last)
        leap = folder + AFTER_ALL if folder and folder != last and folder not in skipped else None
        skipped.add(folder)
        if self._cuts_records_short(page, last) and last not in skipped and "Version" not in self._call.operation:
            leap = last + AFTER_ALL
            skipped.add(last)
        if self._call.operation == "ListObjectsV2":
            return {"StartAfter": leap, "ContinuationToken": None if leap else page["NextContinuationToken"]}
        if self._call.operation == "ListObjects":
            return {"Marker": leap or self._decoded(page.get("NextMarker", "")) or last}
        # moto drops the version after a marker that is no key, so this leap is to the last of the records.
        last_record = folder.removesuffix(RECORDS) + MARKER
        leap = last_record if leap and last < last_record else None
        return {
            "KeyMarker": leap or self._decoded(page.get("NextKeyMarker", "")),
            "VersionIdMarker": None if leap else page.get("NextVersionIdMarker") or None,
        }


def require_under(prefix: str, name: str) -> None:
    """A recursive copy or delete would act on any key that is listed, and a copy would give it a sibling's name."""
    if not name.startswith(prefix):
        raise Unavailable(f"the store listed {name!r}, which is not under the prefix {prefix!r}", advice="try again")


def _count(page: Answer) -> int:
    return sum(len(page.get(kind, ())) for kind in _KINDS)


def _end_as(answer: Answer, page: Answer) -> None:
    for name in _ENDING:
        answer.pop(name, None)
        if name in page:
            answer[name] = page[name]
