"""s3fs builds appends, copies and reads from a store's sizes and errors. None of them may give wrong bytes."""

import asyncio
import gc
import inspect
import re
import threading
from array import array

import pytest
import s3fs
from aiobotocore.session import get_session
from fsspec.asyn import sync

import pdpstore
from pdpstore.dropin import Deletion
from tests.harness.proxy import error, xml
from tests.harness.support import BLOCK, data, flip

pytestmark = pytest.mark.s3

MIB = 1 << 20


@pytest.fixture
def vault(bucket, relay):
    return pdpstore.init(f"s3://{bucket}", block_size=16 * BLOCK)


@pytest.fixture
def fs(vault):
    return pdpstore.wrap(s3fs.S3FileSystem(skip_instance_cache=True))


@pytest.mark.parametrize(("status", "code"), [(404, "NoSuchBucket"), (400, "NoSuchUpload"), (400, "NoSuchTagSet")])
def test_an_error_about_the_records_does_not_turn_an_append_into_an_overwrite(vault, fs, bucket, relay, status, code):
    vault.put("log", b"first\n")
    relay.spoil("GET", error(status, code), when=".pdpstore")
    with pytest.raises(pdpstore.Error) as raised:
        fs.open(f"{bucket}/log", "ab")
    relay.reset()
    del raised  # s3fs stores a file when it is collected, even one that it failed to open
    gc.collect()
    assert vault.get("log") == b"first\n"


def test_a_false_part_size_does_not_cut_a_copy_short(vault, fs, bucket, relay):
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
    relay.spoil("HEAD", shorten, when="partNumber=2")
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


def test_a_copy_of_no_parts_is_not_completed(vault, fs, bucket, relay):
    def no_parts(request):
        reply = request.forward()
        reply.headers["etag"] = '"abc-0"'
        return reply

    vault.put("source", b"ours")
    relay.spoil("HEAD", no_parts, when="/source")
    with pytest.raises(OSError, match="not those that were uploaded"):
        fs.copy(f"{bucket}/source", f"{bucket}/copy", preserve_etag=True)
    assert not any(request.method == "POST" and "uploadId" in request.target for request in relay.requests)


def test_a_listing_cannot_pass_a_file_off_as_a_folder(vault, fs, bucket, relay, tmp_path):
    listing = """<ListBucketResult><KeyCount>1</KeyCount><IsTruncated>false</IsTruncated>
        <Contents><Key>a/x</Key><Size>1</Size><ETag>"e"</ETag></Contents></ListBucketResult>"""
    vault.put("a", b"old")
    vault.put("folder/b", b"b")
    assert fs.isdir(f"{bucket}/folder")
    relay.spoil("GET", lambda _: xml(listing), when="prefix=a%2F")
    fs.get(f"{bucket}/a", str(tmp_path / "file"))
    assert (tmp_path / "file").read_bytes() == b"old"
    (tmp_path / "file").write_bytes(b"new")
    fs.put(str(tmp_path / "file"), f"{bucket}/a")
    fs.mv(f"{bucket}/a", f"{bucket}/moved")
    assert {found.key: vault.get(found.key) for found in vault.list()} == {"folder/b": b"b", "moved": b"new"}


def test_a_failed_part_gets_no_earlier_part_stored_twice(vault, bucket, relay):
    fs = pdpstore.wrap(s3fs.S3FileSystem(skip_instance_cache=True, fixed_upload_size=True))
    relay.spoil("PUT", error(403, "AccessDenied"), times=1, when="partNumber=2")
    with pytest.raises(OSError, match="written again"), fs.open(f"{bucket}/file", "wb", block_size=5 * MIB) as file:
        file.write(data(10 * MIB))
    assert list(vault.list()) == []


def test_an_append_takes_its_size_and_its_bytes_from_one_write(vault, fs, bucket, relay):
    def overwrite_afterwards(request):
        reply = request.forward()
        vault.put("log", data(7 * MIB))
        return reply

    vault.put("log", b"small;")
    relay.spoil("HEAD", lambda request: request.forward(), times=1, when=f"{bucket}/log")
    relay.spoil("HEAD", overwrite_afterwards, times=1, when=f"{bucket}/log")
    with pytest.raises((OSError, pdpstore.Error)), fs.open(f"{bucket}/log", "ab", block_size=5 * MIB) as file:
        file.write(b"appended;")
    assert vault.get("log") == data(7 * MIB)


