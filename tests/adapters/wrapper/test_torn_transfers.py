"""A store that shows two real writes in turn, or a false end, gets no mix of them past any transfer manager."""

import gzip
import io
import os
import re
import subprocess
from dataclasses import replace

import pytest
from boto3.s3.transfer import S3Transfer, TransferConfig
from botocore.exceptions import ClientError
from minio.commonconfig import ComposeSource
from minio.error import S3Error

import pdpstore
from tests.adapters.wrapper.test_aws_cli_setup import PROGRAMS
from tests.harness.client_faults import S3DownloadFailedError
from tests.harness.proxy import Reply, error, xml
from tests.harness.support import cli

MIB = 1 << 20
IN_PARTS = TransferConfig(multipart_threshold=MIB, multipart_chunksize=MIB, max_concurrency=1)
REFUSED = (pdpstore.Error, ClientError, S3DownloadFailedError)


@pytest.fixture
def relayed(s3_server, relay):
    return replace(s3_server, endpoint=relay.endpoint)


@pytest.fixture
def vault(bucket, relay):
    return pdpstore.init(f"s3://{bucket}", block_size=1 << 16)


@pytest.fixture
def client(vault, relayed):
    return pdpstore.wrap(relayed.client(retries={"total_max_attempts": 1}), strict=True)


@pytest.fixture
def failed_put(client, relay, bucket):
    """The application's put of "a" gets an error. Returns the request, which the store can carry out later."""

    def put(body):
        held = []
        relay.spoil("PUT", lambda put: held.append(put) or error(500, "InternalError")(put), 1, f"{bucket}/a")
        with pytest.raises(ClientError):
            client.put_object(Bucket=bucket, Key="a", Body=body)
        return held[0]

    return put


@pytest.mark.parametrize("meanwhile", ["failed put", "overwrite", "delete"])
def test_another_writes_end_does_not_end_a_download(vault, client, relay, bucket, failed_put, tmp_path, meanwhile):
    def answer(request):
        if request.headers["Range"].startswith("bytes=0-"):
            return request.forward()
        if changes:
            changes.pop()()
        return error(416, "InvalidRange")(request)

    vault.put("a", b"A" * 3 * MIB)
    changes = [lambda: vault.delete("a") if meanwhile == "delete" else vault.put("a", b"short")]
    if meanwhile == "failed put":
        changes = [failed_put(b"short").forward]
    relay.spoil("GET", answer, when=f"{bucket}/a")
    with pytest.raises(REFUSED):
        client.download_file(bucket, "a", str(tmp_path / "out"), Config=IN_PARTS)


@pytest.mark.parametrize("status", [416, 404])
def test_a_denied_version_leaves_no_hole_in_a_download(vault, client, s3, relay, bucket, tmp_path, status):
    def answer(request):
        if not request.headers["Range"].startswith(f"bytes={MIB}-"):
            return request.forward()
        relay.spoil("HEAD", error(404, "NoSuchVersion"), when="versionId")
        return error(status, "InvalidRange")(request)

    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    version = client.put_object(Bucket=bucket, Key="a", Body=b"A" * 3 * MIB)["VersionId"]
    relay.spoil("GET", answer, when=f"{bucket}/a")
    with pytest.raises(REFUSED):
        client.download_file(bucket, "a", str(tmp_path / "out"), {"VersionId": version}, Config=IN_PARTS)


def test_the_applications_own_manager_does_not_restart_on_another_write(
    vault, client, relay, bucket, failed_put, tmp_path
):
    def cut(request):
        reply = request.forward()
        reply.cut_at = 2 * MIB
        shorter.forward()
        return reply

    vault.put("a", b"A" * 3 * MIB)
    shorter = failed_put(b"B" * 5)
    relay.spoil("GET", cut, times=1, when=f"{bucket}/a")
    with pytest.raises(REFUSED):
        S3Transfer(client).download_file(bucket, "a", str(tmp_path / "out"))


