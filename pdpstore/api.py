"""The library's front door: `init`, `open`, `wrap` and the vault's methods."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import IO, TYPE_CHECKING, Any, TypeVar

from pdpstore.adopt.adopt import AdoptOptions, Progress
from pdpstore.adopt.result import Adopted
from pdpstore.audit.findings import Finding
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.report import Report
from pdpstore.edit.edit import edit
from pdpstore.errors import StoreWarning, UsageError
from pdpstore.gc import collect
from pdpstore.history import events
from pdpstore.history.verify_log import Replayed, replay
from pdpstore.home.home import Home
from pdpstore.home.keys import PublicIdentity
from pdpstore.operations import confirm_edit, create_vault, open_vault
from pdpstore.operations.run_audits import audit_vault
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.repair import accept as accepting
from pdpstore.sites.leader import via_leader
from pdpstore.teams import invitations
from pdpstore.teams import members as membership
from pdpstore.teams import revoke as revoking
from pdpstore.teams import trace as tracing
from pdpstore.teams.retag_delegation import Nodes
from pdpstore.util.ranges import prefix_end
from pdpstore.vault import delete as deleting
from pdpstore.vault import read, recover, write
from pdpstore.vault.commit_write import SHORTEST_GRACE
from pdpstore.vault.connection import Connection, Place
from pdpstore.vault.handle import Handle
from pdpstore.vault.match_object import retry_if_raced
from pdpstore.vault.write import Source

if TYPE_CHECKING:
    from pdpstore.repair.repair import Repaired

__all__ = ["Finding", "Report", "Vault", "identity", "init", "join", "open", "wrap"]

Client = TypeVar("Client")


@dataclass(frozen=True)
class TrackedObject:
    key: str
    size: int
    committed: int
    """When its last write was committed, in seconds since 1970."""


class Vault:
    """A bucket, prefix or folder under protection. Safe under threads."""

    def __init__(self, handle: Handle, strict: bool = False) -> None:
        self._handle = handle
        self._strict = strict

    def __repr__(self) -> str:
        return f"Vault({self.place!r})"

    @property
    def place(self) -> str:
        return self._handle.place

    def put(self, key: str, data: Source) -> None:
        """Store bytes, or a binary file from its present position. The write is in the log once this returns."""
        write.put(self._handle, key, data)

    def get(self, key: str, start: int = 0, end: int | None = None) -> bytes:
        """An object's verified bytes, or those from `start` up to `end`."""

        def whole() -> bytes:
            with read.download(self._handle, key, start, end, strict=self._strict) as download:
                return b"".join(download)

        return retry_if_raced(whole)

    def download(self, key: str, file: IO[bytes]) -> None:
        """Write an object to a file, each block only once it is verified."""
        with read.download(self._handle, key, strict=self._strict) as download:
            file.writelines(download)

    def delete(self, key: str) -> None:
        """Remove an object. As in S3, one that is not there is no error."""
        deleting.delete(self._handle, [key])

    def list(self, prefix: str = "") -> Iterator[TrackedObject]:
        """The tracked objects under a prefix, in key order, as the signed records have them."""
        start = key_bytes(prefix)
        for key, tracked in self._handle.log.view().items(start, prefix_end(start)):
            yield TrackedObject(key_text(key), tracked.entry.size, tracked.time)

    def insert(self, key: str, at: int, data: Source, *, confirm: bool = False) -> None:
        """Put bytes in at a byte offset. With `confirm`, audit the blocks just written, and raise if not intact."""
        self._edit(key, at, 0, data, confirm)

    def replace(self, key: str, at: int, data: Source, *, confirm: bool = False) -> None:
        """Overwrite as many bytes as `data` has."""
        self._edit(key, at, None, data, confirm)

    def remove(self, key: str, at: int, length: int, *, confirm: bool = False) -> None:
        self._edit(key, at, length, b"", confirm)

    def append(self, key: str, data: Source, *, confirm: bool = False) -> None:
        self._edit(key, None, 0, data, confirm)

    def _edit(self, key: str, at: int | None, removed: int | None, data: Source, confirm: bool) -> None:
        edited = edit(self._handle, key, at, removed, data)
        if confirm:
            confirm_edit.confirm(self._handle, key, edited.tagged)

    def adopt(self, *, progress: Progress | None = None, **options: Any) -> Adopted:
        """Tag what is already there. The options are those of `pdpstore adopt`, such as `exclude=["*.tmp"]`."""
        return accepting.adopt(self._handle, AdoptOptions(**options), progress)

    def accept(self, key: str = "", *, dry_run: bool = False) -> Adopted:
        """Take a known loss, change or restore as the new truth; with no key, all of them."""
        accepted = accepting.accept(self._handle, key, dry_run)
        self._handle = self._handle.fresh()  # the head in memory may be one that was given up
        for warning in accepted.warnings:
            warnings.warn(warning, StoreWarning, stacklevel=2)
        return accepted

    def log(self, key: str = "", **filters: Any) -> Iterator[events.Event]:
        """Who changed what, newest first. The filters are `writer`, `actions`, `since` and `until`."""
        return events.events(self._handle, events.Filter(key=key, **filters))

    def verify_log(self) -> Replayed:
        """Replay the log from its start, and raise unless every signature and catalogue root is right."""
        return replay(self._handle)

    def gc(self, grace: float = SHORTEST_GRACE, *, dry_run: bool = False, now: bool = False) -> collect.Collected:
        """Condemn the records that nothing needs, and delete those condemned `grace` seconds ago."""
        return collect.gc(self._handle, grace, dry_run=dry_run, now=now)

    def sync(self) -> recover.Synced:
        """Commit the writes that reached the store but not the log."""
        return recover.sync(self._handle)

    def add_member(self, identity: str, name: str, *, guest: bool = False) -> str:
        """As the owner, let an identity write. Gives the invitation, for `pdpstore.join` in that identity's home."""
        membership.add(self._handle, [membership.Newcomer(name, PublicIdentity.parse(identity), guest)])
        return invitations.invite(self._handle, name)[0]

    def members(self) -> Sequence[membership.MemberInfo]:
        return membership.members(self._handle)

    def revoke(
        self, name: str, *, reread: bool = False, nodes: Mapping[str, str] | None = None, threshold: int | None = None
    ) -> revoking.Revoked:
        """Shut a member out and move its tags, or leave that to `threshold` of the `nodes` (identities by URL)."""
        return revoking.revoke(self._handle, name, reread, Nodes.of(nodes, threshold))

    def rotate_key(
        self, *, reread: bool = False, nodes: Mapping[str, str] | None = None, threshold: int | None = None
    ) -> revoking.Revoked:
        """Replace the owner's tag key, in the same way."""
        return revoking.rotate(self._handle, reread, Nodes.of(nodes, threshold))

    def resume_revocation(self) -> revoking.Revoked:
        """Finish one that was cut short or delegated."""
        return revoking.resume(self._handle)

    def trace(self, key: str, *, proof: str | None = None) -> tracing.Trace:
        """Who wrote which bytes. Given an earlier trace's `.proof`, check that instead, which needs no secret."""
        if proof is None:
            return tracing.trace(self._handle, key)
        return tracing.check(self._handle, key, proof, "the proof")

    def add_site(self, place: Place, *, replacing: Place | None = None) -> Report:
        """Copy the vault onto a new site, verifying each block, and give the audit of the result."""
        from pdpstore.repair import site_moves

        return site_moves.add_site(self._handle, os.fspath(place), os.fspath(replacing) if replacing else None).report

    def remove_site(self, place: Place, *, force: bool = False) -> None:
        """Drop a mirror, once every block of the others has been checked, and mended from it if need be."""
        from pdpstore.repair import site_moves

        site_moves.remove_site(self._handle, os.fspath(place), force)

    def lead_from(self, place: Place) -> None:
        """Make another site order the log."""
        from pdpstore.sites import admin

        self._handle = admin.lead(via_leader(self._handle.fresh()), os.fspath(place))

    def repair(
        self, key: str = "", *, source: Place | None = None, dry_run: bool = False, full: bool = False
    ) -> "Repaired":
        """Mend damage from a mirror, parity, an older version or the copies at `source`, and audit the result."""
        from pdpstore.repair.repair import repair

        done = repair(self._handle, key=key, source=source, dry_run=dry_run, full=full)
        self._handle = via_leader(self._handle.fresh())
        return done

    def audit(self, **options: Any) -> Report:
        """Check a fresh random sample. The options are those of `pdpstore audit`, such as `confidence=0.999`."""
        return audit_vault(self._handle, AuditOptions(**options))

    def verify(self, **options: Any) -> Report:
        """Audit, and raise unless the vault is intact."""
        report = self.audit(**options)
        report.raise_unless_intact()
        return report


