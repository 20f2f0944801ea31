"""Fixtures for users' own tests. pytest loads this in every run, so nothing heavy is imported until one is used."""

import shutil
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from pdpstore import Vault

    from .lying_host import LyingHost, Snapshot

BUCKET = "pdpstore-test"
BLOCK_SIZE = 4096
REGION = "us-east-1"


@pytest.fixture
def pdpstore_home(tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch) -> Path:
    """A throw-away home for keys and pins, which PDPSTORE_HOME names during the test."""
    home = tmp_path_factory.mktemp("pdpstore-home")
    monkeypatch.setenv("PDPSTORE_HOME", str(home))
    for name in ("PDPSTORE_KEY", "PDPSTORE_KEY_FILE", "PDPSTORE_PASSPHRASE"):
        monkeypatch.delenv(name, raising=False)
    return home


@pytest.fixture(scope="session")
def _pdpstore_new_client() -> Callable[[], Any]:
    """Makes plain clients in one session, since loading S3's description is most of the cost of a client."""
    try:
        import moto  # noqa: F401  (it hooks only into sessions that are made after it is imported)
    except ImportError:
        pytest.fail('pdpstore\'s fixtures need moto: run pip install "moto[s3]"', pytrace=False)
    import boto3
    from botocore.config import Config

    session = boto3.Session("testing", "testing", region_name=REGION)
    return lambda: session.client("s3", config=Config(ignore_configured_endpoint_urls=True))


@pytest.fixture(scope="session")
def _pdpstore_plain(_pdpstore_new_client: Callable[[], Any]) -> Any:
    return _pdpstore_new_client()


@pytest.fixture(scope="session")
def _pdpstore_first_vault() -> "dict[Path, Snapshot]":
    """Its records, by a copy of its home. Later tests start from these, which takes a third of the requests."""
    return {}


@pytest.fixture
def pdpstore_vault(
    _pdpstore_new_client: Callable[[], Any],
    _pdpstore_plain: Any,
    _pdpstore_first_vault: "dict[Path, Snapshot]",
    pdpstore_home: Path,
    tmp_path_factory: pytest.TempPathFactory,
    monkeypatch: pytest.MonkeyPatch,
) -> "Iterator[Vault]":
    """An empty vault in a mocked bucket, under a throw-away key."""
    from moto import mock_aws

    import pdpstore

    from .lying_host import LyingHost
    from .wrapper import mocks

    monkeypatch.setattr(mocks, "active", cache(lambda: pdpstore.wrap(_pdpstore_new_client(), home=pdpstore_home)))
    # moto answers only for AWS's own host names, so an endpoint from the environment would be a real server.
    monkeypatch.setenv("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with mock_aws():
        _pdpstore_plain.create_bucket(Bucket=BUCKET)
        if not _pdpstore_first_vault:
            home = tmp_path_factory.mktemp("pdpstore-first-home")
            pdpstore.init(f"s3://{BUCKET}", block_size=BLOCK_SIZE, client=_pdpstore_plain, home=home)
            _pdpstore_first_vault[home] = LyingHost(_pdpstore_plain, BUCKET).snapshot()
        ((home, records),) = _pdpstore_first_vault.items()
        shutil.copytree(home, pdpstore_home, dirs_exist_ok=True)
        for key, saved in records.items():
            _pdpstore_plain.put_object(Bucket=BUCKET, Key=key, Body=saved.content)
        yield pdpstore.open(f"s3://{BUCKET}", client=_pdpstore_plain, home=pdpstore_home)


@pytest.fixture
def pdpstore_bucket(pdpstore_vault: "Vault") -> str:
    """The name of the mocked bucket that holds `pdpstore_vault`."""
    return BUCKET


@pytest.fixture
def pdpstore_s3(_pdpstore_new_client: Callable[[], Any], pdpstore_bucket: str, pdpstore_home: Path) -> Any:
    """A wrapped boto3 client on the mock."""
    import pdpstore

    return pdpstore.wrap(_pdpstore_new_client(), home=pdpstore_home)


@pytest.fixture
def pdpstore_host(_pdpstore_plain: Any, pdpstore_bucket: str) -> "LyingHost":
    """Corrupts, drops and rolls back the bucket's objects behind pdpstore's back."""
    from .lying_host import LyingHost

    return LyingHost(_pdpstore_plain, pdpstore_bucket)
