"""What production buckets have and test buckets lack: handlers, policies, rules, prices and providers' quirks."""

import base64
import gzip
import hashlib
import re
import subprocess
import sys
import warnings

import pytest
from botocore.exceptions import ClientError

import pdpstore
from pdpstore_adapters.bucket import client as requests
from pdpstore_adapters.bucket import download
from tests.harness.proxy import Reply, error, proxy_for
from tests.harness.servers import new_session
from tests.harness.support import BLOCK, cli, data, statuses

pytestmark = [pytest.mark.s3, pytest.mark.real_server]

MIB = 1 << 20
METHODS = ("GET", "HEAD", "PUT", "POST", "DELETE")


@pytest.fixture
def relay(s3_server, bucket, monkeypatch):
    """Every client that is made from now on goes through it."""
    monkeypatch.setattr(requests, "FIRST_PAUSE", 0)
    with proxy_for(s3_server.endpoint) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        yield proxy


@pytest.fixture
def root(bucket):
    return f"s3://{bucket}"


@pytest.fixture
def owner(root, relay):
    return pdpstore.init(root, block_size=BLOCK)


@pytest.fixture
def app(owner):
    return pdpstore.wrap(new_session().client("s3"))


def demand(relay, header, value, methods=METHODS):
    def check(request):
        return request.forward() if request.headers.get(header) == value else error(403, "AccessDenied")(request)

    for method in methods:
        relay.spoil(method, check)


def edited(change):
    def answer(request):
        reply = request.forward()
        change(reply)
        return reply

    return answer


@pytest.mark.parametrize("event", ["provide-client-params", "before-parameter-build"])
def test_handlers_change_the_applications_requests_and_not_the_records(app, owner, bucket, s3, event):
    def rewrite(params, **_):
        params.update(Key="tenant/" + params["Key"], Body=b"rewritten", StorageClass="REDUCED_REDUNDANCY")

    app.meta.events.register(f"{event}.s3.PutObject", rewrite)
    app.put_object(Bucket=bucket, Key="a", Body=b"original")
    assert {found.key: owner.get(found.key) for found in owner.list()} == {"tenant/a": b"rewritten"}
    classes = {one["Key"]: one["StorageClass"] for one in s3.list_objects_v2(Bucket=bucket)["Contents"]}
    assert [key for key in classes if classes[key] != "STANDARD"] == ["tenant/a"]
    assert owner.audit().verdict == "intact"


@pytest.mark.parametrize("event", ["before-call", "before-sign", "before-send"])
def test_a_handler_may_add_a_gateways_header_to_records_but_no_harmful_one(app, bucket, relay, event):
    def add(request=None, params=None, **_):
        headers = request.headers if request else params["headers"]
        headers["x-gateway"] = "token"
        headers["Content-Encoding"] = "br"

    app.meta.events.register(f"{event}.s3.PutObject", add)
    relay.reset()
    app.put_object(Bucket=bucket, Key="a", Body=b"x")
    sent = [one.headers for one in relay.requests if one.method == "PUT" and ".pdpstore" in one.target]
    assert {(headers["x-gateway"], headers["Content-Encoding"]) for headers in sent} == {("token", None)}


@pytest.mark.parametrize("event", ["before-call", "before-sign"])
@pytest.mark.parametrize("field", ["url", "body"])
def test_a_late_handler_cannot_store_something_else_than_was_recorded(app, owner, bucket, s3, event, field):
    def change(request=None, params=None, **_):
        fields = vars(request) if request else params
        if field == "url":
            fields["url"] += "-renamed"
        else:
            fields["body" if "body" in fields else "data"] = b"y"

    app.meta.events.register(f"{event}.s3.PutObject", change)
    with pytest.raises(pdpstore.UsageError, match="before-parameter-build"):
        app.put_object(Bucket=bucket, Key="a", Body=b"x")
    assert [one["Key"] for one in s3.list_objects_v2(Bucket=bucket)["Contents"] if ".pdpstore" not in one["Key"]] == []
    assert list(owner.list()) == []