def init(
    place: Place,
    *,
    block_size: int | None = None,
    records: Place | None = None,
    anonymous: bool = False,
    sites: Sequence[Place] = (),
    spread: str | None = None,
    forget: bool = False,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: str | os.PathLike[str] | None = None,
) -> Vault:
    """Make a vault, or open the one that this home has already made there.

    `forget=True` first drops what this home knew of the place, as for a mocked bucket that comes back empty.
    """
    connection = Connection(client, endpoint_url, profile)
    keeper = Home(home)
    if forget:
        keeper.forget(connection.open(place).address)
    plan = create_vault.Plan(block_size, records, anonymous, sites, spread)
    return Vault(create_vault.create(place, keeper, connection, plan)[0])


def open(
    place: Place,
    *,
    strict: bool = False,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: str | os.PathLike[str] | None = None,
) -> Vault:
    """Open a vault whose key this home has. With `strict`, reading an untracked object raises."""
    return Vault(open_vault.open_root(place, Home(home), Connection(client, endpoint_url, profile)), strict)


def identity(*, home: str | os.PathLike[str] | None = None) -> str:
    """This home's public identity, made if need be."""
    return str(Home(home).identity().identity())


def join(
    invitation: str,
    *,
    place: Place | None = None,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: str | os.PathLike[str] | None = None,
) -> Vault:
    """Take up what `Vault.add_member` gave. `place` is where the vault is from here, if that differs."""
    connection = Connection(client, endpoint_url, profile)
    return Vault(invitations.join(Home(home), invitation, "the invitation", connection, place)[0])


def wrap(client: Client, *, strict: bool = False, home: str | os.PathLike[str] | None = None) -> Client:
    """Make a boto3 client, resource or Session, or a `minio.Minio`, tag what it writes and verify what it reads."""
    wrappers = entry_points(group="pdpstore.wrappers")
    for kind in type(client).__mro__:
        package = kind.__module__.partition(".")[0]
        if package in wrappers.names:
            wrapped: Client = wrappers[package].load()(client, strict=strict, home=Home(home))
            return wrapped
    raise UsageError(f"cannot wrap a {type(client).__name__}: give a boto3 client, resource or Session, or a Minio")
