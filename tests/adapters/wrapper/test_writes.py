import io
import multiprocessing
import os
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

import boto3
import pytest
from boto3.s3 import transfer
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError, ConnectionClosedError

import pdpstore
from tests.harness.client_faults import answer_with, lose_first_reply, treat_keys_as_paths
from tests.harness.support import BLOCK, data, statuses

MIB = 1 << 20
SMALL_PARTS = TransferConfig(multipart_threshold=5 * MIB, multipart_chunksize=5 * MIB)


class Pipe(io.RawIOBase):
    """Cannot seek, gives little at a time, and may fail at its end."""

    def __init__(self, content, failure=None):
        self._content = io.BytesIO(content)
        self._failure = failure

    def readable(self):
        return True

    def read(self, size=-1):
        piece = self._content.read(size if size > MIB else min(size, 1000))
        if self._failure and not piece:
            raise self._failure
        return piece


def test_every_kind_of_body_is_tagged_as_it_is_stored(app):
    content = data(3 * BLOCK + 5)
    moved = io.BytesIO(b"skipped" + content)
    moved.seek(7)
    bodies = {"bytes": content, "array": bytearray(content), "pipe": Pipe(content), "moved": moved}
    for key, body in bodies.items():
        app.put(key, body)
    app.put("text", "naïve")
    app.s3.put_object(Bucket=app.bucket, Key="none")
    app.put("streamed", app.s3.get_object(Bucket=app.bucket, Key="bytes")["Body"])
    app.assert_intact(**dict.fromkeys([*bodies, "streamed"], content), text="naïve".encode(), none=b"")


@pytest.mark.parametrize("kind", [io.BytesIO, Pipe])
def test_a_large_body_is_the_same_when_it_is_sent_again(large_app, kind):
    content = data(9 * MIB + 1)
    lost = lose_first_reply(large_app.s3, "PutObject", "large")
    large_app.put("large", kind(content))
    assert lost
    large_app.assert_intact(large=content)


def test_a_file_that_changes_between_two_passes_is_not_stored(large_app):
    source = io.BytesIO(data(9 * MIB))

    def change(params, **_):
        if params["url_path"].endswith("/moving"):
            source.getbuffer()[-1] ^= 1

    large_app.s3.meta.events.register_first("before-call.s3.PutObject", change)
    with pytest.raises(pdpstore.UsageError, match="changed while"):
        large_app.put("moving", source)
    assert large_app.records("tags") == []
    assert "Contents" not in large_app.s3.list_objects_v2(Bucket=large_app.bucket)


def test_a_source_that_fails_half_way_leaves_nothing(large_app):
    app = large_app
    failure = KeyError("the caller's own")
    with pytest.raises(KeyError) as raised:
        app.put("a", Pipe(data(3 * BLOCK), failure))
    assert raised.value is failure
    with pytest.raises(KeyError):
        app.s3.upload_fileobj(Pipe(data(16 * MIB), failure), app.bucket, "a", Config=SMALL_PARTS)
    assert "Uploads" not in app.plain.list_multipart_uploads(Bucket=app.bucket, Prefix="a")
    assert "Contents" not in app.s3.list_objects_v2(Bucket=app.bucket)
    assert (app.records("tags"), app.records("pending"), len(app.records("log"))) == ([], [], 1)


@pytest.mark.parametrize("metadata", [{}, {"long": "x" * 2000}])
def test_a_create_that_meets_its_own_first_attempt_has_succeeded(app, metadata):
    lost = lose_first_reply(app.s3, "PutObject", "once")
    answer = app.put("once", b"content", IfNoneMatch="*", Metadata=metadata)
    assert lost and answer["ETag"] == app.plain.head_object(Bucket=app.bucket, Key="once")["ETag"]
    assert len(app.records("log")) == 2
    app.assert_intact(once=b"content")


