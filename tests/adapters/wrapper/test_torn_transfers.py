"""A store that shows two real writes in turn, or a false end, gets no mix of them past any transfer manager."""

import os
import re
import subprocess
from dataclasses import replace

import pytest
from boto3.s3.transfer import S3Transfer, TransferConfig
from botocore.exceptions import ClientError
from minio.commonconfig import ComposeSource
from minio.error import S3Error
from s3transfer.exceptions import S3DownloadFailedError

import pdpstore
from pdpstore.errors import Denied
from tests.adapters.wrapper.test_aws_cli_setup import PROGRAMS
from tests.harness.proxy import Reply, error, proxy_for
from tests.harness.support import cli

MIB = 1 << 20
IN_PARTS = TransferConfig(multipart_threshold=MIB, multipart_chunksize=MIB, max_concurrency=1)
REFUSED = (pdpstore.Error, ClientError, S3DownloadFailedError)


@pytest.fixture
def proxy(s3, s3_server, monkeypatch):
    with proxy_for(s3_server.endpoint) as made:
        monkeypatch.setenv("AWS_ENDPOINT_URL", made.endpoint)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        yield made


@pytest.fixture
def relayed(s3_server, proxy):
    return replace(s3_server, endpoint=proxy.endpoint)


@pytest.fixture
def vault(bucket, proxy):
    return pdpstore.init(f"s3://{bucket}", block_size=1 << 16)


@pytest.fixture
def client(vault, relayed):
    return pdpstore.wrap(relayed.client(retries={"total_max_attempts": 1}), strict=True)


@pytest.fixture
def failed_put(client, proxy, bucket):
    """The application's put of "a" gets an error. Returns the request, which the store can carry out later."""

    def put(body):
        held = []
        proxy.spoil("PUT", lambda put: held.append(put) or error(500, "InternalError")(put), 1, f"{bucket}/a")
        with pytest.raises(ClientError):
            client.put_object(Bucket=bucket, Key="a", Body=body)
        return held[0]

    return put


@pytest.mark.parametrize("meanwhile", ["failed put", "overwrite", "delete"])
def test_another_writes_end_does_not_end_a_download(vault, client, proxy, bucket, failed_put, tmp_path, meanwhile):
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
    proxy.spoil("GET", answer, when=f"{bucket}/a")
    with pytest.raises(REFUSED):
        client.download_file(bucket, "a", str(tmp_path / "out"), Config=IN_PARTS)


@pytest.mark.parametrize("status", [416, 404])
def test_a_denied_version_leaves_no_hole_in_a_download(vault, client, s3, proxy, bucket, tmp_path, status):
    def answer(request):
        if not request.headers["Range"].startswith(f"bytes={MIB}-"):
            return request.forward()
        proxy.spoil("HEAD", error(404, "NoSuchVersion"), when="versionId")
        return error(status, "InvalidRange")(request)

    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    version = client.put_object(Bucket=bucket, Key="a", Body=b"A" * 3 * MIB)["VersionId"]
    proxy.spoil("GET", answer, when=f"{bucket}/a")
    with pytest.raises(REFUSED):
        client.download_file(bucket, "a", str(tmp_path / "out"), {"VersionId": version}, Config=IN_PARTS)


def test_the_applications_own_manager_does_not_restart_on_another_write(
    vault, client, proxy, bucket, failed_put, tmp_path
):
    def cut(request):
        reply = request.forward()
        reply.cut_at = 2 * MIB
        shorter.forward()
        return reply

    vault.put("a", b"A" * 3 * MIB)
    shorter = failed_put(b"B" * 5)
    proxy.spoil("GET", cut, times=1, when=f"{bucket}/a")
    with pytest.raises(REFUSED):
        S3Transfer(client).download_file(bucket, "a", str(tmp_path / "out"))


