import gzip
import io

import pytest
from minio.commonconfig import ComposeSource, CopySource, SnowballObject
from minio.deleteobjects import DeleteObject
from minio.error import S3Error
from minio.sse import SseCustomerKey

import pdpstore
from tests.harness.support import BLOCK, data, flip

MIB = 1 << 20
CONTENT = data(3 * BLOCK + 7)


@pytest.fixture
def minio(s3_server):
    return pdpstore.wrap(s3_server.minio())


def put(minio, app, key, content, **options):
    return minio.put_object(app.bucket, key, io.BytesIO(content), len(content), **options)


def test_a_vault_written_through_one_sdk_reads_through_the_other(app, minio, tmp_path):
    written = put(minio, app, "a é+%", CONTENT, metadata={"colour": "red"})
    app.put("b", b"from boto3")
    (tmp_path / "in").write_bytes(b"")
    minio.fput_object(app.bucket, "c", str(tmp_path / "in"))
    assert app.get("a é+%") == CONTENT
    assert minio.get_object(app.bucket, "b").data == b"from boto3"
    found = minio.fget_object(app.bucket, "a é+%", str(tmp_path / "out"))
    assert ((tmp_path / "out").read_bytes(), found.etag) == (CONTENT, written.etag)
    assert [name.lower() for name in found.metadata if "meta" in name.lower()] == ["x-amz-meta-colour"]
    app.assert_intact(c=b"")


def test_a_stream_of_unknown_length_goes_in_parts_and_composes(large_app, minio):
    app = large_app
    content = data(11 * MIB)
    minio.put_object(app.bucket, "a", io.BytesIO(content), -1, part_size=5 * MIB)
    put(minio, app, "b", CONTENT)
    sources = [ComposeSource(app.bucket, "a", offset=3, length=6 * MIB), ComposeSource(app.bucket, "b")]
    minio.compose_object(app.bucket, "c", sources)
    minio.copy_object(app.bucket, "d é", CopySource(app.bucket, "b"))
    minio.copy_object(app.bucket, "e", CopySource(app.bucket, "d é"))
    app.assert_intact(a=content, c=content[3 : 6 * MIB + 3] + CONTENT, e=CONTENT)


def test_reads_are_verified_while_they_stream(app, minio, tmp_path):
    put(minio, app, "a", CONTENT)
    flip(app.place, "a", 2 * BLOCK)
    response = minio.get_object(app.bucket, "a", offset=5, length=BLOCK)
    assert (response.status, response.headers["content-range"]) == (206, f"bytes 5-{BLOCK + 4}/{len(CONTENT)}")
    assert b"".join(response.stream(1000)) == CONTENT[5 : BLOCK + 5]
    response.close()
    response.release_conn()
    with pytest.raises(pdpstore.IntegrityError):
        minio.get_object(app.bucket, "a").read()
    with pytest.raises(pdpstore.IntegrityError):
        minio.fget_object(app.bucket, "a", str(tmp_path / "out"))
    assert not (tmp_path / "out").exists()


def test_an_encoded_object_is_verified_before_it_is_decoded(app, minio, s3_server):
    app.put("a", gzip.compress(CONTENT), ContentEncoding="gzip")
    assert minio.get_object(app.bucket, "a").read() == s3_server.minio().get_object(app.bucket, "a").read()


def test_listings_hide_the_records_and_removals_are_logged(app, minio):
    keys = ["-a", "a", "b/c", "d"]
    for key in keys:
        put(minio, app, key, b"content")
    assert [o.object_name for o in minio.list_objects(app.bucket, recursive=True)] == keys
    assert [o.object_name for o in minio.list_objects(app.bucket, recursive=True, include_version=True)] == keys
    assert {o.object_name for o in minio.list_objects(app.bucket)} == {"-a", "a", "b/", "d"}
    minio.remove_object(app.bucket, "a")
    assert list(minio.remove_objects(app.bucket, [DeleteObject("b/c"), DeleteObject("-a")])) == []
    assert [o.key for o in app.vault.list()] == ["d"]
    app.assert_intact()
    minio.remove_object(app.bucket, "d")
    minio.remove_bucket(app.bucket)
    minio.make_bucket(app.bucket)
    pdpstore.init(app.place, block_size=BLOCK)


def test_errors_are_the_sdks_own(app, minio):
    for bucket, code in ((app.bucket, "NoSuchKey"), ("no-such-bucket", "NoSuchBucket")):
        with pytest.raises(S3Error) as raised:
            minio.get_object(bucket, "absent")
        assert raised.value.code == code
    with pytest.raises(S3Error, match="NoSuchKey"):
        minio.stat_object(app.bucket, "absent")
    with pytest.raises(pdpstore.UsageError, match="without tags"):
        minio.upload_snowball_objects(app.bucket, [SnowballObject("a", data=io.BytesIO(b"1"), length=1)])


def test_a_customers_key_goes_with_the_reads_that_a_copy_needs(tls_app, tls_server):
    app = tls_app
    minio = pdpstore.wrap(tls_server.minio())
    key = SseCustomerKey(b"k" * 32)
    with pytest.warns(pdpstore.StoreWarning, match="SSE-C"):
        put(minio, app, "a", CONTENT, sse=key)
    minio.copy_object(app.bucket, "b", CopySource(app.bucket, "a", ssec=key))
    assert minio.get_object(app.bucket, "a", ssec=key).data == app.get("b") == CONTENT