def test_a_refused_write_leaves_no_usable_record(app):
    app.put("taken", b"same")
    for body in (b"same", data(3 * BLOCK)):
        with pytest.raises(ClientError, match="PreconditionFailed"):
            app.put("taken", body, IfNoneMatch="*", Metadata={"long": "x" * 2000})
    with pytest.raises(ClientError, match="PreconditionFailed"):
        app.put("taken", data(3 * BLOCK), IfMatch='"0"')
    assert (app.records("tags"), app.records("pending")) == ([], [])
    assert [event.action for event in app.vault.log()] == [*["superseded"] * 3, "put", "init"]
    app.assert_intact(taken=b"same")


def test_a_write_whose_answer_never_comes_stays_pending_and_is_no_damage(app, s3_server):
    app.put("a", b"old")
    client = pdpstore.wrap(s3_server.client(retries={"total_max_attempts": 1}))

    def cut(request_dict, **_):
        if request_dict["url_path"].endswith("/a"):
            raise ConnectionClosedError(endpoint_url="here")

    client.meta.events.register_first("needs-retry.s3.PutObject", cut)
    with pytest.raises(ConnectionClosedError):
        client.put_object(Bucket=app.bucket, Key="a", Body=data(2 * BLOCK))
    report = app.vault.audit()
    assert (report.verdict, report.pending) == ("intact", 1)
    assert app.get("a") == data(2 * BLOCK)


ODD_KEYS = ["a//b", "/a", "../x", "b\\c", "dir/", "k" * 1024, "a+b", "100%41", "line\rend", " edge "]
ODD_KEYS += [unicodedata.normalize(form, "café") for form in ("NFC", "NFD")]


def test_odd_keys_are_kept_exactly(mocked):
    for key in ODD_KEYS:
        mocked.put(key, key.encode())
    assert [o.key for o in mocked.vault.list()] == sorted(ODD_KEYS, key=str.encode)
    assert [mocked.get(key) for key in ODD_KEYS] == [key.encode() for key in ODD_KEYS]
    mocked.assert_intact()


@pytest.fixture
def rewriting(mocked):
    treat_keys_as_paths(mocked.s3)
    return mocked


@pytest.mark.parametrize("key", ["a//b", "/a/b", "a\\b", "a/./b", "c/../a/b"])
def test_a_store_that_rewrites_keys_loses_nothing(rewriting, key):
    app = rewriting
    app.put("a/b", b"kept")
    with pytest.raises(pdpstore.UsageError, match="does not keep keys"):
        app.put(key, b"would land on a/b")
    with pytest.raises(pdpstore.UsageError, match="does not keep keys"):
        app.s3.delete_object(Bucket=app.bucket, Key=key)
    app.assert_intact(**{"a/b": b"kept"})


def test_a_store_that_drops_the_bytes_of_a_folder_marker_is_not_given_any(rewriting):
    app = rewriting
    with pytest.raises(pdpstore.UsageError, match="final slash"):
        app.put("dir/", b"bytes")


def test_empty_objects_and_markers_are_missed_when_gone(mocked, pdpstore_host):
    objects = {"empty": b"", "marker/": b"", "filled/": b"bytes"}
    for key, content in objects.items():
        mocked.put(key, content)
    mocked.assert_intact(**objects)
    for key in objects:
        pdpstore_host.drop(key)
    assert statuses(mocked.vault.audit()) == dict.fromkeys(objects, "missing")


def test_a_store_that_keeps_chunk_framing_is_named(mocked):
    def keep_framing(request, **_):
        if request.headers.pop("x-amz-content-sha256", b"").startswith(b"STREAMING"):
            request.body = b"".join(iter(lambda: request.body.read(MIB), b""))
            for name in ("Content-Encoding", "Transfer-Encoding", "X-Amz-Trailer", "X-Amz-Decoded-Content-Length"):
                request.headers.pop(name, None)
            request.headers["Content-Length"] = str(len(request.body))

    mocked.s3.meta.events.register_first("before-send.s3.PutObject", keep_framing)
    with pytest.raises(pdpstore.IntegrityError, match="aws-chunked"):
        mocked.put("a", data(3 * BLOCK))
    with pytest.raises(pdpstore.IntegrityError, match="aws-chunked"):
        mocked.get("a")
    (finding,) = mocked.vault.audit().findings
    assert (finding.key, finding.status) == ("a", "corrupt")