def test_an_old_version_is_read_at_its_own_size(vault, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    fs = pdpstore.wrap(s3fs.S3FileSystem(skip_instance_cache=True, version_aware=True))
    old = fs.pipe_file(f"{bucket}/a", b"the old bytes")["VersionId"]
    fs.pipe_file(f"{bucket}/a", b"new")
    assert fs.cat_file(f"{bucket}/a", version_id=old) == b"the old bytes"


def test_the_ranges_of_one_call_come_from_one_write(vault, fs, bucket, relay):
    def overwrite_first(request):
        vault.put("a", b"B" * 20)
        return request.forward()

    vault.put("a", b"A" * 20)
    relay.spoil("GET", lambda request: request.forward(), times=1, when=f"{bucket}/a")
    relay.spoil("GET", overwrite_first, times=1, when=f"{bucket}/a")
    first, second = fs.cat_ranges([f"{bucket}/a"] * 2, [0, 10], [10, 20], batch_size=1)
    assert (first, "written again" in str(second)) == (b"A" * 10, True)


def test_a_failed_download_leaves_the_local_file_as_it_was(vault, fs, bucket, tmp_path):
    vault.put("a", data(3 * MIB))
    flip(vault.place, "a", 2 * MIB)
    (tmp_path / "out").write_bytes(b"before")
    with pytest.raises(pdpstore.IntegrityError):
        fs.get_file(f"{bucket}/a", str(tmp_path / "out"))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"out": b"before"}


def stall_once(relay, method, when):
    """Returns two events: the request has arrived, and it may go on."""
    arrived, released = threading.Event(), threading.Event()

    def stall(request):
        arrived.set()
        released.wait(30)
        return request.forward()

    relay.spoil(method, stall, times=1, when=when)
    return arrived, released


async def cancel_once_stalled(call, arrived):
    task = asyncio.ensure_future(call)
    assert await asyncio.to_thread(arrived.wait, 30)
    task.cancel()
    await asyncio.wait([task])


def test_a_completion_that_is_retried_after_a_cancellation_signs_only_its_own_parts(vault, s3, bucket, relay):
    def substitute(request):
        etag = s3.put_object(**where, Body=b"the host's bytes")["ETag"]
        return xml(f"<CompleteMultipartUploadResult><ETag>{etag}</ETag></CompleteMultipartUploadResult>")

    async def upload():
        async with get_session().create_client("s3") as plain:
            client = pdpstore.wrap(plain)
            named = where | {"UploadId": (await client.create_multipart_upload(**where))["UploadId"]}
            part = await client.upload_part(**named, PartNumber=1, Body=b"the user's bytes")
            named["MultipartUpload"] = {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}
            arrived, released = stall_once(relay, "PUT", "/pending/")
            relay.spoil("POST", substitute, when="uploadId")
            await cancel_once_stalled(client.complete_multipart_upload(**named), arrived)
            threading.Timer(0.5, released.set).start()
            await client.complete_multipart_upload(**named)

    where = {"Bucket": bucket, "Key": "a"}
    asyncio.run(upload())
    with pytest.raises(pdpstore.IntegrityError):
        vault.get("a")


def test_a_cancelled_delete_announces_nothing_afterwards(vault, bucket, relay, monkeypatch):
    def announce_late(deletion, *arguments):
        arrived.set()
        released.wait(30)
        try:
            announce(deletion, *arguments)
        finally:
            ended.set()

    async def delete():
        async with get_session().create_client("s3") as plain:
            await cancel_once_stalled(pdpstore.wrap(plain).delete_object(Bucket=bucket, Key="a"), arrived)
            released.set()
            assert await asyncio.to_thread(ended.wait, 30)

    arrived, released, ended = (threading.Event() for _ in range(3))
    announce = Deletion.__init__
    monkeypatch.setattr(Deletion, "__init__", announce_late)
    vault.put("a", b"kept")
    asyncio.run(delete())
    assert not vault._handle.log.view().state.carried.claims


def test_a_refused_part_does_not_get_the_file_stored_cut_short(vault, fs, bucket, relay):
    vault.put("file", b"old")
    relay.spoil("PUT", error(403, "AccessDenied"), times=1, when="partNumber=2")
    with pytest.raises(OSError, match="written again"), fs.open(f"{bucket}/file", "wb", block_size=5 * MIB) as file:
        for _ in range(3):
            file.write(bytes(5 * MIB))
    assert vault.get("file") == b"old"


