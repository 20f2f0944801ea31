"""A store that acknowledges a write and drops it gets no commit that excuses the loss."""

import io
import os
import time
import warnings
from contextlib import suppress
from dataclasses import replace

import fsspec
import pytest
from botocore.exceptions import ClientError

import pdpstore
from pdpstore.errors import Contested, Denied, RolledBack
from pdpstore.log.record_files import PendingFile
from pdpstore.records.codec import from_file
from pdpstore.vault import backlog
from pdpstore.vault.pending_writes import as_metadata
from tests.harness.audits import Clock
from tests.harness.proxy import Reply, error, xml
from tests.harness.support import BLOCK, data, flip, statuses


@pytest.fixture
def vault(bucket, relay):
    return pdpstore.init(f"s3://{bucket}", block_size=BLOCK)


@pytest.fixture
def new_client(vault, s3_server, relay):
    relayed = replace(s3_server, endpoint=relay.endpoint)
    return lambda: pdpstore.wrap(relayed.client(retries={"total_max_attempts": 1}), strict=True)


def test_deleting_an_old_version_does_not_excuse_a_dropped_put(new_client, s3, relay, bucket):
    def prune_and_drop(request):
        new_client().delete_object(Bucket=bucket, Key="a", VersionId=oldest)
        return Reply(200, {"etag": '"abc"', "x-amz-version-id": "third"})

    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    client = new_client()
    oldest = client.put_object(Bucket=bucket, Key="a", Body=b"first")["VersionId"]
    client.put_object(Bucket=bucket, Key="a", Body=b"second")
    relay.spoil("PUT", prune_and_drop, times=1, when=f"{bucket}/a")
    with pytest.raises(Contested, match="did not keep"):
        client.put_object(Bucket=bucket, Key="a", Body=b"third")


def test_an_absent_object_does_not_excuse_a_dropped_completion(new_client, relay, bucket):
    def pretend(request):
        relay.spoil("HEAD", lambda _: Reply(404), when=f"{bucket}/a")
        return xml('<CompleteMultipartUploadResult><ETag>"x-1"</ETag></CompleteMultipartUploadResult>')

    client = new_client()
    upload = {"Bucket": bucket, "Key": "a"}
    upload["UploadId"] = client.create_multipart_upload(**upload)["UploadId"]
    relay.spoil("PUT", error(500, "InternalError"), times=1, when="partNumber")
    with pytest.raises(ClientError):
        client.upload_part(**upload, PartNumber=1, Body=b"new")
    relay.spoil("POST", pretend, times=1, when="uploadId")
    with pytest.raises(Contested, match="write it again"):
        client.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": '"x"'}]})


def test_a_move_keeps_its_source_if_a_failed_put_takes_the_destination(vault, new_client, relay, bucket, monkeypatch):
    def swap_and_stall(request):
        reply = request.forward()
        if (request.method == "POST") == ("uploadId" in request.target):
            failed[0].forward()
            monkeypatch.setattr(time, "time", lambda: now() + 61)
        return reply

    now = time.time
    failed = []
    relay.spoil("PUT", lambda put: failed.append(put) or error(500, "InternalError")(put), 1, f"{bucket}/b")
    with pytest.raises(ClientError):
        new_client().put_object(Bucket=bucket, Key="b", Body=b"draft")
    vault.put("a", b"precious")
    for method in ("PUT", "POST"):
        relay.spoil(method, swap_and_stall, when=f"{bucket}/b")
    with pytest.raises(Contested, match="stays tracked"):
        vault.move("a", "b")
    assert vault.get("a") == b"precious"


def test_a_finding_follows_a_copy_that_another_process_commits(vault, new_client, s3, relay, bucket):
    def attach_record_and_stall(request):
        reply = request.forward()
        metadata = as_metadata(from_file(pending[0], PendingFile, "").record)
        s3.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/b", Metadata=metadata, MetadataDirective="REPLACE")
        pdpstore.open(vault.place).put("unrelated", b"x")
        return reply

    pending = []
    vault.put("a", data(300 * BLOCK))
    flip(vault.place, "a", 150 * BLOCK)
    assert statuses(vault.audit(full=True)) == {"a": "corrupt"}
    client = new_client()
    relay.spoil("PUT", lambda put: pending.append(put.body) or put.forward(), times=1, when="/pending/")
    relay.spoil("PUT", attach_record_and_stall, times=1, when=f"{bucket}/b")
    client.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    client.delete_object(Bucket=bucket, Key="a")
    assert list(statuses(vault.audit(blocks=1))) == ["b"]


