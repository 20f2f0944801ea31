"""aiobotocore, aioboto3 and s3fs. They pin botocore, so these tests have an environment of their own."""

import asyncio
import gzip
import importlib
import io
import random
import threading
from dataclasses import replace

import pandas
import pytest
import s3fs
from aiobotocore.session import get_session
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

import pdpstore
from tests.harness.proxy import error, proxy_for
from tests.harness.support import BLOCK, data, flip

pytestmark = pytest.mark.s3

MIB = 1 << 20


@pytest.fixture
def vault(bucket):
    return pdpstore.init(f"s3://{bucket}", block_size=BLOCK)


@pytest.fixture
def aioboto3():
    """It pins an old aiobotocore, so the environment with the newest one lacks it."""
    return importlib.import_module("aioboto3")


def with_client(work, **options):
    async def main():
        async with get_session().create_client("s3") as client:
            return await work(pdpstore.wrap(client, **options))

    return asyncio.run(main())


def keys(vault):
    return [found.key for found in vault.list()]


async def outcome(client, bucket, operation, parameters):
    try:
        answer = await getattr(client, operation)(Bucket=bucket, **parameters)
    except ClientError as error:
        return type(error).__name__, error.response["Error"]["Code"]
    body = await answer["Body"].read() if "Body" in answer else None
    listed = [(one["Key"], one["Size"]) for one in answer.get("Contents", [])]
    return body, listed, [answer.get(name) for name in ("ContentLength", "ContentRange", "Metadata", "IsTruncated")]


def random_call(chance, bucket):
    key, other = chance.sample(["a", "b", "dir/c"], 2)
    start = chance.randrange(3 * BLOCK)
    return chance.choice(
        [
            (
                "put_object",
                {"Key": key, "Body": chance.randbytes(chance.choice([0, 9, 3 * BLOCK])), "Metadata": {"m": "1"}},
            ),
            ("get_object", {"Key": key}),
            ("get_object", {"Key": key, "Range": f"bytes={start}-{start + 5000}"}),
            ("head_object", {"Key": key}),
            ("copy_object", {"Key": key, "CopySource": f"{bucket}/{other}"}),
            ("delete_object", {"Key": key}),
            ("list_objects_v2", {"MaxKeys": 2}),
        ]
    )


@pytest.mark.parametrize("commit", ["wait", "background"])
def test_a_wrapped_client_answers_as_a_plain_one(vault, bucket, s3_server, commit):
    twin = s3_server.new_bucket()

    async def compare(wrapped):
        async with get_session().create_client("s3") as plain:
            for seed in range(150):
                ours = await outcome(wrapped, bucket, *random_call(random.Random(seed), bucket))
                assert ours == await outcome(plain, twin, *random_call(random.Random(seed), twin)), seed
            await wrapped.put_object(Bucket=bucket, Key="last", Body=b"x")

    with_client(compare, commit=commit)
    pdpstore.flush()
    assert "last" in keys(vault)
    assert vault.audit(full=True).verdict == "intact"


def test_damaged_bytes_are_never_handed_on(vault, bucket):
    vault.put("a", data(3 * BLOCK))
    flip(vault.place, "a", BLOCK)

    async def read(client):
        async with (await client.get_object(Bucket=bucket, Key="a"))["Body"] as body:
            await body.read()

    with pytest.raises(pdpstore.IntegrityError):
        with_client(read)


def test_more_tasks_than_workers_all_finish(vault, bucket):
    async def put_many(client):
        await asyncio.gather(*(client.put_object(Bucket=bucket, Key=f"{n}", Body=io.BytesIO(b"x")) for n in range(150)))

    with_client(put_many)
    assert len(keys(vault)) == 150


def test_a_cancelled_put_leaves_what_a_crash_would(bucket, s3_server, monkeypatch):
    has_landed = threading.Event()
    may_answer = threading.Event()

    def land_and_wait(request):
        reply = request.forward()
        has_landed.set()
        may_answer.wait(30)
        return reply

    async def cancel(client):
        task = asyncio.create_task(client.put_object(Bucket=bucket, Key="slow", Body=data(3 * BLOCK)))
        await asyncio.to_thread(has_landed.wait, 30)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        may_answer.set()

    with proxy_for(s3_server.endpoint) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
        proxy.spoil("PUT", land_and_wait, when="/slow")
        with_client(cancel)
        assert vault.sync().rolled_forward == 1
        assert vault.audit(full=True).verdict == "intact"


def test_an_aioboto3_session_tags_managed_transfers_and_resources(aioboto3, vault, bucket):
    async def main():
        session = pdpstore.wrap(aioboto3.Session())
        async with session.client("s3") as client, session.resource("s3") as resource:
            await client.upload_fileobj(io.BytesIO(data(17 * MIB)), bucket, "large")
            await (await resource.Object(bucket, "small")).put(Body=b"one\ntwo")
            await client.download_fileobj(bucket, "large", out := io.BytesIO())
            body = (await client.get_object(Bucket=bucket, Key="small"))["Body"]
            return out.getvalue(), [line async for line in body.iter_lines(2)]

    assert asyncio.run(main()) == (data(17 * MIB), [b"one", b"two"])
    assert keys(vault) == ["large", "small"]
    assert vault.audit().verdict == "intact"