@pytest.mark.parametrize(
    "header, value, parameter, methods",
    [
        ("x-amz-server-side-encryption", "aws:kms", "ServerSideEncryption", ["PUT"]),
        ("x-amz-acl", "private", "ACL", ["PUT"]),
        ("x-amz-request-payer", "requester", "RequestPayer", METHODS),
        ("x-amz-expected-bucket-owner", "111122223333", "ExpectedBucketOwner", METHODS),
    ],
)
def test_own_requests_carry_what_the_policy_demands(app, bucket, root, relay, header, value, parameter, methods):
    demand(relay, header, value, methods)
    on_all = {parameter: value} if "GET" in methods else {}
    app.put_object(Bucket=bucket, Key="a", Body=data(3 * BLOCK), **{parameter: value})
    assert app.get_object(Bucket=bucket, Key="a", **on_all)["Body"].read() == data(3 * BLOCK)
    app.delete_object(Bucket=bucket, Key="a", **on_all)
    with pytest.raises(pdpstore.Unavailable):
        pdpstore.open(root).put("b", b"x")
    assert (
        cli("settings", root, "--" + header.removeprefix("x-amz-").replace("server-side-encryption", "sse"), value).code
        == 0
    )
    assert list(pdpstore.open(root).list_untracked()) == []
    pdpstore.open(root).put("b", b"x")
    assert cli("audit", root).code == 0


def test_records_are_never_made_public(app, bucket, relay):
    relay.spoil("PUT", lambda request: Reply(200, {"etag": '"1"'}), when="/public")
    app.put_object(Bucket=bucket, Key="public", Body=b"", ACL="public-read")
    assert [one.target for one in relay.requests if one.headers["x-amz-acl"]] == [f"/{bucket}/public"]


def test_a_write_whose_commit_would_be_refused_stores_nothing(app, owner, bucket, relay):
    relay.spoil("PUT", error(403, "AccessDenied"), when=".pdpstore/")
    for _ in range(2):
        with pytest.raises(ClientError, match="AccessDenied"):
            app.put_object(Bucket=bucket, Key="a", Body=b"x")
    assert list(owner.list_untracked()) == []


def test_a_failed_delete_bucket_leaves_the_vault_whole(app, owner, bucket, relay):
    relay.spoil("DELETE", error(403, "AccessDenied"), when="/rosters/")
    with pytest.raises(ClientError, match="BucketNotEmpty"):
        app.delete_bucket(Bucket=bucket)
    owner.put("a", b"x")
    assert pdpstore.open(owner.place).audit().verdict == "intact"


@pytest.mark.parametrize("may_read_rules", [True, False])
def test_a_rule_that_expires_the_records_is_warned_of(s3, bucket, root, relay, may_read_rules):
    rule = {"ID": "all", "Status": "Enabled", "Filter": {"Prefix": ""}, "Expiration": {"Days": 90}}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    relay.spoil("GET", error(403, "AccessDenied"), times=0 if may_read_rules else 99, when="?lifecycle")
    for command in ("init", "status", "audit"):
        ran = cli(command, root)
        assert "lifecycle rule" in ran.out + ran.err, command


def in_class(relay, name):
    def change(reply):
        reply.body = reply.body.replace(b">STANDARD<", b">%s<" % name.encode())

    relay.spoil("GET", edited(change), when="list-type")
    relay.spoil("HEAD", edited(lambda reply: reply.headers.update({"x-amz-storage-class": name})), when="/cold")


@pytest.mark.parametrize(
    "name, fee, unreadable", [("STANDARD", 0, 0), ("GLACIER_IR", 0.03, 0), ("DEEP_ARCHIVE", 0, MIB)]
)
def test_a_dry_run_prices_each_class(owner, s3, bucket, relay, name, fee, unreadable):
    s3.put_object(Bucket=bucket, Key="cold", Body=bytes(MIB))
    in_class(relay, name)
    estimate = owner.adopt(dry_run=True).estimate
    assert (estimate.retrieval_dollars * 1024, estimate.unreadable_bytes) == (pytest.approx(fee), unreadable)
    assert estimate.bytes == MIB - unreadable


