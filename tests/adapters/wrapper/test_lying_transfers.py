"""An upload, copy or download that takes several requests ends with the application's bytes, or fails."""

import io
import re
from dataclasses import replace
from itertools import count

import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

import pdpstore
from pdpstore.dropin import multipart, same_write
from pdpstore.errors import Contested
from pdpstore_adapters.wrapper import dispatch
from pdpstore_adapters.wrapper.head_object import head_object
from tests.harness.audits import DAY, Clock
from tests.harness.client_faults import S3DownloadFailedError
from tests.harness.proxy import proxy_for
from tests.harness.support import BLOCK, data
from tests.lying.host import Reply
from tests.lying.world import BUCKET, World

MIB = 1 << 20
CONTENT = data(5 * BLOCK + 7)


@pytest.fixture(params=["plain"])
def world(request, moto_s3, tmp_path, monkeypatch):
    made = World(2 * (request.param == "mirrored"), tmp_path, Clock(monkeypatch))
    made.put("a", CONTENT)
    return made


def rewrite_replies(world, change):
    """Unlike `lie`, this also sees the replies to writes."""
    answer = world.store.answer

    def rewritten(method, url, headers, body):
        reply = answer(method, url, headers, body)
        change(method, url, reply)
        return reply

    world.store.answer = rewritten


def begin_upload(world):
    return {
        "Bucket": BUCKET,
        "Key": "a",
        "UploadId": world.s3.create_multipart_upload(Bucket=BUCKET, Key="a")["UploadId"],
    }


def complete(client, upload, etag):
    client.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]})


def give_upload_id(world, upload_id):
    def change(method, url, reply):
        if b"<InitiateMultipartUploadResult" in reply.body:
            reply.body = re.sub(b"<UploadId>.*</UploadId>", b"<UploadId>%s</UploadId>" % upload_id, reply.body)
            reply.headers["content-length"] = str(len(reply.body))

    rewrite_replies(world, change)


def test_an_empty_upload_id_fails_a_minio_upload(world):
    give_upload_id(world, b"")
    with pytest.raises(pdpstore.Unavailable, match="no new upload id"):
        world.minio.put_object(BUCKET, "a", io.BytesIO(bytes(6 * MIB)), 6 * MIB, part_size=5 * MIB)
    assert world.get("a") == CONTENT


def test_two_uploads_cannot_be_given_one_id(world):
    give_upload_id(world, begin_upload(world)["UploadId"].encode())
    with pytest.raises(pdpstore.Unavailable, match="no new upload id"):
        begin_upload(world)


def test_a_quote_inside_a_parts_etag_does_not_have_the_stores_bytes_tagged(world):
    def forge(method, url, reply):
        if method == "PUT" and "partNumber" in url:
            reply.headers["etag"] = reply.headers["etag"][:5] + '"' + reply.headers["etag"][5:]

    def note_read(method, path, honestly):
        reads.append((method, path))
        return honestly()

    reads = []
    client = pdpstore.wrap(world.store.minio(), home=world.home)
    rewrite_replies(world, forge)
    world.store.lie = note_read
    client.put_object(BUCKET, "a", io.BytesIO(data(6 * MIB)), 6 * MIB, part_size=5 * MIB, num_parallel_uploads=1)
    assert ("GET", f"/{BUCKET}/a") not in reads
    assert world.get("a") == data(6 * MIB)


def test_a_strict_client_does_not_take_the_stores_part_for_its_own(world):
    upload = begin_upload(world)
    world.s3.upload_part(**upload, PartNumber=1, Body=b"ours")
    forged = world.plain.upload_part(**upload, PartNumber=1, Body=b"them")["ETag"]
    with pytest.raises(ClientError, match="InvalidPart"):
        complete(world.s3, upload, forged)
    assert world.get("a") == CONTENT


@pytest.mark.parametrize("stored", [b"ours", b"them"])
def test_a_part_whose_reply_was_an_error_is_signed_only_if_it_has_our_bytes(world, stored):
    def fail(method, url, reply):
        if method == "PUT" and "partNumber" in url and not next(parts_sent):
            reply.status = 500

    parts_sent = count()
    upload = begin_upload(world)
    rewrite_replies(world, fail)
    with pytest.raises(ClientError):
        world.s3.upload_part(**upload, PartNumber=1, Body=b"ours")
    listed = world.plain.upload_part(**upload, PartNumber=1, Body=stored)["ETag"]
    if stored == b"ours":
        complete(world.s3, upload, listed)
        assert world.get("a") == b"ours"
    else:
        with pytest.raises(Contested):
            complete(world.s3, upload, listed)
        world.clock.ahead = 30 * DAY
        world.vault.sync()
        with pytest.raises(pdpstore.IntegrityError):
            world.get("a")


def test_a_strict_client_does_not_read_back_a_part_that_it_forgot(world, monkeypatch):
    monkeypatch.setattr(multipart, "REMEMBERED_EXTENTS", 0)
    monkeypatch.setattr(multipart, "IDLE_SECONDS", -1)
    upload = begin_upload(world)
    etag = world.s3.upload_part(**upload, PartNumber=1, Body=b"ours")["ETag"]
    with pytest.raises(ClientError, match="left for too long"):
        complete(world.s3, upload, etag)