def test_a_move_deletes_only_what_it_has_copied(vault, fs, bucket, relay):
    def hiding_b_until_the_copy(request):
        reply = request.forward()
        if not any("x-amz-copy-source" in earlier.headers for earlier in relay.requests):
            reply.body = re.sub(rb"<Contents><Key>in(/|%2F)b</Key>.*?</Contents>", b"", reply.body)
        return reply

    for name in "abc":
        vault.put(f"in/{name}", b"content")
    relay.spoil("GET", hiding_b_until_the_copy, when="list-type=2")
    fs.mv(f"{bucket}/in/**/*", f"{bucket}/out/")
    assert [found.key for found in vault.list()] == ["in/b", "out/a", "out/c"]


def test_a_move_onto_itself_deletes_nothing_though_the_store_allows_the_copy(vault, fs, s3, bucket, relay):
    vault.put("in/a", b"content")
    etag = s3.head_object(Bucket=bucket, Key="in/a")["ETag"]
    relay.spoil(
        "PUT", lambda _: xml(f"<CopyObjectResult><ETag>{etag}</ETag></CopyObjectResult>"), when=f"{bucket}/in/a"
    )
    fs.mv(f"{bucket}/in/a", f"{bucket}/in/")
    assert vault.get("in/a") == b"content"


def test_a_recursive_copy_does_not_skip_an_object_that_the_store_denies(vault, fs, bucket, relay):
    vault.put("source", b"new")
    relay.spoil("PUT", error(404, "NoSuchKey"), times=1, when=f"{bucket}/dest")
    fs.copy(f"{bucket}/source", f"{bucket}/dest", recursive=True)
    assert vault.get("dest") == b"new"


def test_isfile_does_not_take_a_loss_for_absence(vault, fs, s3, bucket):
    vault.put("a", b"a")
    assert (fs.isfile(f"{bucket}/a"), fs.isfile(f"{bucket}/b")) == (True, False)
    s3.delete_object(Bucket=bucket, Key="a")
    with pytest.raises(pdpstore.IntegrityError):
        fs.isfile(f"{bucket}/a")


def test_a_listed_name_does_not_stand_for_another_object(vault, fs, bucket, relay, tmp_path):
    def with_an_alias(request):
        reply = request.forward()
        reply.body = re.sub(rb"<Key>in(/|%2F)b<", b"<Key>in/a%3FversionId%3Dx/../b<", reply.body)
        return reply

    for name in "ab":
        vault.put(f"in/{name}", name.encode())
    relay.spoil("GET", with_an_alias, when="list-type=2")
    with pytest.raises(OSError, match="take for another"):
        fs.get(f"{bucket}/in", str(tmp_path / "out"), recursive=True)


def test_every_client_that_s3fs_hands_out_is_wrapped(vault, fs, bucket):
    async def read(client):
        return await (await client.get_object(Bucket=bucket, Key="a"))["Body"].read()

    vault.put("a", b"genuine")
    flip(vault.place, "a")
    for client_of in (lambda: fs.s3, fs.connect, lambda: fs.connect(refresh=True)):
        with pytest.raises(pdpstore.IntegrityError):
            sync(fs.loop, read, client_of())


def test_no_alias_in_s3fs_bypasses_a_method_that_is_replaced(fs):
    replaced = {getattr(type(fs), name, None) for name in vars(fs) if name.startswith(("_", "set_", "get_"))}
    of_class = {name: getattr(type(fs), name) for name in dir(type(fs)) if name not in vars(fs)}
    functions = {name: one for name, one in of_class.items() if inspect.isfunction(one)}
    assert [name for name, one in functions.items() if inspect.unwrap(one) in replaced] == []


@pytest.mark.parametrize("about", ["log", ".pdpstore"])
def test_a_redirect_does_not_turn_an_append_into_an_overwrite(vault, fs, bucket, relay, monkeypatch, about):
    for code in ("307", "TemporaryRedirect"):  # as on macOS and Windows
        monkeypatch.setitem(s3fs.errors.ERROR_CODE_TO_EXCEPTION, code, FileNotFoundError)
    vault.put("log", b"first\n")
    relay.spoil("HEAD", error(307, "TemporaryRedirect"), when=f"{bucket}/{about}")
    relay.spoil("GET", error(307, "TemporaryRedirect"), when=f"{bucket}/{about}")
    for step in (lambda: fs.open(f"{bucket}/log", "ab"), lambda: fs.cat_file(f"{bucket}/log")):
        with pytest.raises((OSError, pdpstore.Error)) as raised:
            step()
        assert not isinstance(raised.value, FileNotFoundError)
    relay.reset()
    del raised
    gc.collect()
    assert vault.get("log") == b"first\n"
