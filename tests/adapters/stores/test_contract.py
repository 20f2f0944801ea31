"""The contract suite on every back end that needs no system packages."""

import os
import secrets

import pytest

from pdpstore_adapters.bucket import boto3_sdk
from pdpstore_adapters.contract import StoreContract
from pdpstore_adapters.folder import paths
from pdpstore_adapters.folder.store import open_store
from tests.harness.client_faults import treat_keys_as_paths
from tests.harness.servers import REGION, Server


class TestFolder(StoreContract):
    @pytest.fixture
    def store(self, tmp_path):
        return open_store(tmp_path / "not" / "yet")


class TestFolderWithoutDescriptors(StoreContract):
    """The way that Windows takes."""

    @pytest.fixture
    def store(self, tmp_path, monkeypatch):
        monkeypatch.setattr(paths, "BY_DESCRIPTOR", False)
        return open_store(tmp_path / "root")


class TestMoto(StoreContract):
    atomic_create = False

    @pytest.fixture
    def store(self, moto_s3):
        moto_s3.create_bucket(Bucket="mocked")
        return boto3_sdk.open_store("s3://mocked")


class TestStoreThatRewritesKeys(StoreContract):
    atomic_create = False
    rewrites_keys = True

    @pytest.fixture
    def store(self, moto_s3):
        moto_s3.create_bucket(Bucket="mocked")
        return boto3_sdk.open_store("s3://mocked/some/prefix", client=treat_keys_as_paths(moto_s3))


if "PDPSTORE_TEST_ENDPOINT" in os.environ:

    class TestGivenEndpoint(StoreContract):
        """Any server, in a bucket that exists. Each test works under a prefix of its own, and empties it."""

        rewrites_keys = "PDPSTORE_TEST_REWRITES_KEYS" in os.environ

        @pytest.fixture(params=["boto3", "minio"])
        def store(self, request):
            given = [os.environ[f"PDPSTORE_TEST_{name}"] for name in ("ENDPOINT", "ACCESS_KEY", "SECRET_KEY")]
            server = Server(*given, region=os.environ.get("PDPSTORE_TEST_REGION", REGION))
            place = f"s3://{os.environ['PDPSTORE_TEST_BUCKET']}/contract-{secrets.token_hex(8)}/root"
            store = boto3_sdk.open_store(place, client=server.client() if request.param == "boto3" else server.minio())
            yield store
            for info in [*store.list(), *store.list(".pdpstore/")]:
                store.delete(info.key)
