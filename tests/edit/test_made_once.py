"""A store that refuses an edit may carry it out all the same. The edit is then not made again."""

import os
from dataclasses import replace

import pytest
from botocore.exceptions import ClientError

import pdpstore
from pdpstore.errors import Contested, Denied, RolledBack
from tests.harness.proxy import Reply, error
from tests.harness.support import BLOCK, cli


@pytest.fixture
def vault(bucket, relay):
    return pdpstore.init(f"s3://{bucket}", block_size=BLOCK)


def test_an_append_that_the_store_refuses_and_then_stores_is_not_made_twice(vault, relay, bucket):
    def store_late(request):
        if held:
            held.pop().forward()
        return request.forward()

    held = []
    vault.put("log", b"first;")
    relay.spoil("PUT", lambda put: held.append(put) or error(412, "PreconditionFailed")(put), 1, f"{bucket}/log")
    relay.spoil("PUT", store_late, when=".pdpstore/log")
    vault.append("log", b"second;")
    assert vault.get("log") == b"first;second;"


def test_an_append_that_the_store_only_refuses_is_made_again(vault, relay, bucket):
    vault.put("log", b"first;")
    relay.spoil("PUT", error(412, "PreconditionFailed"), times=1, when=f"{bucket}/log")
    vault.append("log", b"second;")
    assert vault.get("log") == b"first;second;"


def test_an_append_that_is_denied_is_not_reported_as_made(vault, relay, bucket):
    vault.put("log", b"first;")
    relay.spoil("PUT", error(403, "AccessDenied"), when=f"{bucket}/log")
    with pytest.raises(Denied):
        vault.append("log", b"second;")
    assert vault.get("log") == b"first;"


def test_an_edit_that_the_store_makes_from_its_record_alone_is_not_made_twice(vault, relay, s3, bucket):
    def keep_but_refuse(request):
        request.forward()
        s3.put_object(Bucket=bucket, Key="doc", Body=b"456789abcdef")
        return error(412, "PreconditionFailed")(request)

    vault.put("doc", b"0123456789abcdef")
    relay.spoil("PUT", keep_but_refuse, times=1, when=".pdpstore/pending")
    vault.remove("doc", 0, 4)
    assert vault.get("doc") == b"456789abcdef"


def test_an_append_in_a_folder_is_not_made_twice(tmp_path):
    def replace_file(count):
        if count and contents:
            (tmp_path / "new").write_bytes(contents.pop(0))
            os.replace(tmp_path / "new", tmp_path / "vault" / key)

    vault = pdpstore.init(tmp_path / "vault")
    for key in "abcdefgh":  # two records match the file, and their random names decide which is committed
        vault.put(key, b"first;")
        contents = [b"first;", b"first;second;"]
        vault.splice(key, None, 0, b"second;", progress=replace_file)
        assert vault.get(key) == b"first;second;"


def test_a_spread_vault_knows_its_own_commit_when_the_store_denies_it(relay, s3_server, bucket):
    def store_but_deny(request):
        reply = request.forward()
        commits.extend([request] * (reply.status == 200))
        if reply.status != 200 or len(commits) != 2:  # the first commit is the lease
            return reply
        relay.spoil("GET", error(404, "NoSuchKey"), times=1, when=request.target)
        return error(412, "PreconditionFailed")(request)

    commits = []
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK, sites=[f"s3://{s3_server.new_bucket()}"], spread="2+0")
    vault.put("doc", b"A" * BLOCK + b"B" * BLOCK + b"C" * BLOCK)
    relay.spoil("PUT", store_but_deny, when=f"{bucket}/.pdpstore/log")
    vault.remove("doc", 0, BLOCK)
    assert vault.get("doc") == b"B" * BLOCK + b"C" * BLOCK


def test_a_refused_attempt_cannot_undo_later_appends(vault, relay, s3, bucket):
    def keep(request):
        records[request.target.split("/", 2)[2]] = request.body
        return request.forward()

    records = {}
    vault.put("log", b"0;")
    relay.spoil("PUT", keep, times=1, when="/pending/")
    relay.spoil("PUT", error(412, "PreconditionFailed"), times=1, when=f"{bucket}/log")
    vault.append("log", b"1;")
    vault.append("log", b"2;")
    for name, record in records.items():
        s3.put_object(Bucket=bucket, Key=name, Body=record)
    s3.put_object(Bucket=bucket, Key="log", Body=b"0;1;")
    cli("sync", vault.place)
    assert vault.audit(full=True).verdict == "damaged"