def test_a_move_leaves_a_write_that_replaced_its_source_meanwhile(vault, relay, bucket):
    def overwrite_source(request):
        pdpstore.open(vault.place).put("a", b"newer")
        return request.forward()

    vault.put("a", b"older")
    relay.spoil("PUT", overwrite_source, times=1, when=f"{bucket}/b")
    vault.move("a", "b")
    assert {found.key: vault.get(found.key) for found in vault.list()} == {"a": b"newer", "b": b"older"}
    assert vault.audit().verdict == "intact"


@pytest.mark.parametrize("status, code", [(400, "InvalidRequest"), (403, "AccessDenied"), (412, "PreconditionFailed")])
def test_a_put_that_the_store_refused_cannot_be_shown_later(vault, relay, bucket, status, code):
    held = []
    vault.put("a", b"kept")
    relay.spoil("PUT", lambda put: held.append(put) or error(status, code)(put), times=1, when=f"{bucket}/a")
    with pytest.raises(pdpstore.Error):
        vault.put("a", b"refused")
    assert held[0].forward().status == 200
    with pytest.raises(RolledBack):
        vault.get("a")


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
@pytest.mark.parametrize("is_kept", [True, False])
def test_while_the_log_is_down_a_read_gives_the_clients_own_write_or_fails(vault, relay, s3, bucket, is_kept):
    vault.put("a", b"older")
    metadata = s3.head_object(Bucket=bucket, Key="a")["Metadata"]
    writer = pdpstore.open(vault.place, commit="background")
    relay.spoil("PUT", error(403, "AccessDenied"), when=".pdpstore/log")
    writer.put("a", b"newer")
    try:
        if is_kept:
            assert writer.get("a") == b"newer"
        else:
            s3.put_object(Bucket=bucket, Key="a", Body=b"older", Metadata=metadata)
            with pytest.raises(pdpstore.Unavailable, match="does not show that write"):
                writer.get("a")
    finally:
        relay.reset()
        pdpstore.flush()


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
def test_fsspec_does_not_read_an_object_as_empty_after_a_newer_write(vault, relay):
    vault.put("a", b"")
    relay.spoil("PUT", error(403, "AccessDenied"), when=".pdpstore/log")
    pdpstore.open(vault.place, commit="background").put("a", b"content")
    files = fsspec.filesystem("pdpstore", vault=vault.place)
    try:
        with pytest.raises(Denied):  # it commits the write first
            files.cat("a")
    finally:
        relay.reset()
        pdpstore.flush()
    assert files.cat("a") == b"content"


def test_not_modified_is_not_believed_of_an_etag_that_stood_for_other_bytes(new_client, relay, bucket):
    def one_etag(request):
        if "If-None-Match" in request.headers:
            return Reply(304)
        reply = request.forward()
        return replace(reply, headers=reply.headers | {"etag": '"same"'} if reply.status < 300 else reply.headers)

    for method in ("PUT", "GET", "HEAD"):
        relay.spoil(method, one_etag, when=f"{bucket}/a")
    client = new_client()
    where = {"Bucket": bucket, "Key": "a"}
    client.put_object(**where, Body=b"older")
    etag = client.get_object(**where)["ETag"]
    with pytest.raises(ClientError, match="304"):
        client.get_object(**where, IfNoneMatch=etag)
    client.put_object(**where, Body=b"newer")
    assert client.get_object(**where, IfNoneMatch=etag)["Body"].read() == b"newer"
    client.delete_object(**where)
    with pytest.raises(ClientError, match="NoSuchKey"):
        client.get_object(**where, IfNoneMatch=etag)


@pytest.mark.parametrize("is_same_home", [True, False])
def test_an_earlier_write_does_not_excuse_a_dropped_put(vault, relay, bucket, tmp_path, monkeypatch, is_same_home):
    clock = Clock(monkeypatch)
    vault.put("warm", b"x")
    home = None if is_same_home else tmp_path / "other"
    pdpstore.import_key(vault.export_key(), home=home)
    pdpstore.open(vault.place, home=home).put("a", b"first")
    clock.ahead += 0 if is_same_home else 600
    relay.spoil("PUT", lambda _: Reply(200, {"etag": '"abc"'}), times=1, when=f"{bucket}/a")
    with suppress(Contested):
        vault.put("a", b"second")
        assert pdpstore.open(vault.place).audit().verdict == "damaged"


