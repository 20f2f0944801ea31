import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

import pdpstore
from pdpstore.dropin import multipart
from tests.harness.client_faults import answer_with
from tests.harness.support import BLOCK, data, statuses

MIB = 1 << 20
PIECES = {number: data(2 * BLOCK + 100 * number, number) for number in range(1, 6)}
WHOLE = b"".join(PIECES.values())


class Upload:
    def __init__(self, app, key="a"):
        self.app = app
        self.names = {"Bucket": app.bucket, "Key": key}
        self.etags = {}
        self.names["UploadId"] = app.s3.create_multipart_upload(**self.names)["UploadId"]

    def send(self, number, body=None, client=None):
        answer = (client or self.app.s3).upload_part(**self.names, PartNumber=number, Body=body or PIECES[number])
        self.etags[number] = answer["ETag"]

    def copy(self, number, key, **options):
        source = f"{self.app.bucket}/{key}"
        answer = self.app.s3.upload_part_copy(**self.names, PartNumber=number, CopySource=source, **options)
        self.etags[number] = answer["CopyPartResult"]["ETag"]

    def complete(self, *numbers, **options):
        listed = [{"PartNumber": n, "ETag": self.etags[n]} for n in numbers or sorted(self.etags)]
        return self.app.s3.complete_multipart_upload(**self.names, MultipartUpload={"Parts": listed}, **options)


def test_parts_may_come_in_any_order_twice_or_be_left_out(mocked):
    upload = Upload(mocked)
    upload.send(2, data(3 * BLOCK, 99))
    for number in (4, 1, 3, 2):
        upload.send(number)
    requests = mocked.watch()
    upload.complete(1, 2, 4)
    assert requests.reads() == []
    assert len(mocked.records("tags")) == 3
    mocked.assert_intact(a=PIECES[1] + PIECES[2] + PIECES[4])


@pytest.mark.parametrize("may_list_parts", [True, False])
def test_only_parts_that_another_process_sent_are_read_back(mocked, may_list_parts):
    upload = Upload(mocked)
    upload.send(2, data(3 * BLOCK, 99))
    for number in PIECES:
        upload.send(number, client=mocked.plain if number in (2, 4) else None)
    if not may_list_parts:
        mocked.s3.meta.events.register("before-call.s3.ListParts", refuse)
    requests = mocked.watch()
    with pytest.warns(pdpstore.StoreWarning) as warned:
        upload.complete()
    assert ["was replaced" in str(one.message) for one in warned] == [True] + [False] * (not may_list_parts)
    assert may_list_parts or "did not give the sizes" in str(warned[1].message)
    starts = [WHOLE.index(piece) for piece in PIECES.values()]
    gaps = [(1, 2), (3, 4)] if may_list_parts else [(1, 4)]
    assert requests.reads() == [("a", f"bytes={starts[first]}-{starts[end] - 1}") for first, end in gaps]
    mocked.assert_intact(a=WHOLE)


def refuse(**_):
    raise ClientError({"Error": {"Code": "AccessDenied"}}, "ListParts")


def test_an_object_that_is_still_being_read_back_is_not_called_damaged(mocked):
    mocked.put("a", b"old")
    upload = Upload(mocked)
    verdicts = []
    upload.send(1, client=mocked.plain)
    audit = lambda **_: verdicts.append(statuses(mocked.vault.audit()))  # noqa: E731
    mocked.s3.meta.events.register("after-call.s3.CompleteMultipartUpload", audit)
    upload.complete()
    assert verdicts == [{"a": "contested"}]
    mocked.assert_intact(a=PIECES[1])


def test_a_write_that_overtakes_the_reading_back_wins(mocked):
    upload = Upload(mocked)
    upload.send(1, client=mocked.plain)
    overtaken = []

    def overtake(params, **_):
        if params["Key"].startswith(".pdpstore/tags/") and not overtaken:
            overtaken.append(mocked.vault.put("a", b"later"))

    mocked.s3.meta.events.register("before-parameter-build.s3.PutObject", overtake)
    upload.complete()
    mocked.assert_intact(a=b"later")