def test_a_costly_class_is_warned_of_once_and_can_be_left_out(owner, root, relay):
    owner.put("cold", b"x")
    in_class(relay, "INTELLIGENT_TIERING")
    relay.requests.clear()
    skipping = cli("audit", root, "--skip-class", "intelligent-tiering")
    assert "Left out" in skipping.out and not skipping.err
    assert not [one for one in relay.requests if one.method == "GET" and one.target.endswith("/cold")]
    assert ["most expensive tier" in cli("audit", root).err for _ in range(2)] == [True, False]


# The published check values of the nine digits.
CHECKSUMS = {"crc32": "cbf43926", "crc32c": "e3069283", "crc64nvme": "ae8b14860a799888"}
CHECKSUMS["sha512"] = hashlib.sha512(b"123456789").hexdigest()


@pytest.mark.parametrize("algorithm", CHECKSUMS)
def test_adopt_compares_the_stores_checksum(owner, s3, bucket, relay, algorithm):
    claimed = {f"x-amz-checksum-{algorithm}": base64.b64encode(bytes.fromhex(CHECKSUMS[algorithm])).decode()}
    for key in ("sound", "rotten"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"123456789" if key == "sound" else b"123456780")
        relay.spoil("GET", edited(lambda reply: reply.headers.update(claimed)), when=f"/{key}")
    done = owner.adopt()
    assert (done.checksummed, statuses(done)) == (1, {"rotten": "corrupt"})


def test_adopt_compares_a_composite_checksum(owner, s3, bucket, relay):
    for key in ("sound", "rotten"):
        upload = {"Bucket": bucket, "Key": key}
        upload["UploadId"] = s3.create_multipart_upload(**upload, ChecksumAlgorithm="SHA256")["UploadId"]
        parts = []
        for number, size in enumerate((5 * MIB + 1, 100), 1):
            sent = s3.upload_part(**upload, PartNumber=number, Body=data(size), ChecksumAlgorithm="SHA256")
            parts.append({"PartNumber": number, "ETag": sent["ETag"], "ChecksumSHA256": sent["ChecksumSHA256"]})
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    relay.spoil("GET", edited(lambda reply: setattr(reply, "body", reply.body[:-2] + b"!!")), when="/rotten")
    done = owner.adopt()
    assert (done.checksummed, statuses(done)) == (1, {"rotten": "corrupt"})


def test_an_object_too_large_for_one_get_is_read_in_ranges(owner, s3, bucket, relay, monkeypatch):
    monkeypatch.setattr(download, "_RANGE_OF_A_HUGE_OBJECT", 2 * BLOCK)
    s3.put_object(Bucket=bucket, Key="huge", Body=data(5 * BLOCK))
    relay.spoil(
        "GET", lambda one: one.forward() if one.headers["Range"] else error(405, "EntityTooLarge")(one), when="/huge"
    )
    assert owner.adopt().checksummed == 1
    assert owner.get("huge") == data(5 * BLOCK)


@pytest.mark.parametrize("setting, attempts", [(None, requests.THROTTLED_ATTEMPTS), ("3", 3), ("30", 30)])
def test_retries_of_slowdown_honour_the_setting(owner, root, relay, monkeypatch, setting, attempts):
    owner.put("a", b"x")
    if setting:
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", setting)
    relay.reset()
    relay.spoil("GET", error(503, "SlowDown"), when=f"{root[4:]}/a")
    with pytest.raises(pdpstore.Unavailable):
        pdpstore.open(root).get("a")
    assert sum(one.target.endswith("/a") for one in relay.requests) == attempts


