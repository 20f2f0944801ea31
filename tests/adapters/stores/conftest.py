import secrets

import pytest

from pdpstore_adapters.bucket import boto3_sdk, client, minio_opener
from tests.harness.proxy import proxy_for


@pytest.fixture(scope="session")
def shared_bucket(s3_server):
    return s3_server.new_bucket()


@pytest.fixture(scope="session")
def _running_proxy(s3_server):
    with proxy_for(s3_server.endpoint) as proxy:
        yield proxy


@pytest.fixture
def proxy(_running_proxy, monkeypatch):
    monkeypatch.setattr(client, "FIRST_PAUSE", 0)
    monkeypatch.setenv("MINIO_REGION", "us-east-1")
    _running_proxy.reset()
    return _running_proxy


@pytest.fixture(params=["boto3", "minio"])
def open_proxied(request, proxy):
    """Opens `bucket/prefix` through the proxy, on a client that the store makes itself."""
    if request.param == "boto3":
        return lambda path: boto3_sdk.open_store(f"s3://{path}", endpoint_url=proxy.endpoint)
    return lambda path: minio_opener.open_store(f"minio+{proxy.endpoint}/{path}")


@pytest.fixture
def root():
    return secrets.token_hex(8)


@pytest.fixture
def proxied(open_proxied, shared_bucket, root):
    return open_proxied(f"{shared_bucket}/{root}")
