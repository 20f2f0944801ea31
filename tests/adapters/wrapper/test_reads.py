import gzip
import io

import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

import pdpstore
from tests.harness.client_faults import answer_with
from tests.harness.support import BLOCK, data, flip, overwrite

CONTENT = data(4 * BLOCK + 100)
RANGES = ["0-0", "0-", "1-", f"{BLOCK}-{2 * BLOCK - 1}", f"{BLOCK - 1}-{BLOCK}", "5-99999", "-1", "-5000", "-99999"]


@pytest.mark.parametrize("header", [f"bytes={span}" for span in (*RANGES, "0-1,5-6", "9-2", "-0", "99999-")] + ["x"])
def test_any_range_gives_what_a_plain_client_gets(app, header):
    app.put("a", CONTENT)

    def outcome(client):
        try:
            answer = client.get_object(Bucket=app.bucket, Key="a", Range=header)
        except ClientError as error:
            return error.response["Error"]["Code"]
        about = answer["ResponseMetadata"]
        headers = about["HTTPHeaders"]["content-length"], about["HTTPHeaders"].get("content-range")
        return (
            answer["Body"].read(),
            answer["ContentLength"],
            answer.get("ContentRange"),
            about["HTTPStatusCode"],
            headers,
        )

    assert outcome(app.s3) == outcome(app.plain)


def test_no_byte_of_a_bad_block_is_handed_on(app):
    app.put("a", CONTENT)
    flip(app.place, "a", 2 * BLOCK + 9)
    body = app.s3.get_object(Bucket=app.bucket, Key="a")["Body"]
    assert body.read(2 * BLOCK) == CONTENT[: 2 * BLOCK]
    for _ in range(2):
        with pytest.raises(pdpstore.IntegrityError) as raised:
            body.read(1)
    assert raised.value.ranges == [(2 * BLOCK, 3 * BLOCK)]
    with pytest.raises(pdpstore.IntegrityError):
        app.get("a", Range=f"bytes={2 * BLOCK}-{2 * BLOCK}")
    assert app.get("a", Range="bytes=-100") == CONTENT[-100:]


def test_the_body_streams_in_all_of_botocores_ways(app):
    lines = [b"line %d\n" % number for number in range(2000)]
    app.put("a", b"".join(lines))
    app.put("a.gz", gzip.compress(b"".join(lines)), ContentEncoding="gzip")

    def body(key="a"):
        return app.s3.get_object(Bucket=app.bucket, Key=key)["Body"]

    assert list(body().iter_lines(keepends=True)) == body().readlines() == lines
    assert list(io.TextIOWrapper(body())) == [line.decode() for line in lines]
    assert gzip.GzipFile(fileobj=body("a.gz")).readlines() == lines
    opened = body()
    opened.set_socket_timeout(30)
    with opened as raw:
        assert (raw.read(4), raw.tell()) == (b"line", 4)


def test_a_part_is_verified_even_if_it_cuts_blocks(mocked, pdpstore_host):
    mocked.put("whole", CONTENT)
    assert mocked.get("whole", PartNumber=1) == CONTENT
    upload = {"Bucket": mocked.bucket, "Key": "a"}
    upload["UploadId"] = mocked.plain.create_multipart_upload(**upload)["UploadId"]
    parts = [
        {"PartNumber": n, "ETag": mocked.plain.upload_part(**upload, PartNumber=n, Body=body)["ETag"]}
        for n, body in ((1, CONTENT[:5000]), (2, CONTENT[5000:]))
    ]
    mocked.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    if mocked.plain.get_object(Bucket=mocked.bucket, Key="a", PartNumber=1)["Body"].read() != CONTENT[:5000]:
        pytest.skip("this moto does not serve single parts")
    assert [mocked.get("a", PartNumber=n) for n in (1, 2)] == [CONTENT[:5000], CONTENT[5000:]]
    pdpstore_host.corrupt("whole", -1)
    with pytest.raises(pdpstore.IntegrityError):
        mocked.get("whole", PartNumber=1)


@pytest.mark.parametrize("damage", ["flipped", "cut", "emptied", "dropped"])
def test_a_managed_download_of_damage_leaves_no_file(app, tmp_path, damage):
    app.put("a", CONTENT)
    if damage == "dropped":
        app.plain.delete_object(Bucket=app.bucket, Key="a")
    else:
        wrong = {"flipped": CONTENT[:-1] + b"?", "cut": CONTENT[: 2 * BLOCK], "emptied": b""}
        overwrite(app.place, "a", wrong[damage])
    config = TransferConfig(multipart_threshold=BLOCK, multipart_chunksize=5000)
    with pytest.raises(pdpstore.IntegrityError):
        app.s3.download_file(app.bucket, "a", tmp_path / "out", Config=config)
    assert list(tmp_path.iterdir()) == []


def test_a_false_end_of_the_object_is_not_passed_on(app):
    app.put("a", CONTENT)
    answer_with(app.s3, "GetObject", 416, "InvalidRange", lambda request: request.url.endswith("/a"))
    with pytest.raises(pdpstore.Unavailable):
        app.get("a", Range="bytes=0-99")


def test_a_store_that_ignores_the_range_still_gives_the_bytes_asked_for(app):
    app.put("a", CONTENT)
    app.s3.meta.events.register("before-call.s3.GetObject", lambda params, **_: params["headers"].clear())
    answer = app.s3.get_object(Bucket=app.bucket, Key="a", Range="bytes=5000-5009")
    assert (answer["Body"].read(), answer["ContentRange"]) == (CONTENT[5000:5010], f"bytes 5000-5009/{len(CONTENT)}")


def test_a_warm_client_follows_other_writers(app):
    app.put("a", CONTENT)
    app.vault.put("a", b"shorter")
    assert app.get("a", Range="bytes=-3") == b"ter"
    app.vault.delete("a")
    with pytest.raises(app.s3.exceptions.NoSuchKey):
        app.get("a")


def test_a_warm_client_refuses_what_its_home_knows_to_be_old(mocked, pdpstore_host):
    mocked.put("a", b"old")
    before = pdpstore_host.snapshot()
    mocked.vault.put("a", b"new")
    pdpstore_host.roll_back(before, "a")
    with pytest.raises(pdpstore.IntegrityError):
        mocked.get("a")


def test_an_untracked_object_passes_with_one_warning_unless_strict(app, s3_server):
    app.plain.put_object(Bucket=app.bucket, Key="a", Body=CONTENT)
    with pytest.warns(pdpstore.UntrackedWarning) as warned:
        assert (app.get("a"), app.get("a", Range="bytes=-5"), app.get("a", Range="bytes=1-2")) == (
            (CONTENT, CONTENT[-5:], CONTENT[1:3])
        )
    assert len(warned) == 1
    with pytest.raises(pdpstore.IntegrityError, match="not tracked"):
        pdpstore.wrap(s3_server.client(), strict=True).get_object(Bucket=app.bucket, Key="a")


@pytest.mark.parametrize("version", ["null", ""])
def test_naming_the_null_version_does_not_get_past_the_check(mocked, version):
    mocked.put("a", b"genuine")
    assert mocked.get("a", VersionId="null") == b"genuine"
    mocked.plain.put_object(Bucket=mocked.bucket, Key="a", Body=b"forgery")
    mocked.s3.meta.events.register("before-parameter-build.s3", lambda params, **_: params.pop("VersionId", None))
    with pytest.raises(pdpstore.IntegrityError):
        mocked.get("a", VersionId=version)
