"""Parsers for the formats of sha256sum and its kin, hashdeep and BagIt."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from pdpstore.errors import UsageError
from pdpstore.manifests.digests import HEX_DIGITS, SIZE, algorithm_named

_PLAIN = re.compile(r"[ \t]*(\\?)([0-9a-fA-F]+)(?: [ *]|[ \t])(.+)", re.DOTALL)
_TAGGED = re.compile(r"[ \t]*(\\?)([A-Za-z0-9_-]+) ?\((.+)\) ?= ?([0-9a-fA-F]+)[ \t]*", re.DOTALL)
_IN_BAG = re.compile(r"[ \t]*([0-9a-fA-F]+)[ \t]+\*?(.+)", re.DOTALL)
_ESCAPES = {"\\\\": "\\", "\\n": "\n", "\\r": "\r"}

Lines = Iterable[tuple[int, str]]


class Listed(NamedTuple):
    """One checksum of one file."""

    path: str
    algorithm: str
    value: str
    literal_path: str = ""
    """As it was written, where decoding has changed it. Some tools do not encode."""


def checksum_file(lines: Lines, source: str) -> Iterator[Listed]:
    lines = iter(lines)
    for first in lines:
        is_hashdeep = first[1].upper().startswith("%%%% HASHDEEP")
        yield from _hashdeep(lines, source) if is_hashdeep else _coreutils(chain([first], lines), source)


def _coreutils(lines: Lines, source: str) -> Iterator[Listed]:
    words = re.split(r"[^a-z0-9]+", source.lower().rpartition("/")[2])
    hints = [name for word in words if (name := algorithm_named(word.removesuffix("s").removesuffix("sum")))]
    for number, line in lines:
        where = f"line {number} of {source}"
        if tagged := _TAGGED.fullmatch(line):
            escaped, name, path, value = tagged.groups()
        elif plain := _PLAIN.fullmatch(line):
            escaped, value, path = plain.groups()
            name = next((name for name in (*hints, *HEX_DIGITS) if HEX_DIGITS[name] == len(value)), "")
        elif line.lstrip().startswith(("#", ";")):
            continue
        else:
            name = ""
        if not name:
            raise UsageError(f"{where} is not a checksum and a name", advice="give a file as sha256sum writes it")
        yield checked_entry(
            re.sub(r"\\[\\nr]", lambda found: _ESCAPES[found[0]], path) if escaped else path, name, value, where
        )


def _hashdeep(lines: Lines, source: str) -> Iterator[Listed]:
    columns: list[str] = []
    for number, line in lines:
        where = f"line {number} of {source}"
        if line.startswith("%%%% "):
            columns = line[5:].lower().split(",")[:-1] or columns
        elif not line.startswith("#"):
            *values, path = line.split(",", len(columns))
            known = [(name, value) for name, value in zip(columns, values, strict=False) if algorithm_named(name)]
            if len(values) != len(columns) or not known or not (values[0].isascii() and values[0].isdigit()):
                raise UsageError(f"{where} does not have a size, an MD5 or SHA checksum and a name, as hashdeep writes")
            yield Listed(path, SIZE, values[0].lstrip("0") or "0")
            yield from (checked_entry(path, name, value, where) for name, value in known)


def bag_manifest(lines: Lines, source: str, algorithm: str) -> Iterator[Listed]:
    for number, line in lines:
        where = f"line {number} of {source}"
        if not (found := _IN_BAG.fullmatch(line)):
            raise UsageError(f"{where} is not a checksum and a name")
        path = re.sub("%(0A|0D|25)", lambda code: chr(int(code[1], 16)), found[2], flags=re.IGNORECASE)
        yield checked_entry(path, algorithm, found[1], where, any_length=True)._replace(literal_path=found[2])


def checked_entry(path: str, name: str, value: str, where: str, any_length: bool = False) -> Listed:
    algorithm = algorithm_named(name)
    if algorithm is None:
        raise UsageError(f"{where} uses {name!r}", advice=f"give a manifest in one of {', '.join(HEX_DIGITS)}")
    if not re.fullmatch("[0-9a-fA-F]+", value) or not (any_length or len(value) == HEX_DIGITS[algorithm]):
        raise UsageError(f"{where} holds {value[:20]!r}, which is no {algorithm} checksum")
    return Listed(path, algorithm, value.lower())
