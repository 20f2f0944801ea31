"""Parsers for the formats of sha256sum and its kin, hashdeep, BagIt and OCFL."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import msgspec

from pdpstore.errors import LimitError, UsageError
from pdpstore.manifests.digests import HEX_DIGITS, SIZE, algorithm_named
from pdpstore.manifests.lines import Read
from pdpstore.util.text import decode_text

MAX_INVENTORY_BYTES = 512 << 20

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
        yield _listed(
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
            yield from (_listed(path, name, value, where) for name, value in known)


def bag_manifest(lines: Lines, source: str, algorithm: str) -> Iterator[Listed]:
    for number, line in lines:
        where = f"line {number} of {source}"
        if not (found := _IN_BAG.fullmatch(line)):
            raise UsageError(f"{where} is not a checksum and a name")
        path = re.sub("%(0A|0D|25)", lambda code: chr(int(code[1], 16)), found[2], flags=re.IGNORECASE)
        yield _listed(path, algorithm, found[1], where, any_length=True)._replace(literal_path=found[2])


class _Inventory(msgspec.Struct, rename="camel"):
    digest_algorithm: str
    manifest: dict[str, list[str]]
    fixity: dict[str, dict[str, list[str]]] = {}


def ocfl_inventory(read: Read, source: str) -> Iterator[Listed]:
    data = read(MAX_INVENTORY_BYTES + 1)
    if len(data) > MAX_INVENTORY_BYTES:
        raise LimitError(f"{source} is larger than the {MAX_INVENTORY_BYTES:,} bytes allowed for an inventory")
    try:
        inventory = msgspec.json.decode(decode_text(data, source), type=_Inventory)
    except (msgspec.DecodeError, RecursionError) as error:
        raise UsageError(f"{source} is not an OCFL inventory: {error}") from None
    fixity = [(name, block) for name, block in inventory.fixity.items() if algorithm_named(name)]
    for name, block in [(inventory.digest_algorithm, inventory.manifest), *fixity]:
        yield from (_listed(path, name, value, source) for value, paths in block.items() for path in paths)


def _listed(path: str, name: str, value: str, where: str, any_length: bool = False) -> Listed:
    algorithm = algorithm_named(name)
    if algorithm is None:
        raise UsageError(f"{where} uses {name!r}", advice=f"give a manifest in one of {', '.join(HEX_DIGITS)}")
    if not re.fullmatch("[0-9a-fA-F]+", value) or not (any_length or len(value) == HEX_DIGITS[algorithm]):
        raise UsageError(f"{where} holds {value[:20]!r}, which is no {algorithm} checksum")
    return Listed(path, algorithm, value.lower())