def test_pandas_writes_and_reads_through_a_wrapped_s3fs(vault, bucket):
    s3fs.S3FileSystem.clear_instance_cache()
    fs = pdpstore.wrap(s3fs.S3FileSystem())
    frame = pandas.DataFrame({"n": range(3000)})
    frame.to_csv(f"s3://{bucket}/frame.csv", index=False)
    assert pandas.read_csv(f"s3://{bucket}/frame.csv").equals(frame)
    with fs.open(f"{bucket}/parts", "wb", block_size=5 * MIB) as file:
        file.write(data(6 * MIB))
        file.write(b"end")
    fs.mv(f"{bucket}/parts", f"{bucket}/moved")
    assert fs.ls(bucket) == [f"{bucket}/frame.csv", f"{bucket}/moved"]
    assert keys(vault) == ["frame.csv", "moved"]
    assert vault.audit().verdict == "intact"
    flip(vault.place, "frame.csv")
    with pytest.raises(pdpstore.IntegrityError):
        fs.cat(f"{bucket}/frame.csv")


def test_s3fs_takes_no_size_from_a_listing(vault, bucket, s3):
    vault.put("emptied", data(BLOCK))
    s3.put_object(Bucket=bucket, Key="emptied", Body=b"")
    fs = pdpstore.wrap(s3fs.S3FileSystem(skip_instance_cache=True))
    assert fs.ls(bucket) == [f"{bucket}/emptied"]
    with pytest.raises(pdpstore.IntegrityError):
        fs.open(f"{bucket}/emptied").read()


def test_an_aioboto3_download_in_parts_does_not_mix_two_writes(aioboto3, vault, bucket):
    vault.put("a", data(4 * BLOCK, 1))

    def overwrite(_):
        if vault.get("a") == data(4 * BLOCK, 1):
            vault.put("a", data(4 * BLOCK, 2))

    async def main():
        async with pdpstore.wrap(aioboto3.Session()).client("s3") as client:
            in_parts = TransferConfig(multipart_threshold=BLOCK, multipart_chunksize=BLOCK, max_concurrency=1)
            await client.download_fileobj(bucket, "a", io.BytesIO(), Callback=overwrite, Config=in_parts)

    with pytest.raises(Exception, match="Couldn't download") as raised:  # aioboto3's own words, around the cause
        asyncio.run(main())
    assert "written again" in str(raised.value.__cause__)


def test_a_read_that_is_given_up_leaves_no_task_behind(vault, bucket):
    vault.put("a", data(24 * MIB))

    async def read_half(client):
        async with (await client.get_object(Bucket=bucket, Key="a"))["Body"] as body:
            pieces = []
            while body.tell() < 12 * MIB:
                pieces.append(await body.read(MIB))
        await asyncio.sleep(0.05)
        return b"".join(pieces), len(asyncio.all_tasks())

    assert with_client(read_half) == (data(24 * MIB)[: 12 * MIB], 1)


@pytest.mark.parametrize("etag", ['"*"', '"constant"'])
def test_an_open_s3fs_file_reads_one_write_whatever_the_etag(vault, bucket, s3_server, etag):
    def with_false_etag(request):
        reply = request.forward()
        reply.headers["etag"] = etag
        return reply

    vault.put("file", b"A" * 2 * BLOCK)
    with proxy_for(s3_server.endpoint) as proxy:
        proxy.spoil("HEAD", with_false_etag, when="/file")
        proxy.spoil("GET", with_false_etag, when="/file")
        # The server behind the proxy would refuse a constant ETag in If-Match, so s3fs compares that one itself.
        options = {"skip_instance_cache": True, "local_expiry_check": etag == '"constant"'}
        fs = pdpstore.wrap(s3fs.S3FileSystem(endpoint_url=proxy.endpoint, **options))
        with fs.open(f"{bucket}/file", cache_type="none") as file:
            assert file.read(BLOCK) == b"A" * BLOCK
            vault.put("file", b"B" * 2 * BLOCK)
            with pytest.raises(OSError, match="written again"):
                file.read()


def test_a_mapped_s3fs_file_serves_no_zeros_after_a_failed_read(vault, bucket, s3_server):
    def zeros(request):
        reply = request.forward()
        return replace(reply, body=bytes(len(reply.body)))

    vault.put("file", content := data(1000))
    with proxy_for(s3_server.endpoint) as proxy:
        fs = pdpstore.wrap(s3fs.S3FileSystem(endpoint_url=proxy.endpoint, skip_instance_cache=True))
        with fs.open(f"{bucket}/file", cache_type="mmap") as file:
            proxy.spoil("GET", zeros, when="/file")
            with pytest.raises(pdpstore.IntegrityError):
                file.read(100)
            proxy.reset()
            assert file.read(100) == content[:100]


@pytest.mark.parametrize(("mode", "size", "refused"), [("ab", 9, "partNumber=1"), ("wb", 6 * MIB, "partNumber=2")])
def test_a_transaction_commits_no_file_whose_upload_failed(vault, bucket, s3_server, mode, size, refused):
    vault.put("file", old := data(6 * MIB))
    with proxy_for(s3_server.endpoint) as proxy:
        fs = pdpstore.wrap(s3fs.S3FileSystem(endpoint_url=proxy.endpoint, skip_instance_cache=True))
        proxy.spoil("PUT", error(403, "AccessDenied"), when=refused)
        fs.start_transaction()
        with pytest.raises(PermissionError), fs.open(f"{bucket}/file", mode, block_size=5 * MIB) as file:
            file.write(bytes(min(size, 5 * MIB)))
            file.write(bytes(max(size - 5 * MIB, 0)))
        with pytest.raises(OSError, match="written again"):
            fs.end_transaction()
    assert vault.get("file") == old


@pytest.mark.parametrize("size", [5, 6 * MIB])
def test_a_transaction_commits_the_whole_of_a_compressed_file(vault, bucket, size):
    fs = pdpstore.wrap(s3fs.S3FileSystem(skip_instance_cache=True))
    with fs.transaction, fs.open(f"{bucket}/file", "wb", block_size=5 * MIB, compression="gzip") as file:
        file.write(data(size))
    assert gzip.decompress(vault.get("file")) == data(size)