def _claim_completion(relay, etag):
    answer = xml(f"<CompleteMultipartUploadResult><ETag>{etag}</ETag></CompleteMultipartUploadResult>")
    relay.spoil("POST", lambda _: answer, times=1, when="uploadId")


def test_the_older_object_does_not_pass_for_a_completion_with_other_parts(new_client, s3, relay, bucket):
    client = new_client()
    upload = {"Bucket": bucket, "Key": "a"}
    _claim_completion(relay, client.put_object(**upload, Body=b"old")["ETag"])
    upload["UploadId"] = client.create_multipart_upload(**upload)["UploadId"]
    sent = [one.upload_part(**upload, PartNumber=n, Body=b"new") for n, one in enumerate((client, s3), 1)]
    parts = [{"PartNumber": number, "ETag": part["ETag"]} for number, part in enumerate(sent, 1)]
    with pytest.raises(Contested):
        client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})


def test_a_part_for_an_upload_that_has_ended_is_not_acknowledged(new_client, relay, bucket):
    client = new_client()
    upload = {"Bucket": bucket, "Key": "a"}
    upload["UploadId"] = client.create_multipart_upload(**upload)["UploadId"]
    client.abort_multipart_upload(**upload)
    relay.spoil("PUT", lambda _: Reply(200, {"etag": '"p"'}), when="uploadId")
    with pytest.raises(pdpstore.Unavailable, match="has ended"):
        client.upload_part(**upload, PartNumber=1, Body=b"new")


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
def test_a_mirror_does_not_answer_with_what_a_background_write_replaced(bucket, relay, tmp_path):
    pdpstore.init(f"s3://{bucket}", block_size=BLOCK, sites=[tmp_path / "mirror"]).put("a", b"older")
    writer = pdpstore.open(f"s3://{bucket}", commit="background")
    relay.spoil("PUT", error(500, "InternalError"), when=".pdpstore/log")
    writer.put("a", b"newer")
    relay.spoil("GET", error(500, "InternalError"))
    try:
        with pytest.raises(pdpstore.Unavailable):
            pdpstore.open(tmp_path / "mirror").get("a")
    finally:
        relay.reset()
        pdpstore.flush()


def test_the_version_of_an_uncommitted_write_cannot_pass_for_untracked(vault, s3_server, s3, relay, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    relayed = replace(s3_server, endpoint=relay.endpoint).client(retries={"total_max_attempts": 1})
    client = pdpstore.wrap(relayed, commit="background")
    relay.spoil("PUT", error(403, "AccessDenied"), when=".pdpstore/log")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdpstore.errors.StoreWarning)
        version = client.put_object(Bucket=bucket, Key="a", Body=b"honest")["VersionId"]
        forged = Reply(200, {"etag": '"abc"', "x-amz-version-id": version, "content-length": "6"}, b"forged")
        relay.spoil("GET", lambda _: forged, when=f"versionId={version}")
        with pytest.raises(pdpstore.Error, match="could not be committed"):
            client.get_object(Bucket=bucket, Key="a", VersionId=version)
        relay.reset()
        assert client.get_object(Bucket=bucket, Key="a", VersionId=version)["Body"].read() == b"honest"


def test_a_slow_write_keeps_the_version_that_its_caller_was_given(new_client, vault, s3, relay, bucket, monkeypatch):
    def bare(request):
        reply = request.forward()
        reply.headers.pop("x-amz-version-id", None)
        reply.headers.pop("x-amz-meta-pdpstore", None)
        reply.headers["etag"] = '"other"'
        return reply

    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    monkeypatch.setattr("pdpstore.vault.commit_write.signed_just_now", lambda _: False)
    for method in ("HEAD", "GET"):
        relay.spoil(method, bare, when=f"{bucket}/a")
    version = new_client().put_object(Bucket=bucket, Key="a", Body=b"honest")["VersionId"]
    assert vault._handle.log.lookup(b"a")[1].entry.version == version


@pytest.mark.parametrize("size", [1000, 3 << 20])
@pytest.mark.parametrize("refused", ["/a", "/.pdpstore/"])
def test_a_put_can_be_retried_with_the_same_file(new_client, vault, relay, bucket, size, refused):
    client = new_client()
    client.put_object(Bucket=bucket, Key="a", Body=b"old")
    file = io.BytesIO(b"skipped" + (content := data(size)))
    file.seek(len(b"skipped"))
    relay.spoil("PUT", error(403, "AccessDenied"), when=bucket + refused)
    with pytest.raises((ClientError, pdpstore.Error)):
        client.put_object(Bucket=bucket, Key="a", Body=file)
    relay.reset()
    client.put_object(Bucket=bucket, Key="a", Body=file)
    assert vault.get("a") == content


