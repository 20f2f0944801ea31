"""Creating, opening and joining vaults, and wrapping a client."""

import os
import warnings
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import TypeVar

from pdpstore.api.base import HomePath
from pdpstore.api.vault import Vault
from pdpstore.audit import saved_findings
from pdpstore.errors import StoreWarning, UsageError
from pdpstore.home.home import Home
from pdpstore.operations import bucket_hazards, create_vault, open_vault
from pdpstore.teams import invitations
from pdpstore.util.bandwidth import Bandwidth
from pdpstore.vault.backlog import flush_all
from pdpstore.vault.connection import CommitMode, Connection, Place

Client = TypeVar("Client")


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
    home: HomePath = None,
) -> Vault:
    """Create a vault, or open the one that this home has already created there.

    `forget=True` first does what `pdpstore.forget` does, as for a mocked bucket that comes back empty.
    """
    keeper = Home(home)
    connection = Connection(client, endpoint_url, profile, home=keeper.path)
    if forget:
        store = connection.open(place)
        saved_findings.forget(keeper, store.address, store.place)
    plan = create_vault.Plan(block_size, records, anonymous, sites, spread)
    return _created(place, keeper, connection, plan)[0]


def create(
    place: Place, plan: create_vault.Plan, *, endpoint_url: str | None = None, profile: str | None = None
) -> tuple[Vault, bool]:
    """As `init`, but also return whether the vault is new."""
    return _created(place, Home(), Connection(None, endpoint_url, profile), plan)


def _created(place: Place, home: Home, connection: Connection, plan: create_vault.Plan) -> tuple[Vault, bool]:
    handle, is_new = create_vault.create(place, home, connection, plan)
    for warning in bucket_hazards.lifecycle_warnings(handle):
        warnings.warn(warning, StoreWarning, stacklevel=3)
    return Vault(handle), is_new


def open(
    place: Place,
    *,
    strict: bool = False,
    commit: CommitMode = "wait",
    bwlimit: float | None = None,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: HomePath = None,
) -> Vault:
    """Open a vault whose key this home has. With `strict`, reading an untracked object raises.

    With `commit="background"`, a put returns before it is in the log: see `flush`. `bwlimit` is in bytes a second.
    """
    connection = Connection(client, endpoint_url, profile, commit, bandwidth=Bandwidth.of(bwlimit))
    return Vault(open_vault.open_root(place, Home(home), connection), strict)


def locate(
    place: Place,
    *,
    strict: bool = False,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: HomePath = None,
) -> tuple[Vault, str]:
    """Open the vault that holds `VAULT/key`, and return it with the key."""
    handle, key = open_vault.locate(place, Home(home), Connection(client, endpoint_url, profile))
    return Vault(handle, strict), key


def join(
    invitation: str,
    *,
    place: Place | None = None,
    client: object | None = None,
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: HomePath = None,
) -> Vault:
    """Become a member, with the invitation from `Vault.add_member`. `place` overrides the place that it names."""
    return _join(invitation, "the invitation", place, Connection(client, endpoint_url, profile), Home(home))[0]


def join_as(
    invitation: str, source: str, *, place: Place | None, endpoint_url: str | None, profile: str | None
) -> tuple[Vault, str]:
    """As `join`, but also return the member's name. Errors call the invitation `source`."""
    return _join(invitation, source, place, Connection(None, endpoint_url, profile), Home())


def _join(invitation: str, source: str, place: Place | None, connection: Connection, home: Home) -> tuple[Vault, str]:
    key, name = invitations.join(home, invitation, source, connection, place)
    store = connection.open(place or os.fsdecode(key.place))
    return Vault(open_vault.with_key(store, key, home, connection)), name


def wrap(client: Client, *, strict: bool = False, commit: CommitMode = "wait", home: HomePath = None) -> Client:
    """Make a supported client tag what it writes and verify what it reads. It is changed in place, and returned."""
    # A third party's wrapper need not know of `commit` until somebody asks for it.
    options = {} if Connection(commit=commit).commit == "wait" else {"commit": commit}
    wrappers = entry_points(group="pdpstore.wrappers")
    for kind in type(client).__mro__:
        package = kind.__module__.partition(".")[0]
        if package in wrappers.names:
            wrapped: Client = wrappers[package].load()(client, strict=strict, home=Home(home), **options)
            return wrapped
    raise UsageError(
        f"cannot wrap a {type(client).__name__}",
        advice="give a client or session of boto3, aiobotocore or aioboto3, a Minio or an S3FileSystem",
    )


def flush() -> None:
    """Return once this process's background writes are in the log. Raises if a log cannot be written."""
    flush_all()
