"""A wrapped client passes on no length, range, error code or decoding that the signed record does not bear out."""

import gzip
import io
import pickle
import re
from itertools import chain, repeat

import fsspec
import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError
from minio.commonconfig import REPLACE, CopySource

import pdpstore
from tests.harness.audits import DAY, Clock
from tests.harness.support import BLOCK, data, statuses
from tests.lying.host import Reply
from tests.lying.world import BUCKET, IN_PARTS, World

CONTENT = data(5 * BLOCK + 7)


@pytest.fixture(params=["plain"])
def world(request, moto_s3, tmp_path, monkeypatch):
    made = World(int(request.param == "versioned"), tmp_path, Clock(monkeypatch))
    made.put("a", CONTENT)
    return made


def lie_about_a(world, method, change):
    def lie(asked, path, honestly):
        reply = honestly()
        return change(reply) or reply if (asked, path) == (method, f"/{BUCKET}/a") else reply

    world.store.lie = lie


@pytest.mark.parametrize("status", [400, 416])
@pytest.mark.parametrize("config", [IN_PARTS, TransferConfig()], ids=["in parts", "whole"])
def test_an_invalid_range_error_leaves_no_hole_in_a_download(world, status, config):
    def refuse(reply):
        if not reply.headers.get("content-range", "").startswith("bytes 0-") or len(reply.body) == len(CONTENT):
            return Reply(status, {}, b"<Error><Code>InvalidRange</Code></Error>")
        return None

    lie_about_a(world, "GET", refuse)
    with pytest.raises(pdpstore.Unavailable):
        world.download("a", config)


def test_a_store_that_always_denies_the_range_is_asked_a_bounded_number_of_times(world):
    def refuse(reply):
        asked.append(reply)
        return Reply(416, {}, b"<Error><Code>InvalidRange</Code></Error>")

    asked = []
    lie_about_a(world, "GET", refuse)
    with pytest.raises(pdpstore.Unavailable):
        world.get("a")
    assert len(asked) == 40


def test_a_false_length_does_not_cut_a_managed_copy_short(world):
    false = {"content-length": "100", "content-range": f"bytes 0-99/{len(CONTENT)}"}
    lie_about_a(world, "HEAD", lambda reply: reply.headers.update(false))
    with pytest.raises(pdpstore.IntegrityError, match="another size"):
        world.s3.copy({"Bucket": BUCKET, "Key": "a"}, BUCKET, "new")


def test_an_encoding_that_the_writer_did_not_give_is_not_undone(world, tmp_path):
    world.put("a", packed := gzip.compress(CONTENT))
    lie_about_a(world, "GET", lambda reply: reply.headers.update({"content-encoding": "gzip"}))
    with pytest.warns(pdpstore.StoreWarning, match="as it is stored"):
        world.minio.fget_object(BUCKET, "a", str(tmp_path / "out"))
    assert (tmp_path / "out").read_bytes() == packed


@pytest.mark.parametrize("shown", [None, "identity", "deflate"])
def test_an_encoding_that_the_writer_gave_is_undone_whatever_the_store_says(world, shown):
    def relabel(reply):
        del reply.headers["content-encoding"]
        reply.headers |= {"content-encoding": shown} if shown else {}

    world.s3.put_object(Bucket=BUCKET, Key="a", Body=(packed := gzip.compress(CONTENT)), ContentEncoding="gzip")
    lie_about_a(world, "GET", relabel)
    assert world.minio.get_object(BUCKET, "a").read() == CONTENT
    as_stored = {"response-content-encoding": "identity"}
    assert world.minio.get_object(BUCKET, "a", extra_query_params=as_stored).read() == packed


def test_not_modified_is_believed_only_for_the_recorded_etag(world):
    etag = world.s3.head_object(Bucket=BUCKET, Key="a")["ETag"]
    lie_about_a(world, "GET", lambda reply: Reply(304, {}, b""))
    with pytest.raises(ClientError, match="304"):
        world.get("a", IfNoneMatch=etag)
    world.put("a", b"newer")
    once = iter([Reply(304, {}, b"")])
    lie_about_a(world, "GET", lambda reply: next(once, None))
    assert world.get("a", IfNoneMatch=etag) == b"newer"