@pytest.mark.slow
@pytest.mark.parametrize("version", PROGRAMS)
def test_the_aws_cli_needs_no_etag_from_a_listing(vault, proxy, bucket, tmp_path, monkeypatch, version):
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
    proxy.spoil("GET", without_etags, when="prefix=d")
    proxy.spoil("GET", lambda request: request.forward(), times=1, when="/d/a")
    proxy.spoil("GET", overwrite_first, times=1, when="/d/a")
    command = [aws, "--endpoint-url", proxy.endpoint, "s3", "cp", "--recursive", f"s3://{bucket}/d", tmp_path / "out"]
    ran = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (ran.returncode, os.listdir(tmp_path / "out")) == (1, []), ran.stderr
    assert "expected ETag" in ran.stderr or "written again" in ran.stderr


def test_an_etag_that_was_shown_for_two_writes_is_no_condition_for_either(vault, client, s3, proxy, bucket, failed_put):
    def same_etag(request):
        reply = request.forward()
        reply.headers["etag"] = etag
        return reply

    etag = client.put_object(Bucket=bucket, Key="a", Body=b"A" * 200_000)["ETag"]
    client.head_object(Bucket=bucket, Key="a")
    old = s3.get_object(Bucket=bucket, Key="a")
    failed_put(b"B" * 190_000).forward()
    proxy.spoil("GET", same_etag, when=f"{bucket}/a")
    assert client.get_object(Bucket=bucket, Key="a", Range="bytes=0-9")["Body"].read() == b"B" * 10
    s3.put_object(Bucket=bucket, Key="a", Body=old["Body"].read(), Metadata=old["Metadata"])
    with pytest.raises(ClientError, match="PreconditionFailed"):
        client.get_object(Bucket=bucket, Key="a", Range="bytes=10-", IfMatch=etag)


def test_an_etag_that_xml_changes_gets_no_part_of_a_composition_read_back(vault, relayed, proxy, bucket):
    def odd_etag(request):
        reply = request.forward()
        reply.body = reply.body.replace(b"</ETag>", b"&#13;x</ETag>")
        return reply

    vault.put("source", b"A" * 100)
    proxy.spoil("PUT", odd_etag, when="partNumber")
    with pytest.raises(S3Error, match="not those that were uploaded"):
        pdpstore.wrap(relayed.minio()).compose_object(bucket, "b", [ComposeSource(bucket, "source", offset=10)])


@pytest.mark.parametrize("version", ["v" * 1025, "v\xa0v"], ids=["long", "unprintable"])
def test_a_version_id_that_cannot_be_recorded_does_not_pass_for_untracked(vault, relayed, proxy, bucket, version):
    vault.put("a", b"ours")
    proxy.spoil("GET", lambda _: Reply(200, {"etag": '"e"', "x-amz-version-id": version}, b"them"), when="versionId")
    with pytest.raises(pdpstore.IntegrityError, match="version id"):
        pdpstore.wrap(relayed.client()).get_object(Bucket=bucket, Key="a", VersionId=version)


def test_an_append_that_the_store_refuses_and_then_stores_is_not_made_twice(vault, proxy, bucket):
    def store_late(request):
        if held:
            held.pop().forward()
        return request.forward()

    held = []
    vault.put("log", b"first;")
    proxy.spoil("PUT", lambda put: held.append(put) or error(412, "PreconditionFailed")(put), 1, f"{bucket}/log")
    proxy.spoil("PUT", store_late, when=".pdpstore/log")
    with pytest.raises(pdpstore.IntegrityError):
        vault.append("log", b"second;")
    assert [found.size for found in vault.list()] == [len(b"first;")]


def test_an_append_that_the_store_only_refuses_is_made_again(vault, proxy, bucket):
    vault.put("log", b"first;")
    proxy.spoil("PUT", error(412, "PreconditionFailed"), times=1, when=f"{bucket}/log")
    vault.append("log", b"second;")
    assert vault.get("log") == b"first;second;"


def test_an_append_that_is_denied_is_not_reported_as_made(vault, proxy, bucket):
    vault.put("log", b"first;")
    proxy.spoil("PUT", error(403, "AccessDenied"), when=f"{bucket}/log")
    with pytest.raises(Denied):
        vault.append("log", b"second;")
    assert vault.get("log") == b"first;"
