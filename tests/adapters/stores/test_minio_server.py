"""The contract suite on the MinIO server, through both SDKs, and that server's own habits."""

import pytest
from botocore.exceptions import ClientError

import pdpstore
from pdpstore_adapters.bucket import boto3_sdk, minio_opener
from pdpstore_adapters.contract import StoreContract

pytestmark = pytest.mark.real_server


class OnMinio(StoreContract):
    rewrites_keys = True
    hides_keys_below_objects = True


class TestMinioThroughBoto3(OnMinio):
    @pytest.fixture
    def store(self, s3_server):
        return boto3_sdk.open_store(f"s3://{s3_server.new_bucket()}/some/prefix", endpoint_url=s3_server.endpoint)


class TestMinioThroughMinio(OnMinio):
    @pytest.fixture
    def store(self, s3_server):
        return minio_opener.open_store(f"minio+{s3_server.endpoint}/{s3_server.new_bucket()}")


def test_a_key_that_listings_hide_is_no_alarm_until_it_is_lost(s3, bucket):
    vault = pdpstore.init(f"s3://{bucket}")
    vault.put("a/b", b"hidden")
    vault.put("a", b"in front")
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket, Prefix="a/")
    assert vault.audit().verdict == "intact"
    s3.delete_object(Bucket=bucket, Key="a/b")
    assert [(found.key, found.status) for found in vault.audit().findings] == [("a/b", "missing")]


@pytest.mark.parametrize("key", ["x//y", "/x"])
def test_a_key_that_the_server_refuses_is_named(s3_server, bucket, key):
    vault = pdpstore.init(f"s3://{bucket}")
    vault.put("x/y", b"kept")
    with pytest.raises(pdpstore.UsageError, match=f"refuses keys with a leading or doubled slash, such as '{key}'"):
        vault.put(key, b"content")
    with pytest.raises(ClientError, match="XMinioInvalidObjectName"):
        pdpstore.wrap(s3_server.client()).put_object(Bucket=bucket, Key=key, Body=b"content")
    assert vault.audit().verdict == "intact"