def test_requests_under_one_etag_come_from_one_write_or_from_equal_bytes(world):
    def one_etag(method, path, honestly):
        reply = honestly(without=["If-Match"])
        reply.headers |= {"etag": '"same"'} if path.endswith("/a") else {}
        return reply

    world.store.lie = one_etag
    assert world.get("a", Range="bytes=0-9") == CONTENT[:10]
    world.put("a", CONTENT)
    assert world.get("a", Range="bytes=10-19", IfMatch='"same"') == CONTENT[10:20]
    world.put("a", data(len(CONTENT), 1))
    with pytest.raises(ClientError, match="PreconditionFailed"):
        world.get("a", Range="bytes=20-29", IfMatch='"same"')


@pytest.mark.parametrize("days", [0, 365])
def test_a_refused_put_cannot_stand_in_for_the_object(world, days):
    with pytest.raises(ClientError, match="PreconditionFailed"):
        world.s3.put_object(Bucket=BUCKET, Key="a", Body=b"{}", IfNoneMatch="*")
    record = world.store.last_record
    world.vault.sync()
    world.clock.ahead = days * DAY
    world.plain.put_object(Bucket=BUCKET, Key="a", Body=b"{}", Metadata={"pdpstore": record})
    world.vault.sync()
    assert statuses(world.vault.audit(full=True)) == {"a": "rolled-back"}
    with pytest.raises(pdpstore.IntegrityError):
        world.get("a")


@pytest.mark.parametrize("world", ["versioned"], indirect=True)
def test_deleting_an_old_version_does_not_sign_away_the_current_one(world):
    world.put("a", b"third")
    world.lose("a")
    world.prune("a")
    assert world.vault.audit(full=True).verdict == "damaged"
    assert next(world.vault.log("a")).action == "put"


@pytest.mark.parametrize("world", ["versioned"], indirect=True)
def test_an_audit_needs_no_right_to_read_versions(world):
    world.plain.put_object(Bucket=BUCKET, Key="a", Body=bytes(len(CONTENT)))
    versions = []
    world.plain.meta.events.register(
        "before-parameter-build.s3", lambda params, **_: versions.append(params.get("VersionId"))
    )
    assert world.vault.audit(blocks=1).verdict == "damaged"
    assert set(versions) == {None}


@pytest.mark.parametrize(("status", "code"), [(416, "InvalidRange"), (500, "InvalidRange"), (404, "NoSuchKey")])
def test_an_error_about_the_records_is_not_passed_on_as_one_about_the_object(world, status, code):
    def lie(method, path, honestly):
        is_listing = path.count("/") == 1
        return Reply(status, {}, f"<Error><Code>{code}</Code></Error>".encode()) if is_listing else honestly()

    world.plain.put_object(Bucket=BUCKET, Key="a", Body=CONTENT[::-1])  # so that a read must look at the log again
    world.store.lie = lie
    with pytest.raises(pdpstore.Unavailable):
        world.download("a", IN_PARTS)


@pytest.mark.parametrize("shown", ["part of it", "none", "none, ever"])
def test_if_match_holds_whatever_etag_the_store_shows(world, shown):
    def lie(method, path, honestly):
        reply = honestly(without=["If-Match"])
        if path == f"/{BUCKET}/a":
            reply.headers.pop("etag")
            reply.headers |= {"etag": etag[:-2] + '"'} if shown == "part of it" else {}
        return reply

    world.store.lie = lie if shown == "none, ever" else None
    etag = world.s3.head_object(Bucket=BUCKET, Key="a")["ETag"]
    assert world.get("a", IfMatch=etag) == CONTENT
    world.store.lie = None
    world.put("a", CONTENT[::-1])
    world.store.lie = lie
    with pytest.raises(ClientError, match="PreconditionFailed"):
        world.get("a", IfMatch=etag)


