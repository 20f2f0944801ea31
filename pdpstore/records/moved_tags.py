"""A segment's tags after they have moved to an heir key. A proof is their check, so nothing signs them."""

from collections.abc import Sequence

from pdpstore.errors import RecordsDamaged
from pdpstore.records.codec import MAGIC
from pdpstore.records.tag_tables import TAG


def file_size(blocks: int) -> int:
    return len(MAGIC) + blocks * TAG


def to_file(tags: Sequence[bytes]) -> bytes:
    return MAGIC + b"".join(tags)


def from_file(file: bytes, blocks: int) -> list[bytes]:
    if len(file) != file_size(blocks) or not file.startswith(MAGIC):
        raise RecordsDamaged("a file of moved tags is malformed")
    return [file[at : at + TAG] for at in range(len(MAGIC), len(file), TAG)]