def test_a_part_can_be_retried_with_the_same_file(new_client, vault, relay, bucket):
    client = new_client()
    upload = {"Bucket": bucket, "Key": "a"}
    upload["UploadId"] = client.create_multipart_upload(**upload)["UploadId"]
    file = io.BytesIO(b"the last part")
    relay.spoil("PUT", error(500, "InternalError"), times=1, when="partNumber")
    with pytest.raises(ClientError):
        client.upload_part(**upload, PartNumber=1, Body=file)
    etag = client.upload_part(**upload, PartNumber=1, Body=file)["ETag"]
    client.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]})
    assert vault.get("a") == b"the last part"


def test_a_retry_with_a_stream_that_was_used_up_is_refused(new_client, vault, relay, bucket):
    client = new_client()
    client.put_object(Bucket=bucket, Key="a", Body=b"old")
    reading, writing = os.pipe()
    os.write(writing, b"new")
    os.close(writing)
    with open(reading, "rb") as stream:
        relay.spoil("PUT", error(403, "AccessDenied"), times=1, when=f"{bucket}/a")
        with pytest.raises(ClientError):
            client.put_object(Bucket=bucket, Key="a", Body=stream)
        with pytest.raises(pdpstore.UsageError, match="open it again"):
            client.put_object(Bucket=bucket, Key="a", Body=stream)
    assert vault.get("a") == b"old"


@pytest.mark.parametrize("change", ["append", "append to a file", "put", "delete"])
def test_a_change_follows_the_background_write_of_another_handle(vault, relay, bucket, s3_server, monkeypatch, change):
    def keep_back(request):
        kept.append(request)
        return Reply(200, {"etag": f'"{"0" * 32}"'})

    monkeypatch.setattr(backlog, "INTERVAL_SECONDS", 2)
    kept = []
    files = fsspec.filesystem("pdpstore", vault=vault.place)
    files.pipe("other", b"a handle reads the notes of other writers only before its first write")
    vault.put("other" if change == "append to a file" else "a", b"older")
    relay.spoil("PUT", keep_back, times=1, when=f"{bucket}/a")
    client = pdpstore.wrap(replace(s3_server, endpoint=relay.endpoint).client(), commit="background")
    client.put_object(Bucket=bucket, Key="a", Body=b"first")
    if change == "append":
        with pytest.raises(RolledBack):
            vault.append("a", b"second")
    elif change == "append to a file":
        with pytest.raises(pdpstore.IntegrityError), files.open("a", "ab") as file:
            file.write(b"second")
    elif change == "put":
        vault.put("a", b"second")
    else:
        vault.delete("a")
    if change in ("put", "delete"):
        kept[0].forward()
    pdpstore.flush()
    sizes = {found.key: found.size for found in vault.list()}
    assert sizes.get("a") == {"put": len(b"second"), "delete": None}.get(change, len(b"first"))


@pytest.mark.parametrize("delay", ["slow store", "another home's sync"])
def test_the_version_id_that_a_put_returns_is_tracked(
    new_client, vault, s3, relay, bucket, delay, monkeypatch, tmp_path
):
    def under_another_id(request):
        reply = request.forward()
        if delay == "slow store":
            clock.ahead += 120
        else:
            pdpstore.open(vault.place, home=tmp_path / "other").sync()
        reply.headers["x-amz-version-id"] = "given"
        return reply

    clock = Clock(monkeypatch)
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    pdpstore.import_key(vault.export_key(), home=tmp_path / "other")
    relay.spoil("PUT", under_another_id, when=f"{bucket}/a")
    assert new_client().put_object(Bucket=bucket, Key="a", Body=b"real")["VersionId"] == "given"
    relay.spoil("GET", lambda _: Reply(200, {"x-amz-version-id": "given"}, b"fake"), when="versionId=given")
    with pytest.raises(pdpstore.IntegrityError, match="not what was stored"):
        new_client().get_object(Bucket=bucket, Key="a", VersionId="given")
    assert vault.audit(full=True).verdict == "intact"
    vault.verify_log()