def test_metadata_near_the_limit_is_kept_and_ours_is_hidden(app):
    many = {f"n{number}": "x" * 15 for number in range(65)}  # too much only with the names' prefixes and our record
    for key, metadata in (("full", {"long": "x" * 2033}), ("many", many), ("roomy", {"colour": "red"})):
        app.put(key, b"content", Metadata=metadata)
        for answer in (app.s3.head_object(Bucket=app.bucket, Key=key), app.s3.get_object(Bucket=app.bucket, Key=key)):
            assert answer["Metadata"] == metadata
            assert "pdpstore" not in str(answer["ResponseMetadata"])
        stored = app.plain.head_object(Bucket=app.bucket, Key=key)["Metadata"]
        assert sum(len("x-amz-meta-") + len(name) + len(text) for name, text in stored.items()) <= 2048
    app.put("again", b"other", Metadata=stored)
    with pytest.raises(pdpstore.UsageError, match="reserved for"):
        app.put("mine", b"", Metadata={"PdpStore": "mine"})
    app.assert_intact(full=b"content", again=b"other")


def test_metadata_that_only_minio_would_refuse_is_kept(mocked):
    app = mocked
    metadata = {"long": "x" * 2040}
    app.put("full", b"content", Metadata=metadata)
    assert app.plain.head_object(Bucket=app.bucket, Key="full")["Metadata"] == metadata
    app.assert_intact(full=b"content")


def test_managed_transfers_report_each_byte_once(large_app, tmp_path):
    app = large_app
    content = data(19 * MIB)
    (tmp_path / "in").write_bytes(content)
    for key, part in (("small-parts", 5 * MIB), ("large-parts", 10 * MIB)):
        sent = []
        received = []
        config = TransferConfig(multipart_chunksize=part)
        app.s3.upload_file(tmp_path / "in", app.bucket, key, {"ContentType": "a/b"}, sent.append, config)
        app.s3.download_file(app.bucket, key, tmp_path / "out", Callback=received.append)
        assert sum(sent) == sum(received) == len(content)
        assert (tmp_path / "out").read_bytes() == content
    app.assert_intact()


def test_a_wrapped_client_never_gets_the_crt_manager(app, s3_server, monkeypatch):
    monkeypatch.setattr(transfer, "_should_use_crt", lambda config: True)
    monkeypatch.setattr(transfer, "create_crt_transfer_manager", lambda client, config: "crt", raising=False)
    client = pdpstore.wrap(s3_server.client())
    client.upload_fileobj(
        io.BytesIO(b"content"), app.bucket, "a", Config=TransferConfig(preferred_transfer_client="crt")
    )
    assert transfer.create_transfer_manager(client, TransferConfig()) != "crt"
    assert transfer.create_transfer_manager(app.plain, TransferConfig()) == "crt"
    app.assert_intact(a=b"content")


def test_resources_and_sessions_are_wrapped_too(app):
    session = pdpstore.wrap(boto3.Session())
    session.client("s3").put_object(Bucket=app.bucket, Key="a", Body=b"1")
    session.resource("s3").Object(app.bucket, "b").put(Body=b"2")
    bucket = pdpstore.wrap(boto3.resource("s3")).Bucket(app.bucket)
    bucket.upload_fileobj(io.BytesIO(b"3"), "c")
    app.assert_intact(a=b"1", b=b"2", c=b"3")
    assert [summary.key for summary in bucket.objects.all()] == ["a", "b", "c"]
    bucket.objects.all().delete()
    assert list(app.vault.list()) == []
    with pytest.raises(pdpstore.UsageError, match="no S3 client"):
        pdpstore.wrap(session.client("sts"))


def test_a_wrapped_client_is_still_a_client(app, s3_server):
    client = s3_server.client(signature_version="s3v4")
    kind = type(client)
    assert pdpstore.wrap(pdpstore.wrap(client)) is client and isinstance(client, kind)
    client.put_object(Bucket=app.bucket, Key="a", Body=b"content")
    assert len(app.records("log")) == 2
    client.get_waiter("object_exists").wait(Bucket=app.bucket, Key="a")
    with pytest.raises(client.exceptions.NoSuchKey):
        client.get_object(Bucket=app.bucket, Key="absent")
    with urlopen(client.generate_presigned_url("get_object", {"Bucket": app.bucket, "Key": "a"})) as answer:
        assert answer.read() == b"content"


