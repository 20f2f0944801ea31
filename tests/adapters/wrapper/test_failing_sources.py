"""A source that fails or shrinks while it is read must fail the upload, as it does with a plain client."""

import gzip
import io
import os

import pytest
from boto3.s3.transfer import TransferConfig

import pdpstore
from tests.harness.support import data

MIB = 1 << 20


@pytest.fixture
def vault(bucket):
    vault = pdpstore.init(f"s3://{bucket}")
    vault.put("a", b"old")
    return vault


@pytest.fixture
def client(vault, s3_server):
    return pdpstore.wrap(s3_server.client())


def test_an_error_in_a_compressed_source_does_not_pass_for_a_stream(vault, client, bucket):
    with pytest.raises(gzip.BadGzipFile), gzip.open(io.BytesIO(gzip.compress(b"new") + b"\n")) as body:
        client.put_object(Bucket=bucket, Key="a", Body=body)
    assert vault.get("a") == b"old"


def test_a_stream_that_was_used_up_to_find_its_size_is_not_taken_for_empty(vault, client, bucket):
    reading, writing = os.pipe()
    os.write(writing, gzip.compress(b"new"))
    os.close(writing)
    with open(reading, "rb") as pipe, gzip.open(pipe) as body:
        with pytest.raises(io.UnsupportedOperation):
            client.put_object(Bucket=bucket, Key="a", Body=body)
        with pytest.raises(pdpstore.UsageError, match="open it again"):
            client.put_object(Bucket=bucket, Key="a", Body=body)
    assert vault.get("a") == b"old"


@pytest.mark.parametrize("size_left", [0, 9 * MIB, 10 * MIB + 5])
def test_a_file_that_is_cut_short_between_parts_is_not_stored(vault, client, bucket, tmp_path, size_left):
    (tmp_path / "log").write_bytes(data(12 * MIB))
    client.meta.events.register("after-call.s3.UploadPart", lambda **_: os.truncate(tmp_path / "log", size_left))
    with pytest.raises(pdpstore.UsageError, match="source changed"):
        client.upload_file(str(tmp_path / "log"), bucket, "a", Config=TransferConfig(max_concurrency=1))
    assert vault.get("a") == b"old"
