"""A store that acknowledges a write and drops it gets no commit that excuses the loss."""

import time
from dataclasses import replace

import pytest
from botocore.exceptions import ClientError

import pdpstore
from pdpstore.errors import Contested
from pdpstore.log.record_files import PendingFile
from pdpstore.records.codec import from_file
from pdpstore.vault.pending_writes import as_metadata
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
