"""What an adoption is asked to do."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from pdpstore.cluster import dask_workers
from pdpstore.errors import UsageError
from pdpstore.util import process_pool
from pdpstore.util.storage_classes import class_names
from pdpstore.vault.connection import Place

Progress = Callable[[int, int], None]
"""Told how many bytes have been dealt with so far, and how many are to be."""


@dataclass(frozen=True, kw_only=True)
class AdoptOptions:
    """Which objects to adopt, and on which workers."""

    prefix: str = ""
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    accept_changes: bool = False
    refresh_expiry: bool = False
    dry_run: bool = False
    workers: int | None = None
    scheduler: str | None = None
    skip_classes: Sequence[str] = ()
    follow: bool = False
    """Take edits and moves."""
    follow_deletes: bool = False
    """Take deletions too. It implies `follow`."""
    retire_expired: bool = False
    max_change: float | None = None
    """Follow nothing if more than this share of the objects has changed or gone."""
    min_age: float = 0.0
    """Leave objects that were written less than this many seconds ago."""
    manifests: Sequence[Place] = ()

    @property
    def follows(self) -> bool:
        return self.follow or self.follow_deletes

    def __post_init__(self) -> None:
        object.__setattr__(self, "skip_classes", class_names(self.skip_classes))
        if isinstance(self.manifests, str | os.PathLike):
            raise UsageError("give manifests as a list of paths")
        if self.max_change is not None and not 0 <= self.max_change <= 1:
            raise UsageError("--max-change is a share, such as 0.3 or 30%")
        if self.follows and self.accept_changes:
            raise UsageError("--accept-changes also accepts corruption, and --follow never does: choose one")
        if isinstance(self.include, str) or isinstance(self.exclude, str):
            raise UsageError("include and exclude are lists of patterns, such as ['*.raw']")
        if self.workers is not None and not 1 <= self.workers <= process_pool.MAX_PROCESSES:
            raise UsageError(f"the number of workers is from 1 to {process_pool.MAX_PROCESSES}")
        if self.workers is not None and self.scheduler is not None:
            raise UsageError("a Dask cluster has its own workers: give a number of workers or a scheduler, not both")
        if self.scheduler is not None:
            dask_workers.refuse_in_the_clear(self.scheduler)


@dataclass(frozen=True)
class Mandate:
    """What `accept` asks beyond the options."""

    suspects: Mapping[bytes, str] = field(default_factory=dict)
    """Keys to read whatever their ETags say, each with the status that an audit gave it."""
    accepting: bool = False
    """Retire what is lost, and adopt nothing."""
    key: bytes = b""
    """Only this object, which is taken as it is even if untracked."""
    named: bool = False
    """The user named the object or its folder, and so gives up even what could be saved or was not yet known."""