@pytest.mark.parametrize("refusal", [(400, "ExpiredToken"), (403, "AccessDenied")])
def test_a_refusal_is_not_remembered_as_no_vault(owner, bucket, relay, tmp_path, refusal):
    pdpstore.import_key(owner.export_key(), home=tmp_path)
    next(tmp_path.glob("places/*")).unlink()
    app = pdpstore.wrap(new_session().client("s3"), home=tmp_path)
    for method in METHODS:
        relay.spoil(method, error(*refusal))
    with pytest.raises(ClientError), warnings.catch_warnings(action="ignore"):
        app.put_object(Bucket=bucket, Key="a", Body=b"x")
    relay.reset()
    app.put_object(Bucket=bucket, Key="a", Body=b"x")
    assert [found.key for found in owner.list()] == ["a"]


def test_a_version_under_a_customer_key_can_be_deleted(tls_server):
    bucket = tls_server.new_bucket()
    app = pdpstore.wrap(tls_server.client())
    app.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    pdpstore.init(f"s3://{bucket}", block_size=BLOCK, client=app)
    secret = {"Bucket": bucket, "Key": "a", "SSECustomerAlgorithm": "AES256", "SSECustomerKey": b"k" * 32}
    with pytest.warns(pdpstore.StoreWarning):
        app.put_object(Body=b"one", **secret)
    app.delete_object(Bucket=bucket, Key="a", VersionId=app.put_object(Body=b"second", **secret)["VersionId"])
    assert app.get_object(**secret)["Body"].read() == b"one"


def test_an_edit_keeps_tags_and_says_what_it_cannot_keep(app, owner, s3, bucket, relay):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    app.put_object(Bucket=bucket, Key="a", Body=b"x", Tagging="keep=1", ChecksumAlgorithm="SHA256")
    relay.spoil("GET", error(403, "AccessDenied"), when="tagging&versionId")
    with pytest.warns(pdpstore.StoreWarning, match="sha256"):
        owner.append("a", b"!")
    assert s3.get_object_tagging(Bucket=bucket, Key="a")["TagSet"] == [{"Key": "keep", "Value": "1"}]
    relay.spoil("GET", error(403, "AccessDenied"), when="tagging")
    with pytest.warns(pdpstore.StoreWarning, match="tags"):
        owner.append("a", b"!")


def test_an_edit_begins_a_new_upload_after_a_conflict(owner, relay):
    owner.put("a", data(6 * MIB))
    relay.spoil("POST", error(409, "ConditionalRequestConflict"), times=1, when="uploadId")
    relay.requests.clear()
    owner.append("a", b"!")
    assert [one.target.endswith("?uploads") for one in relay.requests if one.method == "POST"] == [True, False] * 2
    assert owner.get("a") == data(6 * MIB) + b"!"


def test_an_edit_uses_equal_parts_where_the_store_wants_them(root, relay):
    vault = pdpstore.init(root)
    vault.put("a", data(22 * MIB))

    def complete(request):
        sizes = {}
        for part in relay.requests:
            if part.method == "PUT" and request.target.partition("?")[2] in part.target:
                span = [int(end) for end in re.findall(r"\d+", part.headers.get("x-amz-copy-source-range", ""))]
                sizes[int(re.search(r"partNumber=(\d+)", part.target)[1])] = (
                    span[1] - span[0] + 1 if span else len(part.body)
                )
        *others, last = (sizes[number] for number in sorted(sizes))
        if len(set(others)) > 1 or last > others[0]:
            return error(400, "InvalidPart", "All non-trailing parts must have the same length.")(request)
        return request.forward()

    relay.spoil("POST", complete, when="uploadId")
    vault.insert("a", 10 * MIB, b"!")
    assert vault.get("a") == data(22 * MIB)[: 10 * MIB] + b"!" + data(22 * MIB)[10 * MIB :]