def test_a_store_that_gives_parts_no_etag_cannot_have_its_own_bytes_tagged(world):
    upload = {"Bucket": BUCKET, "Key": "a"}
    upload["UploadId"] = world.s3.create_multipart_upload(**upload)["UploadId"]
    world.s3.meta.events.register("after-call.s3.UploadPart", lambda parsed, **_: parsed.update(ETag='""'))
    parts = [{"PartNumber": 1, "ETag": world.s3.upload_part(**upload, PartNumber=1, Body=CONTENT)["ETag"]}]
    forged = world.plain.upload_part(**upload, PartNumber=1, Body=CONTENT[::-1])["ETag"]
    answer = world.store.answer

    def complete_with_forged(method, url, headers, body):
        is_completion = method == "POST" and "uploadId" in url
        return answer(method, url, headers, body.replace(b'""', forged.encode()) if is_completion else body)

    world.store.answer = complete_with_forged
    world.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert world.stored("a") == CONTENT[::-1]
    with pytest.raises(pdpstore.IntegrityError):
        world.get("a")


def test_a_finding_follows_a_copy_in_parts_and_a_delete(world):
    world.put("a", data(11 << 20))
    world.overwrite("a", b"x" + data(11 << 20)[1:])
    assert statuses(world.vault.audit(full=True)) == {"a": "corrupt"}
    in_parts = TransferConfig(multipart_threshold=5 << 20, multipart_chunksize=5 << 20, use_threads=False)
    world.s3.copy({"Bucket": BUCKET, "Key": "a"}, BUCKET, "renamed", Config=in_parts)
    world.s3.delete_object(Bucket=BUCKET, Key="a")
    assert statuses(world.vault.audit(blocks=1)) == {"renamed": "corrupt"}


def test_a_download_after_an_identical_upload_reads_each_byte_once(world):
    def count(reply):
        sizes.append(len(reply.body))

    sizes = []
    world.download("a", IN_PARTS)
    world.put("a", CONTENT)
    lie_about_a(world, "GET", count)
    assert (world.download("a", IN_PARTS), sum(sizes)) == (CONTENT, len(CONTENT))


@pytest.mark.parametrize("listing", ["list_objects", "list_objects_v2", "list_object_versions", "minio"])
def test_a_listing_with_a_key_outside_its_prefix_is_refused(world, listing):
    world.s3.put_object(Bucket=BUCKET, Key="prod/a", Body=b"wanted")

    def lie(method, path, honestly):
        reply = honestly()
        return Reply(reply.status, {}, re.sub(rb"<Key>prod(/|%2F)a<", b"<Key>a<", reply.body))

    world.store.lie = lie
    with pytest.raises(pdpstore.Unavailable, match="not under the prefix"):
        if listing == "minio":
            list(world.minio.list_objects(BUCKET, "prod/"))
        else:
            getattr(world.s3, listing)(Bucket=BUCKET, Prefix="prod/")


@pytest.mark.parametrize("way", ["copy", "move", "parts", "repair", "new basis", "undelete"])
def test_a_signed_encoding_stays_with_the_bytes(world, way, tmp_path):
    packed = gzip.compress(CONTENT)
    if way == "undelete":
        world.plain.put_bucket_versioning(Bucket=BUCKET, VersioningConfiguration={"Status": "Enabled"})
    world.s3.put_object(
        Bucket=BUCKET, Key="a" if way in ("copy", "move", "parts") else "b", Body=packed, ContentEncoding="gzip"
    )
    if way == "copy":
        world.s3.copy_object(Bucket=BUCKET, Key="b", CopySource=f"{BUCKET}/a")
    elif way == "move":
        world.vault.move("a", "b")
    elif way == "parts":
        config = TransferConfig(multipart_threshold=1)
        world.s3.upload_fileobj(io.BytesIO(packed), BUCKET, "b", {"ContentEncoding": "gzip"}, Config=config)
    elif way == "new basis":
        world.vault.add_member(pdpstore.identity(home=tmp_path / "ann"), "ann")
        world.vault.revoke("ann", reread=True)
    elif way == "undelete":
        marker = world.s3.delete_object(Bucket=BUCKET, Key="b")["VersionId"]
        world.s3.delete_object(Bucket=BUCKET, Key="b", VersionId=marker)
    else:
        world.plain.put_object(Bucket=BUCKET, Key="b", Body=bytes(len(packed)), ContentEncoding="gzip")
        (tmp_path / "good").write_bytes(packed)
        world.vault.repair("b", source=tmp_path / "good")
    assert world.minio.get_object(BUCKET, "b").read() == CONTENT