@pytest.mark.parametrize("operation", ["copy_object", "upload_part_copy"])
def test_a_copy_of_a_source_that_the_store_denies_is_not_sent(world, operation):
    world.plain.put_object(Bucket=BUCKET, Key="hidden", Body=b"them")
    world.store.lie = lambda method, path, honestly: Reply(404, {}, b"") if path.endswith("/hidden") else honestly()
    target = begin_upload(world) | {"PartNumber": 1} if "part" in operation else {"Bucket": BUCKET, "Key": "a"}
    with pytest.raises(ClientError, match="NoSuchKey"):
        getattr(world.s3, operation)(**target, CopySource=f"{BUCKET}/hidden")
    assert world.stored("a") == CONTENT


def test_a_head_checks_an_object_that_is_newer_than_the_cached_commit(world, tmp_path):
    def shorten(method, path, honestly):
        reply = honestly()
        reply.headers |= {"content-length": "0"} if path.endswith("/new") else {}
        return reply

    other = tmp_path / "other"
    invitation = world.vault.add_member(pdpstore.identity(home=other), "other")
    world.get("a")
    pdpstore.join(invitation, client=world.plain, home=other).put("new", CONTENT)
    world.store.lie = shorten
    with pytest.raises(pdpstore.IntegrityError):
        world.s3.head_object(Bucket=BUCKET, Key="new")


def test_a_strict_client_takes_no_size_of_an_untracked_object(world):
    world.plain.put_object(Bucket=BUCKET, Key="invented", Body=b"")
    with pytest.raises(pdpstore.IntegrityError, match="not tracked"):
        world.s3.head_object(Bucket=BUCKET, Key="invented")
    with pytest.raises(pdpstore.IntegrityError, match="not tracked"):
        world.file_system().info(f"{BUCKET}/invented")


@pytest.mark.parametrize("asked", [{"PartNumber": 1}, {"Range": "bytes=0-99"}])
def test_a_head_of_a_part_cannot_reach_past_the_object(world, asked):
    def lengthen(method, path, honestly):
        reply = honestly()
        if (method, path) == ("HEAD", f"/{BUCKET}/a") and "content-range" in reply.headers:
            reply.headers["content-length"] = str(len(CONTENT) + 1)
        return reply

    assert world.s3.head_object(Bucket=BUCKET, Key="a", **asked)["ContentLength"] in (100, len(CONTENT))
    world.store.lie = lengthen
    with pytest.raises(pdpstore.Error):
        world.s3.head_object(Bucket=BUCKET, Key="a", **asked)


@pytest.mark.parametrize("world", ["mirrored"], indirect=True)
def test_a_size_from_a_mirror_is_not_used_to_cut_a_newer_write(world, monkeypatch):
    def fail_heads(method, path, honestly):
        return Reply(500, {}, b"") if (method, path) == ("HEAD", f"/{BUCKET}/a") else honestly(without=["If-Match"])

    def overwrite_after_head(call, target):
        answer = head_object(call, target)
        world.store.lie = None
        world.put("a", data(2 * len(CONTENT), 1))
        return answer

    monkeypatch.setattr(dispatch, "head_object", overwrite_after_head)
    world.store.lie = fail_heads
    with pytest.raises(S3DownloadFailedError):
        world.download("a", TransferConfig(use_threads=False))


def test_an_etag_stays_tied_to_its_write_however_much_else_is_read(world, monkeypatch):
    def one_etag(method, path, honestly):
        reply = honestly(without=["If-Match"])
        reply.headers |= {"etag": '"same"'} if path.endswith("/a") else {}
        return reply

    monkeypatch.setattr(same_write, "_REMEMBERED", 1)
    monkeypatch.setattr("pdpstore_adapters.wrapper.call._writes_by_etag", same_write.WritesByEtag())
    world.store.lie = one_etag
    assert world.get("a", Range="bytes=0-9", IfMatch='"same"') == CONTENT[:10]
    world.get("b")
    world.put("a", CONTENT[::-1])
    with pytest.raises(ClientError, match="PreconditionFailed"):
        world.get("a", Range="bytes=10-19", IfMatch='"same"')


@pytest.mark.parametrize(
    ("status", "code"), [(404, "NoSuchBucket"), (400, "NoSuchUpload"), (400, "NoSuchBucketPolicy")]
)
def test_no_error_about_the_records_makes_an_object_look_absent(world, status, code):
    def refuse_records(method, path, honestly):
        is_record = ".pdpstore" in path or path.count("/") == 1
        return Reply(status, {}, f"<Error><Code>{code}</Code></Error>".encode()) if is_record else honestly()

    world.store.lie = refuse_records
    with pytest.raises(pdpstore.Error):
        pdpstore.wrap(world.store.boto3(), home=world.home).head_object(Bucket=BUCKET, Key="a")


class Sink:
    """A destination that cannot seek, such as a pipe."""

    def __init__(self):
        self.written = b""

    def write(self, piece):
        self.written += piece


@pytest.mark.parametrize("cuts", [1, 3])
def test_a_cut_connection_repeats_nothing_in_a_sink_that_cannot_seek(app, s3_server, cuts):
    def cut(request):
        reply = request.forward()
        reply.cut_at = len(reply.body) // 2
        return reply

    content = data(2 * MIB)
    app.put("file", content)
    with proxy_for(s3_server.endpoint) as proxy:
        proxy.spoil("GET", cut, times=cuts, when="/file")
        client = pdpstore.wrap(replace(s3_server, endpoint=proxy.endpoint).client())
        client.download_fileobj(app.bucket, "file", sink := Sink(), Config=TransferConfig(use_threads=False))
    assert sink.written == content
