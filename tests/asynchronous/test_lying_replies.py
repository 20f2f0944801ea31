"""s3fs builds appends, copies and reads from a store's sizes and errors. None of them may give wrong bytes."""

import asyncio
import gc
from array import array

import pytest
import s3fs
from aiobotocore.session import get_session

import pdpstore
from tests.harness.proxy import error, proxy_for, xml
from tests.harness.support import BLOCK, data

pytestmark = pytest.mark.s3

MIB = 1 << 20


@pytest.fixture
def proxy(s3_server, monkeypatch):
    with proxy_for(s3_server.endpoint) as made:
        monkeypatch.setenv("AWS_ENDPOINT_URL", made.endpoint)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        yield made


@pytest.fixture
def vault(bucket, proxy):
    return pdpstore.init(f"s3://{bucket}", block_size=16 * BLOCK)


@pytest.fixture
def fs(vault):
    return pdpstore.wrap(s3fs.S3FileSystem(skip_instance_cache=True))


@pytest.mark.parametrize(("status", "code"), [(404, "NoSuchBucket"), (400, "NoSuchUpload"), (400, "NoSuchTagSet")])
def test_an_error_about_the_records_does_not_turn_an_append_into_an_overwrite(vault, fs, bucket, proxy, status, code):
    vault.put("log", b"first\n")
    proxy.spoil("GET", error(status, code), when=".pdpstore")
    with pytest.raises(pdpstore.Error) as raised:
        fs.open(f"{bucket}/log", "ab")
    proxy.reset()
    del raised  # s3fs stores a file when it is collected, even one that it failed to open
    gc.collect()
    assert vault.get("log") == b"first\n"


def test_a_false_part_size_does_not_cut_a_copy_short(vault, fs, bucket, proxy):
    def shorten(request):
        reply = request.forward()
        start, rest = reply.headers.get("content-range", "bytes 0-0/0").split("-")
        size = rest.split("/")[1]
        if int(size):
            reply.headers["content-range"] = f"{start}-{int(start.split()[1]) + 9}/{size}"
        reply.headers["content-length"] = "10"
        return reply

    with fs.open(f"{bucket}/source", "wb", block_size=5 * MIB) as file:
        file.write(data(6 * MIB))
        file.write(b"end")
    fs.copy(f"{bucket}/source", f"{bucket}/honest", preserve_etag=True)
    assert vault.get("honest") == data(6 * MIB) + b"end"
    proxy.spoil("HEAD", shorten, when="partNumber=2")
    with pytest.raises(pdpstore.Error):
        fs.copy(f"{bucket}/source", f"{bucket}/short", preserve_etag=True)
    assert [found.key for found in vault.list()] == ["honest", "source"]


def test_a_folder_is_not_read_as_an_empty_file(vault, fs, bucket):
    vault.put("folder/file", b"x")
    with pytest.raises(IsADirectoryError):
        fs.open(f"{bucket}/folder")


def test_readinto_fills_an_array_by_bytes(vault, bucket):
    async def main():
        async with get_session().create_client("s3") as client:
            body = (await pdpstore.wrap(client).get_object(Bucket=bucket, Key="numbers"))["Body"]
            return await body.readinto(numbers), await body.read()

    numbers = array("I", [0] * 4)
    vault.put("numbers", data(40))
    assert asyncio.run(main()) == (16, data(40)[16:])
    assert numbers.tobytes() == data(40)[:16]


def test_a_copy_of_no_parts_is_not_completed(vault, fs, bucket, proxy):
    def no_parts(request):
        reply = request.forward()
        reply.headers["etag"] = '"abc-0"'
        return reply

    vault.put("source", b"ours")
    proxy.spoil("HEAD", no_parts, when="/source")
    with pytest.raises(OSError, match="not those that were uploaded"):
        fs.copy(f"{bucket}/source", f"{bucket}/copy", preserve_etag=True)
    assert not any(request.method == "POST" and "uploadId" in request.target for request in proxy.requests)


def test_a_listing_cannot_pass_a_file_off_as_a_folder(vault, fs, bucket, proxy, tmp_path):
    listing = """<ListBucketResult><KeyCount>1</KeyCount><IsTruncated>false</IsTruncated>
        <Contents><Key>a/x</Key><Size>1</Size><ETag>"e"</ETag></Contents></ListBucketResult>"""
    vault.put("a", b"old")
    vault.put("folder/b", b"b")
    assert fs.isdir(f"{bucket}/folder")
    proxy.spoil("GET", lambda _: xml(listing), when="prefix=a%2F")
    fs.get(f"{bucket}/a", str(tmp_path / "file"))
    assert (tmp_path / "file").read_bytes() == b"old"
    (tmp_path / "file").write_bytes(b"new")
    fs.put(str(tmp_path / "file"), f"{bucket}/a")
    fs.mv(f"{bucket}/a", f"{bucket}/moved")
    assert {found.key: vault.get(found.key) for found in vault.list()} == {"folder/b": b"b", "moved": b"new"}


def test_a_failed_part_gets_no_earlier_part_stored_twice(vault, bucket, proxy):
    fs = pdpstore.wrap(s3fs.S3FileSystem(skip_instance_cache=True, fixed_upload_size=True))
    proxy.spoil("PUT", error(403, "AccessDenied"), times=1, when="partNumber=2")
    with pytest.raises(OSError, match="written again"), fs.open(f"{bucket}/file", "wb", block_size=5 * MIB) as file:
        file.write(data(10 * MIB))
    assert list(vault.list()) == []
