"""Opening bucket stores, and what they take from a response."""

import multiprocessing
import sys

import pytest
from botocore.exceptions import ClientError
from minio import Minio
from minio.error import S3Error

from pdpstore.errors import Denied, NotFound, Unavailable, UsageError
from pdpstore_adapters.bucket import boto3_sdk, minio_opener
from pdpstore_adapters.bucket import client as requests
from pdpstore_adapters.bucket import upload as uploading
from pdpstore_adapters.bucket.urls import site_of
from pdpstore_adapters.contract import content_of
from tests.harness.servers import Server

MD5 = "0123456789abcdef" * 2


@pytest.mark.parametrize(
    "spellings",
    [
        ["http://localhost:9000", "http://127.0.0.1:9000/", "http://[::1]:9000"],
        ["https://Store.example", "https://store.example:443"],
        ["https://s3.amazonaws.com", "https://s3.eu-west-1.amazonaws.com", "https://s3-fips.us-east-2.amazonaws.com"],
        ["https://s3.cn-north-1.amazonaws.com.cn", "https://s3.dualstack.cn-northwest-1.amazonaws.com.cn"],
    ],
)
def test_spellings_of_an_endpoint_are_one_site(spellings):
    assert len(set(map(site_of, spellings))) == 1


def test_other_endpoints_are_other_sites():
    hosts = ["s3.amazonaws.com", "s3.us-gov-west-1.amazonaws.com", "s3.cn-north-1.amazonaws.com.cn", "aws"]
    hosts += ["s3.amazonaws.com.example", "s3-lb.us-east-1.elb.amazonaws.com", "localhost:1", "localhost:2"]
    assert len({site_of(f"https://{host}") for host in hosts}) == len(hosts)


def test_the_address_is_the_same_through_both_sdks(s3, s3_server):
    host = s3_server.endpoint.replace("127.0.0.1", "localhost")
    stores = [
        boto3_sdk.open_store("s3://bucket/a/b/"),
        boto3_sdk.open_store("s3://bucket/a/b", client=s3_server.minio()),
        minio_opener.open_store(f"minio+{host}/bucket/a/b/"),
    ]
    assert {store.address for store in stores} == {boto3_sdk.open_store("s3://bucket").address + "/a/b"}
    assert [store.place for store in stores] == ["s3://bucket/a/b"] * 2 + [f"minio+{host}/bucket/a/b"]


@pytest.mark.parametrize(
    ("adapter", "place", "options"),
    [
        (boto3_sdk, "s3://", {}),
        (boto3_sdk, "s3:///prefix", {}),
        (boto3_sdk, "s3://user:hunter2@bucket", {}),
        (boto3_sdk, "s3://bucket/" + "p" * 1024, {}),
        (boto3_sdk, "s3://bucket", {"endpoint_url": "localhost:1"}),
        (boto3_sdk, "s3://bucket", {"endpoint_url": "http://localhost:port"}),
        (boto3_sdk, "s3://bucket", {"profile": "never-set-up"}),
        (boto3_sdk, "s3://bucket", {"client": "a client"}),
        (minio_opener, "minio://localhost:1", {}),
        (minio_opener, "minio://localhost:port/bucket", {}),
        (minio_opener, "minio://user:hunter2@localhost:1/bucket", {}),
        (minio_opener, "minio://localhost:1/bucket/../other", {}),
        (minio_opener, "minio://localhost:1/bucket", {"client": "a client"}),
        (minio_opener, "s3://bucket", {}),
    ],
)
def test_a_wrong_place_or_option_is_a_usage_error_that_shows_no_password(adapter, place, options):
    with pytest.raises(UsageError) as caught:
        adapter.open_store(place, **options)
    assert "hunter2" not in str(caught.value)


def test_missing_credentials_are_named(monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "MINIO_SECRET_KEY"):
        monkeypatch.delenv(name)
    with pytest.raises(UsageError, match="AWS_ACCESS_KEY_ID"):
        boto3_sdk.open_store("s3://bucket").stat("a")
    with pytest.raises(UsageError, match="MINIO_SECRET_KEY"):
        minio_opener.open_store("minio://localhost:1/bucket")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "minio", None)
    with pytest.raises(UsageError, match="pip install minio"):
        minio_opener.open_store("minio://localhost:1/bucket")


def test_a_dead_endpoint_is_unreachable(dead_endpoint, monkeypatch):
    monkeypatch.setattr(requests, "FIRST_PAUSE", 0)
    for store in (boto3_sdk.open_store("s3://bucket"), minio_opener.open_store(f"minio+{dead_endpoint}/bucket")):
        with pytest.raises(Unavailable):
            store.stat("a")