def test_memory_for_open_uploads_is_bounded_and_forgotten_parts_are_read_back(mocked, monkeypatch):
    monkeypatch.setattr(multipart, "REMEMBERED_EXTENTS", 3)
    monkeypatch.setattr(multipart, "IDLE_SECONDS", 0)
    first = Upload(mocked, "a")
    second = Upload(mocked, "b")
    for upload in (first, second):
        upload.send(1)
        upload.send(2)
    requests = mocked.watch()
    with pytest.warns(pdpstore.StoreWarning, match="left for too long"):
        first.complete()
    second.complete()
    assert [key for key, _ in requests.reads()] == ["a"]
    mocked.assert_intact(a=PIECES[1] + PIECES[2], b=PIECES[1] + PIECES[2])


def test_a_refused_completion_can_be_tried_again_or_aborted(mocked):
    mocked.put("a", b"taken")
    again = Upload(mocked)
    aborted = Upload(mocked)
    for upload in (again, aborted):
        upload.send(1)
        with pytest.raises(ClientError, match="PreconditionFailed"):
            upload.complete(IfNoneMatch="*")
    mocked.s3.abort_multipart_upload(**aborted.names)
    assert (len(mocked.records("tags")), mocked.records("pending")) == (1, [])
    again.complete()
    mocked.assert_intact(a=PIECES[1])


def test_an_abort_spares_the_tags_of_a_completion_that_may_be_stored(mocked):
    upload = Upload(mocked)
    upload.send(1)

    def lose_reply(**_):
        raise TimeoutError

    mocked.s3.meta.events.register("after-call.s3.CompleteMultipartUpload", lose_reply)
    answer_with(mocked.s3, "AbortMultipartUpload", 204, "")
    with pytest.raises(TimeoutError):
        upload.complete()
    mocked.s3.abort_multipart_upload(**upload.names)
    mocked.vault.sync()
    mocked.assert_intact(a=PIECES[1])


def test_a_copy_inside_a_vault_reads_nothing_and_outlives_its_source(app):
    app.put("a", WHOLE, Metadata={"colour": "red"})
    requests = app.watch()
    app.s3.copy_object(Bucket=app.bucket, Key="b", CopySource=f"{app.bucket}/a")
    app.s3.copy_object(Bucket=app.bucket, Key="b", CopySource=f"/{app.bucket}/b", MetadataDirective="REPLACE")
    app.s3.copy_object(Bucket=app.bucket, Key="c", CopySource={"Bucket": app.bucket, "Key": "a"})
    assert requests.reads() == []
    assert app.s3.head_object(Bucket=app.bucket, Key="c")["Metadata"] == {"colour": "red"}
    app.s3.delete_object(Bucket=app.bucket, Key="a")
    app.assert_intact(b=WHOLE, c=WHOLE)


def test_a_copied_range_reads_only_the_blocks_that_it_cuts(mocked):
    mocked.put("source", WHOLE)
    upload = Upload(mocked)
    requests = mocked.watch()
    upload.copy(1, "source", CopySourceRange=f"bytes=10-{5 * BLOCK + 9}")
    upload.copy(2, "source", CopySourceRange=f"bytes={BLOCK}-{len(WHOLE) - 1}")
    upload.complete()
    assert requests.reads() == [("source", f"bytes={at * BLOCK}-{(at + 1) * BLOCK - 1}") for at in (0, 5)]
    mocked.assert_intact(a=WHOLE[10 : 5 * BLOCK + 10] + WHOLE[BLOCK:])


def test_a_managed_copy_in_parts_shares_tags_on_a_real_server(large_app):
    app = large_app
    content = data(11 * MIB)
    app.put("a", content)
    requests = app.watch()
    app.s3.copy({"Bucket": app.bucket, "Key": "a"}, app.bucket, "b", Config=TransferConfig(multipart_chunksize=5 * MIB))
    assert (requests.reads(), requests.counted()["UploadPartCopy"]) == ([], 3)
    app.assert_intact(b=content)