def test_an_edit_that_gives_up_leaves_no_attempt_that_the_store_could_use(vault, relay, s3, bucket, monkeypatch):
    monkeypatch.setattr("pdpstore.edit.edit.MAX_ATTEMPTS", 2)
    vault.put("log", b"0;")
    relay.spoil("PUT", error(412, "PreconditionFailed"), when=f"{bucket}/log")
    relay.spoil("DELETE", lambda _: Reply(204), when="/pending/")
    with pytest.raises(Contested, match="was not edited"):
        vault.append("log", b"1;")
    relay.reset()
    s3.put_object(Bucket=bucket, Key="log", Body=b"0;1;")
    with pytest.raises(pdpstore.IntegrityError):
        vault.append("log", b"1;")


def test_an_edit_does_not_undo_a_put_that_it_knows_of(vault, s3, bucket):
    def put_and_roll_back(count):
        if not overtaken:
            overtaken.append(pdpstore.open(vault.place).put("log", b"newer;"))
            vault.get("other")
            s3.put_object(Bucket=bucket, Key="log", Body=b"0;", Metadata=metadata)

    overtaken = []
    vault.put("log", b"0;")
    vault.put("other", b"x")
    metadata = s3.head_object(Bucket=bucket, Key="log")["Metadata"]
    with pytest.raises(RolledBack):
        vault.splice("log", None, 0, b"1;", progress=put_and_roll_back)
    assert vault.audit().verdict == "damaged"


@pytest.mark.parametrize("refusal", [(403, "AccessDenied"), (400, "EntityTooLarge")])
def test_an_edit_whose_pending_file_is_refused_cannot_be_made_later(vault, relay, s3, bucket, refusal):
    vault.put("doc", b"0123456789abcdef")
    relay.spoil("PUT", lambda put: put.forward() and error(*refusal)(put), times=1, when=".pdpstore/pending")
    with pytest.raises(pdpstore.Error) as raised:
        vault.remove("doc", 0, 4)
    assert "edited" not in str(raised.value)
    s3.put_object(Bucket=bucket, Key="doc", Body=b"456789abcdef")
    with pytest.raises(RolledBack):
        vault.remove("doc", 0, 4)


def test_an_upload_whose_pending_file_is_refused_cannot_be_made_later(vault, relay, s3, s3_server, bucket):
    client = pdpstore.wrap(replace(s3_server, endpoint=relay.endpoint).client(), strict=True)
    upload = {"Bucket": bucket, "Key": "doc"}
    upload["UploadId"] = client.create_multipart_upload(**upload)["UploadId"]
    part = {"PartNumber": 1, "ETag": client.upload_part(**upload, PartNumber=1, Body=b"refused")["ETag"]}
    held = []
    relay.spoil("PUT", lambda put: held.append(put) or error(403, "AccessDenied")(put), 1, ".pdpstore/pending")
    with pytest.raises(ClientError):
        client.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    held[0].forward()
    s3.put_object(Bucket=bucket, Key="doc", Body=b"refused")
    with pytest.raises(RolledBack):
        client.get_object(Bucket=bucket, Key="doc")


@pytest.mark.parametrize(
    ("to_the_object", "to_commits"),
    [(None, (404, "NoSuchBucket")), (None, (400, "EntityTooLarge")), ((403, "AccessDenied"), (403, "AccessDenied"))],
)
def test_no_error_code_hides_that_an_edit_may_have_been_made(vault, relay, bucket, to_the_object, to_commits):
    def then_refuse_commits(request):
        relay.spoil("PUT", error(*to_commits), when=".pdpstore/log")
        reply = request.forward()
        return error(*to_the_object)(request) if to_the_object else reply

    vault.put("log", b"0;")
    relay.spoil("PUT", then_refuse_commits, times=1, when=f"{bucket}/log")
    with pytest.raises(pdpstore.Unavailable, match=r"was edited|may have been edited"):
        vault.append("log", b"1;")