def test_the_records_cannot_be_written_or_deleted(app):
    where = {"Bucket": app.bucket, "Key": ".pdpstore/vault"}
    for call in (app.s3.put_object, app.s3.delete_object, app.s3.create_multipart_upload):
        with pytest.raises(pdpstore.UsageError, match="records"):
            call(**where)
    with pytest.raises(pdpstore.UsageError, match="records"):
        app.s3.delete_objects(Bucket=app.bucket, Delete={"Objects": [{"Key": where["Key"]}]})
    with pytest.raises(pdpstore.UsageError, match="without tags"):
        app.put("a", b"more", WriteOffsetBytes=0)


def test_a_failed_request_for_records_is_the_error_that_boto3_would_give(app, s3_server):
    client = pdpstore.wrap(s3_server.client())
    with pytest.raises(client.exceptions.NoSuchBucket, match="GetObject"):
        client.get_object(Bucket="no-such-bucket", Key="a")
    with pytest.raises(ClientError, match=r"\(404\).*HeadObject"):
        client.head_object(Bucket="no-such-bucket", Key="a")
    answer_with(client, "ListObjectsV2", 403, "AccessDenied")
    with pytest.raises(ClientError, match=r"AccessDenied.*PutObject"):
        client.put_object(Bucket=app.bucket, Key="a")


def test_encryption_arguments_reach_the_store(mocked):
    mocked.put("a", b"content", ServerSideEncryption="aws:kms", SSEKMSKeyId="key")
    assert mocked.s3.get_object(Bucket=mocked.bucket, Key="a")["SSEKMSKeyId"] == "key"
    mocked.assert_intact(a=b"content")


def test_objects_under_a_customers_key_are_verified_and_copied_but_cannot_be_audited(tls_app):
    app = tls_app
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    content = data(3 * BLOCK)
    with pytest.warns(pdpstore.StoreWarning, match="SSE-C"):
        app.put("a", content, **key)
    source = {f"CopySource{name}": value for name, value in key.items()}
    app.s3.copy_object(Bucket=app.bucket, Key="b", CopySource=f"{app.bucket}/a", **source)
    assert app.get("a", Range="bytes=5-5000", **key) == content[5:5001]
    assert app.get("b") == content
    assert statuses(app.vault.audit()) == {"a": "unreachable"}


def test_a_warm_client_needs_two_requests_to_write_and_one_to_read(app):
    app.put("warm", b"up")
    requests = app.watch()
    app.put("a", b"content")
    assert requests.counted() == {"PutObject": 2}
    requests.clear()
    assert (app.get("a"), app.get("a", Range="bytes=-3"), app.get("a", Range="bytes=1-2")) == (
        b"content",
        b"ent",
        b"on",
    )
    assert requests.counted() == {"GetObject": 3}


def test_threads_may_share_a_client_and_even_a_key(app):
    def work(number):
        app.put(f"own/{number}", data(BLOCK + number, number))
        app.put("shared", data(2 * BLOCK, number))
        return app.get("shared")

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(work, range(24))) <= {data(2 * BLOCK, number) for number in range(24)}
    assert len(list(app.vault.list())) == 25
    app.assert_intact()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_children_may_use_their_parents_client(app):
    def work(name):
        for number in range(4):
            app.put(f"{name}/{number}", name.encode() * 100)
            assert app.get(f"{name}/{number}") == name.encode() * 100

    work("before")
    children = [multiprocessing.get_context("fork").Process(target=work, args=(name,)) for name in "xy"]
    for child in children:
        child.start()
    work("parent")
    for child in children:
        child.join(60)
    assert [child.exitcode for child in children] == [0, 0]
    assert len(list(app.vault.list())) == 16
    app.assert_intact()
