"""The contract suite on Ceph RGW, through both SDKs. Run it with `tox -e ceph`."""

import pytest

from pdpstore_adapters.bucket import boto3_sdk, minio_opener
from pdpstore_adapters.contract import StoreContract
from tests.harness.servers import ceph


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ceph(tmp_path_factory.mktemp("ceph")) as server:
        yield server


class TestCephThroughBoto3(StoreContract):
    @pytest.fixture
    def store(self, server):
        return boto3_sdk.open_store(f"s3://{server.new_bucket()}/some/prefix", endpoint_url=server.endpoint)


class TestCephThroughMinio(StoreContract):
    @pytest.fixture
    def store(self, server):
        return minio_opener.open_store(f"minio+{server.endpoint}/{server.new_bucket()}")