def test_a_store_that_unpacks_gzip_or_packs_replies_raises_no_alarm(app, owner, bucket, relay):
    packed = gzip.compress(b"hello" * 500)
    app.put_object(Bucket=bucket, Key="page", Body=packed, ContentEncoding="gzip")
    owner.put("plain", b"hello")

    def unpack(request):
        return request.forward() if "gzip" in request.headers["Accept-Encoding"] else Reply(200, {}, b"hello" * 500)

    def pack(request):
        is_accepted = "gzip" in request.headers["Accept-Encoding"]
        headers = {"content-encoding": "gzip", "etag": 'W/"1"'}
        return Reply(200, headers, gzip.compress(b"hello")) if is_accepted else request.forward()

    relay.spoil("GET", unpack, when="/page")
    assert owner.audit().verdict == "intact"
    relay.spoil("GET", unpack, when="/page")
    assert app.get_object(Bucket=bucket, Key="page")["Body"].read() == packed
    relay.reset()
    relay.spoil("GET", pack, when="/plain")
    assert owner.audit().verdict == "intact"


@pytest.mark.parametrize("delimiter", ["/", ".", "e", "o", "9", "store/l"])
@pytest.mark.parametrize("size", [1, 3, 1000])
def test_any_delimiter_and_page_size_give_the_plain_listing(app, s3, s3_server, bucket, delimiter, size):
    twin = s3_server.new_bucket()
    for key in (".a", ".pdpstorf", "one", "two/three.txt"):
        app.put_object(Bucket=bucket, Key=key, Body=b"x")
        s3.put_object(Bucket=twin, Key=key, Body=b"x")

    def listing(client, name, page_size):
        """Cut short, because MinIO itself repeats a page that ends in a prefix, unless the delimiter is a slash."""
        names, position = [], {}
        for _ in range(8):
            page = client.list_objects_v2(Bucket=name, Delimiter=delimiter, MaxKeys=page_size, **position)
            names += [one["Key"] for one in page.get("Contents", [])]
            names += [one["Prefix"] for one in page.get("CommonPrefixes", [])]
            if not page["IsTruncated"]:
                break
            position = {"ContinuationToken": page["NextContinuationToken"]}
        return sorted(names if delimiter == "/" else set(names))

    assert listing(app, bucket, size) in (listing(s3, twin, size), listing(s3, twin, 1000))


def test_a_directory_bucket_is_refused():
    ran = cli("init", "s3://data--use1-az4--x-s3")
    assert (ran.code, "directory bucket" in ran.err) == (2, True)


def test_minio_urls_need_no_right_to_ask_for_the_region(owner, bucket, relay):
    owner.put("a", b"x")
    relay.spoil("GET", error(403, "AccessDenied"), when="?location")
    assert cli("audit", f"minio+{relay.endpoint}/{bucket}").code == 0


def test_a_wrapped_client_works_after_the_main_thread_and_at_exit(owner, bucket):
    program = f"""
import atexit, threading, boto3, pdpstore
s3 = pdpstore.wrap(boto3.client("s3"))
def work(key):
    s3.put_object(Bucket="{bucket}", Key=key, Body=b"x")
    pdpstore.open("s3://{bucket}").put(key + " large", bytes(9 << 20))
atexit.register(work, "exit")
threading.Thread(target=lambda: (threading.main_thread().join(), work("late"))).start()
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr == ""
    assert [found.key for found in owner.list()] == ["exit", "exit large", "late", "late large"]


def test_a_client_wrapped_at_import_time_reaches_the_mock(tmp_path, relay):
    (tmp_path / "test_it.py").write_text("""
import boto3, pdpstore
s3 = pdpstore.wrap(boto3.client("s3"))
def test_it(pdpstore_bucket, pdpstore_vault):
    s3.put_object(Bucket=pdpstore_bucket, Key="a", Body=b"x")
    assert pdpstore_vault.get("a") == b"x"
""")
    ran = subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True)
    assert (ran.returncode, relay.requests) == (0, []), ran.stdout