@pytest.mark.real_server
def test_new_credentials_take_effect(bucket, s3_server, monkeypatch):
    boto3_sdk.open_store(f"s3://{bucket}").write("a", b"")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    monkeypatch.setenv("MINIO_SECRET_KEY", "wrong")
    for store in (
        boto3_sdk.open_store(f"s3://{bucket}"),
        minio_opener.open_store(f"minio+{s3_server.endpoint}/{bucket}"),
    ):
        with pytest.raises(Denied):
            store.read("a")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork")
def test_a_forked_child_makes_its_own_client(proxied):
    proxied.write("a", b"parent")
    parents_client = proxied.client

    def in_child():
        assert proxied.client is not parents_client
        proxied.write("a", content_of(proxied, "a") + b" and child")

    child = multiprocessing.get_context("fork").Process(target=in_child)
    child.start()
    child.join()
    assert content_of(proxied, "a") == b"parent and child"


@pytest.mark.parametrize("in_memory", [uploading.MAX_PART_IN_MEMORY, 0], ids=["from memory", "from disk"])
def test_the_stores_own_calls_are_unwrapped_in_every_thread(s3, bucket, monkeypatch, in_memory):
    monkeypatch.setattr(uploading, "MAX_PART_IN_MEMORY", in_memory)
    seen = []
    s3.meta.events.register("before-call.s3", lambda model, **_: seen.append((model.name, boto3_sdk.is_unwrapped())))
    upload = boto3_sdk.open_store(f"s3://{bucket}", client=s3).upload("a")
    upload.write(bytes(uploading.FIRST_PART))
    upload.complete()
    s3.head_object(Bucket=bucket, Key="a")
    own = [(name, True) for name in ("CreateMultipartUpload", "UploadPart", "CompleteMultipartUpload")]
    assert seen == [*own, ("HeadObject", False)]


def test_a_callers_client_sends_no_chunked_framing_over_tls(dead_endpoint):
    class Intercepted(BaseException):
        pass

    def intercept(request, **_):
        raise Intercepted(request.headers)

    client = Server(dead_endpoint.replace("http:", "https:")).client()
    client.meta.events.register("before-send.s3", intercept)
    with pytest.raises(Intercepted) as caught:
        boto3_sdk.open_store("s3://bucket", client=client).write("a", b"123456789")
    headers = caught.value.args[0]
    assert "Content-Encoding" not in headers
    assert headers["x-amz-checksum-crc32"] == b"y/Q5Jg=="


def test_the_sdks_own_errors_can_be_translated(s3, s3_server, bucket):
    with pytest.raises(ClientError) as from_boto3:
        s3.head_object(Bucket=bucket, Key="a")
    with pytest.raises(S3Error) as from_minio:
        Minio.stat_object(s3_server.minio(), bucket, "a")
    assert isinstance(boto3_sdk.translate(from_boto3.value, "here", "a"), NotFound)
    assert isinstance(minio_opener.translate(from_minio.value, "here", "a"), NotFound)


def test_versions_are_read_newest_first_without_delete_markers(open_proxied, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    store = open_proxied(bucket)
    written = [store.write(key, data) for key, data in [("a+", b"old"), ("a+", b"new"), ("a+b", b"other")]]
    store.delete("a+")
    assert [info.version for info in store.versions("a+")] == [written[1].version, written[0].version]
    assert content_of(store, "a+", version=written[0].version) == b"old"
    with pytest.raises(NotFound):
        store.stat("a+")


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, {"md5": MD5}),
        ({"ServerSideEncryption": "AES256"}, {"md5": MD5}),
        ({"ServerSideEncryption": "aws:kms"}, {}),
        ({"SSECustomerAlgorithm": "AES256"}, {}),
        ({"ContentRange": "bytes 0-4/9"}, {}),
        ({"ContentRange": "bytes 0-4/5"}, {"md5": MD5}),
        ({"ChecksumCRC32": "AAAAAQ==", "ChecksumSHA1": "junk"}, {"md5": MD5, "crc32": "00000001"}),
        ({"ETag": f"{MD5}-2", "ChecksumCRC32": "AAAAAQ==-2"}, {"crc32-parts": "00000001"}),
        ({"ETag": f"{MD5}-2", "ChecksumCRC32": "AAAAAQ=="}, {}),
        ({"ETag": f"{MD5}-2", "ChecksumCRC32": "AAAAAQ==", "ChecksumType": "FULL_OBJECT"}, {"crc32": "00000001"}),
    ],
)
def test_only_checksums_that_can_be_recomputed_are_kept(fields, expected):
    response = {"Body": None, "ContentLength": 5, "ETag": f'"{MD5}"'} | fields
    assert boto3_sdk.info_of("a", response).checksums == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_configuration_file_in_another_encoding_is_named(tmp_path, monkeypatch, encoding):
    (tmp_path / "config").write_text("[default]\nregion = us-east-1\n", encoding=encoding)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    with pytest.raises(UsageError, match="byte-order mark"):
        boto3_sdk.open_store("s3://bucket")
