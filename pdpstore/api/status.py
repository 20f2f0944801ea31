"""A summary of a vault, from its verified records. It reads no data."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from pdpstore.operations.bucket_hazards import lifecycle_warnings
from pdpstore.records import paths
from pdpstore.util.text import time_text
from pdpstore.vault.handle import Handle


@dataclass(frozen=True, kw_only=True)
class Status:
    """What `pdpstore status` shows."""

    vault: str
    id: str
    records: str
    objects: int
    blocks: int
    bytes: int
    block_size: int
    head: str
    last_commit: str
    announced: int
    """Writes, edits and deletes that have begun and are not yet in the log."""
    key: Literal["owner", "member", "public"]
    anonymous: bool
    single_writer: bool
    warnings: list[str]
    """Lifecycle rules that cover the records."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def status_of(handle: Handle) -> Status:
    handle.layout.flush()
    view = handle.log.view()
    records = handle.record_files.store
    objects, blocks, size = view.totals()
    return Status(
        vault=handle.place,
        id=handle.vault.hex(),
        records=records.place,
        objects=objects,
        blocks=blocks,
        bytes=size,
        block_size=view.roster.block_size,
        head=str(view.state.pin),
        last_commit=time_text(view.state.head.time),
        announced=len(view.state.carried.claims) + sum(1 for _ in records.list(paths.PENDING)),
        key="owner" if handle.key.is_owner else "member" if handle.key.secret else "public",
        anonymous=view.roster.group is not None,
        single_writer=view.roster.single_writer,
        warnings=lifecycle_warnings(handle),
    )