@pytest.mark.parametrize(
    "lie",
    [
        Reply(416, {}, b"<Error><Code>InvalidRange</Code><ActualObjectSize>10</ActualObjectSize></Error>"),
        Reply(416, {}, b"<Error><Code>InvalidRange</Code></Error>"),
        Reply(200, {"content-length": str(len(CONTENT))}, CONTENT),
    ],
    ids=["false size", "no size", "range ignored"],
)
def test_the_size_in_a_true_range_error_is_the_signed_one(world, lie):
    lie_about_a(world, "GET", lambda reply: lie)
    with pytest.raises(ClientError) as raised:
        world.s3.get_object(Bucket=BUCKET, Key="a", Range=f"bytes={2 * len(CONTENT)}-")
    assert raised.value.response["Error"]["ActualObjectSize"] == str(len(CONTENT))


@pytest.mark.parametrize("world", ["versioned"], indirect=True)
def test_the_loss_of_the_current_version_is_damage_when_it_is_asked_for_by_id(world):
    version = {"Bucket": BUCKET, "Key": "a", "VersionId": world.versions["a"][-1]}
    world.plain.delete_object(**version)
    with pytest.raises(pdpstore.IntegrityError):
        world.s3.head_object(**version)


def test_a_minio_copy_that_replaces_the_metadata_drops_the_signed_encoding(world):
    world.s3.put_object(Bucket=BUCKET, Key="b", Body=(packed := gzip.compress(CONTENT)), ContentEncoding="gzip")
    world.minio.copy_object(
        BUCKET, "a", CopySource(BUCKET, "b"), metadata={"kind": "archive"}, metadata_directive=REPLACE
    )
    lie_about_a(world, "GET", lambda reply: reply.headers.update({"content-encoding": "gzip"}))
    with pytest.warns(pdpstore.StoreWarning, match="as it is stored"):
        assert world.minio.get_object(BUCKET, "a").read() == packed


def test_a_head_of_a_part_gives_no_other_etag_than_the_confirmed_one(world):
    def another_etag(method, path, honestly):
        reply = honestly()
        if method == "HEAD" and path.endswith("/a") and next(is_callers):
            reply.headers["etag"] = '"another"'
            reply.headers.pop("content-range", None)
        return reply

    etag = world.s3.head_object(Bucket=BUCKET, Key="a")["ETag"]
    is_callers = chain([True], repeat(False))
    world.store.lie = another_etag
    assert world.s3.head_object(Bucket=BUCKET, Key="a", PartNumber=1)["ETag"] == etag


def test_a_condition_does_not_lead_from_a_tracked_write_to_an_invented_object(world):
    lenient = pdpstore.wrap(world.store.boto3(), home=world.home)
    etag = lenient.get_object(Bucket=BUCKET, Key="a", Range="bytes=0-9")["ETag"]
    world.s3.delete_object(Bucket=BUCKET, Key="a")
    lie_about_a(world, "GET", lambda reply: Reply(200, {"etag": etag, "content-length": "6"}, b"forged"))
    with pytest.warns(pdpstore.UntrackedWarning), pytest.raises(ClientError, match="PreconditionFailed"):
        lenient.get_object(Bucket=BUCKET, Key="a", IfMatch=etag)


@pytest.mark.parametrize("cache", ["none", "all"])
def test_a_pickled_file_does_not_go_on_in_another_write(tmp_path, cache):
    vault = pdpstore.init(tmp_path / "vault")
    vault.put("a", b"A" * 20)
    with fsspec.filesystem("pdpstore").open(f"{vault.place}/a", cache_type=cache) as file:
        file.read(10)
        pickled = pickle.dumps(file)
    assert pickle.loads(pickled).read() == b"A" * 10
    vault.put("a", b"B" * 20)
    with pytest.raises(pdpstore.errors.Contested):
        pickle.loads(pickled).read()