@pytest.mark.slow
@pytest.mark.parametrize("version", PROGRAMS)
def test_the_aws_cli_needs_no_etag_from_a_listing(vault, relay, bucket, tmp_path, monkeypatch, version):
    def without_etags(request):
        reply = request.forward()
        reply.body = re.sub(b"<ETag>.*?</ETag>", b"<ETag>*</ETag>", reply.body)
        return reply

    def overwrite_first(request):
        vault.put("d/a", b"B" * 9 * MIB)
        return request.forward()

    aws = PROGRAMS[version] or pytest.skip("PDPSTORE_TEST_AWS_CLI_2 does not name the AWS CLI, version 2")
    (tmp_path / "config").write_text("[default]\ns3 =\n  max_concurrent_requests = 1\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    assert cli("setup-aws-cli", "--aws", aws).code == 0
    vault.put("d/a", b"A" * 9 * MIB)
    relay.spoil("GET", without_etags, when="prefix=d")
    relay.spoil("GET", lambda request: request.forward(), times=1, when="/d/a")
    relay.spoil("GET", overwrite_first, times=1, when="/d/a")
    command = [aws, "--endpoint-url", relay.endpoint, "s3", "cp", "--recursive", f"s3://{bucket}/d", tmp_path / "out"]
    ran = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (ran.returncode, os.listdir(tmp_path / "out")) == (1, []), ran.stderr
    assert "expected ETag" in ran.stderr or "written again" in ran.stderr


def test_an_etag_that_was_shown_for_two_writes_is_no_condition_for_either(vault, client, s3, relay, bucket, failed_put):
    def same_etag(request):
        reply = request.forward()
        reply.headers["etag"] = etag
        return reply

    etag = client.put_object(Bucket=bucket, Key="a", Body=b"A" * 200_000)["ETag"]
    client.head_object(Bucket=bucket, Key="a")
    old = s3.get_object(Bucket=bucket, Key="a")
    failed_put(b"B" * 190_000).forward()
    relay.spoil("GET", same_etag, when=f"{bucket}/a")
    assert client.get_object(Bucket=bucket, Key="a", Range="bytes=0-9")["Body"].read() == b"B" * 10
    s3.put_object(Bucket=bucket, Key="a", Body=old["Body"].read(), Metadata=old["Metadata"])
    with pytest.raises(ClientError, match="PreconditionFailed"):
        client.get_object(Bucket=bucket, Key="a", Range="bytes=10-", IfMatch=etag)


def test_an_etag_that_xml_changes_gets_no_part_of_a_composition_read_back(vault, relayed, relay, bucket):
    def odd_etag(request):
        reply = request.forward()
        reply.body = reply.body.replace(b"</ETag>", b"&#13;x</ETag>")
        return reply

    vault.put("source", b"A" * 100)
    relay.spoil("PUT", odd_etag, when="partNumber")
    with pytest.raises(S3Error, match="not those that were uploaded"):
        pdpstore.wrap(relayed.minio()).compose_object(bucket, "b", [ComposeSource(bucket, "source", offset=10)])


@pytest.mark.parametrize("version", ["v" * 1025, "v\xa0v"], ids=["long", "unprintable"])
def test_a_version_id_that_cannot_be_recorded_does_not_pass_for_untracked(vault, relayed, relay, bucket, version):
    vault.put("a", b"ours")
    relay.spoil("GET", lambda _: Reply(200, {"etag": '"e"', "x-amz-version-id": version}, b"them"), when="versionId")
    with pytest.raises(pdpstore.IntegrityError, match="version id"):
        pdpstore.wrap(relayed.client()).get_object(Bucket=bucket, Key="a", VersionId=version)


@pytest.mark.parametrize("etag", ['"x,y"', '"*"', '" x"', '""', '"a"b"', '"pdpstore-00"'])
def test_no_etag_lets_a_conditional_read_or_copy_continue_with_another_write(vault, client, relay, bucket, etag):
    def odd_etag(request):
        reply = request.forward()
        reply.headers["etag"] = etag
        return reply

    vault.put("a", b"A" * 20)
    relay.spoil("GET", odd_etag, when=f"{bucket}/a")
    given = client.get_object(Bucket=bucket, Key="a", Range="bytes=0-9")["ETag"]
    assert client.get_object(Bucket=bucket, Key="a", Range="bytes=10-", IfMatch=given)["Body"].read() == b"A" * 10
    vault.put("a", b"B" * 20)
    with pytest.raises(ClientError, match="written again"):
        client.get_object(Bucket=bucket, Key="a", Range="bytes=10-", IfMatch=given)
    with pytest.raises(ClientError, match="written again"):
        client.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a", CopySourceIfMatch=given)


@pytest.mark.parametrize(
    "asked", [{"PartNumber": 1}, {"Range": f"bytes=2-{2**64}"}, {"Range": "Bytes=2-5"}, {"Range": "bytes=-8-3"}]
)
def test_the_store_cannot_choose_the_slice_for_an_unusual_request(vault, client, relay, bucket, asked):
    vault.put("a", b"0123456789abcdefghij")
    relay.spoil("GET", lambda _: Reply(206, {"content-range": "bytes 12-15/20"}, b"cdef"), 1, f"{bucket}/a")
    with pytest.raises(pdpstore.Unavailable, match="another range"):
        client.get_object(Bucket=bucket, Key="a", **asked)


def test_an_encoding_copied_from_a_reply_is_kept_but_not_signed(vault, client, relayed, relay, bucket, tmp_path):
    def say_gzip(request):
        reply = request.forward()
        reply.headers["content-encoding"] = "gzip"
        return reply

    vault.put("a", packed := gzip.compress(b"text"))
    relay.spoil("HEAD", say_gzip, 1, f"{bucket}/a")
    encoding = client.head_object(Bucket=bucket, Key="a")["ContentEncoding"]
    client.put_object(Bucket=bucket, Key="a", Body=packed, ContentEncoding=encoding)
    assert client.head_object(Bucket=bucket, Key="a")["ContentEncoding"] == "gzip"
    pdpstore.wrap(relayed.minio()).fget_object(bucket, "a", str(tmp_path / "out"))
    assert (tmp_path / "out").read_bytes() == packed


def test_a_completion_with_no_parts_signs_nothing(vault, client, s3, relay, bucket):
    def complete(request):
        etag = s3.put_object(Bucket=bucket, Key="a", Body=b"them")["ETag"]
        return xml(f"<CompleteMultipartUploadResult><ETag>{etag}</ETag></CompleteMultipartUploadResult>")

    upload = client.create_multipart_upload(Bucket=bucket, Key="a")["UploadId"]
    relay.spoil("POST", complete, when="uploadId")
    with pytest.raises(pdpstore.Unavailable, match="no parts"):
        client.complete_multipart_upload(Bucket=bucket, Key="a", UploadId=upload, MultipartUpload={"Parts": []})
    assert list(vault.list()) == []


def test_deleting_a_version_does_not_bring_a_refused_write_back(vault, client, s3, relay, bucket):
    def delete_and_plant(request):
        reply = request.forward()
        s3.put_object(**at, Body=b"refused", Metadata={"pdpstore": refused.headers["x-amz-meta-pdpstore"]})
        return reply

    at = {"Bucket": bucket, "Key": "a"}
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    client.put_object(**at, Body=b"first")
    with pytest.raises(ClientError, match="PreconditionFailed"):
        client.put_object(**at, Body=b"refused", IfNoneMatch="*")
    refused = [request for request in relay.requests if request.method == "PUT" and request.target.endswith("/a")][-1]
    newest = client.put_object(**at, Body=b"a mistake")["VersionId"]
    relay.spoil("DELETE", delete_and_plant, times=1, when="/a")
    client.delete_object(**at, VersionId=newest)
    with pytest.raises(pdpstore.IntegrityError):
        client.get_object(**at)


def test_at_a_second_url_a_bucket_must_hold_the_vault_that_its_key_names(s3, s3_server, relayed, bucket):
    other = s3_server.new_bucket()
    pdpstore.init(f"s3://{bucket}", client=s3).put("a", b"production")
    pdpstore.init(f"s3://{other}", client=s3).put("a", b"staging")
    for found in s3.list_objects_v2(Bucket=other)["Contents"]:
        s3.copy_object(Bucket=bucket, Key=found["Key"], CopySource={"Bucket": other, "Key": found["Key"]})
    with pytest.raises(pdpstore.IntegrityError):
        pdpstore.wrap(relayed.client()).get_object(Bucket=bucket, Key="a")


@pytest.mark.parametrize(
    ("hiding", "refusal"), [((403, "AccessDenied"), "AccessDenied"), ((404, "NoSuchKey"), "no vault")]
)
def test_at_a_second_url_a_strict_client_takes_no_absence_from_a_hidden_vault(
    s3, relayed, relay, bucket, hiding, refusal
):
    pdpstore.init(f"s3://{bucket}", client=s3).put("log", b"first")
    relay.spoil("GET", error(*hiding), when=".pdpstore")
    relay.spoil("HEAD", error(404, "NoSuchKey"), when="/log")
    with pytest.raises(REFUSED, match=refusal):
        pdpstore.wrap(relayed.client(), strict=True).head_object(Bucket=bucket, Key="log")


def test_a_version_id_from_a_verified_reply_does_not_lead_to_an_invented_object(vault, relayed, relay, bucket):
    def with_false_version(request):
        reply = request.forward()
        reply.headers["x-amz-version-id"] = "false"
        return reply

    vault.put("a", b"genuine")
    lenient = pdpstore.wrap(relayed.client())
    relay.spoil("HEAD", with_false_version, when=f"{bucket}/a")
    shown = lenient.head_object(Bucket=bucket, Key="a")
    forged = Reply(200, {"etag": shown["ETag"], "x-amz-version-id": "false"}, b"forged!")
    relay.spoil("GET", lambda _: forged, when="versionId=false")
    with pytest.warns(pdpstore.UntrackedWarning), pytest.raises(ClientError, match="PreconditionFailed"):
        lenient.get_object(Bucket=bucket, Key="a", IfMatch=shown["ETag"], VersionId=shown["VersionId"])


def test_the_store_cannot_rename_the_result_of_an_upload_in_parts(vault, client, relayed, relay, bucket):
    def about_another_key(request):
        reply = request.forward()
        return replace(reply, body=reply.body.replace(b"<Key>big</Key>", b"<Key>other</Key>"))

    relay.spoil("POST", about_another_key)
    size = 5 * MIB + 1
    result = pdpstore.wrap(relayed.minio()).put_object(bucket, "big", io.BytesIO(bytes(size)), size, part_size=5 * MIB)
    assert (result.bucket_name, result.object_name, bool(result.etag)) == (bucket, "big", True)
    created = client.create_multipart_upload(Bucket=bucket, Key="big")
    upload = {name: created[name] for name in ("Bucket", "Key", "UploadId")}
    part = {"PartNumber": 1, "ETag": client.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}
    assert client.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})["Key"] == "big"


def test_a_conditional_read_can_start_again_once_its_object_is_untracked(vault, relayed, bucket):
    lenient = pdpstore.wrap(relayed.client())
    vault.put("a", b"content")
    condition = {"Bucket": bucket, "Key": "a", "IfMatch": lenient.head_object(Bucket=bucket, Key="a")["ETag"]}
    lenient.get_object(**condition)["Body"].read()
    vault.untrack("a")
    with pytest.warns(pdpstore.UntrackedWarning):
        lenient.head_object(Bucket=bucket, Key="a")
        assert lenient.get_object(**condition)["Body"].read() == b"content"