def test_copies_from_another_vault_and_from_outside_are_tagged_afresh(mocked):
    for name in ("other", "outside"):
        mocked.plain.create_bucket(Bucket=name)
    other = pdpstore.init("s3://other", block_size=2 * BLOCK, client=mocked.plain)
    mocked.plain.put_object(Bucket="outside", Key="a", Body=WHOLE)
    mocked.s3.copy_object(Bucket=mocked.bucket, Key="a", CopySource="outside/a")
    mocked.s3.copy_object(Bucket="other", Key="b", CopySource=f"{mocked.bucket}/a")
    assert other.get("b") == WHOLE and other.audit().verdict == "intact"
    mocked.assert_intact(a=WHOLE)


def test_a_copy_never_turns_damage_into_truth(mocked, pdpstore_host):
    mocked.plain.create_bucket(Bucket="other")
    pdpstore.init("s3://other", block_size=BLOCK, client=mocked.plain)
    mocked.put("a", WHOLE)
    pdpstore_host.corrupt("a", 3 * BLOCK)
    with pytest.raises(pdpstore.IntegrityError):
        mocked.s3.copy_object(Bucket="other", Key="b", CopySource=f"{mocked.bucket}/a")
    mocked.s3.copy_object(Bucket=mocked.bucket, Key="b", CopySource=f"{mocked.bucket}/a")
    assert statuses(mocked.vault.audit()).keys() == {"a", "b"}


@pytest.mark.parametrize("operation", ["CopyObject", "UploadPartCopy"])
@pytest.mark.parametrize("moment", ["before-call", "after-call"])
@pytest.mark.parametrize("store", ["app", "mocked"])
def test_a_source_that_is_overwritten_during_a_copy_causes_no_false_alarm(request, store, moment, operation):
    app = request.getfixturevalue(store)
    overwritten = []
    source = Upload(app, "source")  # a copy of a multipart object has another ETag
    source.send(1)
    source.complete()

    def overwrite(**_):
        if not overwritten:
            overwritten.append(app.vault.put("source", data(len(PIECES[1]), 77)))

    app.s3.meta.events.register(f"{moment}.s3.{operation}", overwrite)
    if operation == "CopyObject":
        known = app.s3.meta.service_model.operation_model(operation).input_shape.members
        condition = {"IfNoneMatch": "*"} if "IfNoneMatch" in known else {}  # an older boto3 has none
        app.s3.copy_object(Bucket=app.bucket, Key="a", CopySource=f"{app.bucket}/source", **condition)
    else:
        upload = Upload(app)
        upload.copy(1, "source")
        upload.complete()
    assert overwritten and app.get("a") in (PIECES[1], data(len(PIECES[1]), 77))
    assert app.records("pending") == []
    app.assert_intact()


@pytest.mark.parametrize("sender", ["s3", "plain"])
def test_a_completion_that_gives_no_etag_is_tracked_like_any_other(mocked, sender):
    upload = Upload(mocked)
    upload.send(1, client=getattr(mocked, sender))
    mocked.s3.meta.events.register("after-call.s3.CompleteMultipartUpload", lambda parsed, **_: parsed.update(ETag=""))
    upload.complete()
    requests = mocked.watch()
    assert mocked.get("a") == PIECES[1]
    assert requests.counted().keys() == {"GetObject"}
    mocked.assert_intact(a=PIECES[1])


def test_a_completion_is_not_acknowledged_if_untagged_bytes_took_its_place(mocked):
    def replace(**_):
        mocked.plain.put_object(Bucket=mocked.bucket, Key="a", Body=b"untagged")

    upload = Upload(mocked)
    upload.send(1, client=mocked.plain)
    mocked.s3.meta.events.register("after-call.s3.CompleteMultipartUpload", replace)
    with pytest.raises(pdpstore.Unavailable, match="no tags"):
        upload.complete()
