"""What a bucket store makes of a server that fails, stalls or answers oddly, through both SDKs."""

import gzip
import itertools
import time
from dataclasses import replace

import pytest

from pdpstore.errors import (
    AlreadyExists,
    Archived,
    BadCredentials,
    Contested,
    Denied,
    LimitError,
    NoCreateIfAbsent,
    NotFound,
    NoVault,
    Unavailable,
    UsageError,
)
from pdpstore_adapters.bucket import boto3_sdk, listing
from pdpstore_adapters.bucket import client as requests
from pdpstore_adapters.contract import content_of, keys_of, noise
from tests.harness.proxy import Reply, error, lose_reply, xml
from tests.harness.servers import Server

DATA = noise(1000)


def page(keys=(), token=None, truncated=None):
    contents = "".join(f"<Contents><Key>{key}</Key><Size>1</Size></Contents>" for key in keys)
    more = "true" if token or truncated else "false"
    onward = f"<NextContinuationToken>{token}</NextContinuationToken>" if token else ""
    return xml(f"<ListBucketResult><IsTruncated>{more}</IsTruncated>{onward}{contents}</ListBucketResult>")


def cut(at):
    return lambda request: replace(request.forward(), cut_at=at)


def with_headers(headers):
    def action(request):
        reply = request.forward()
        return replace(reply, headers=reply.headers | headers)

    return action


@pytest.mark.parametrize(
    ("fault", "attempts"),
    [
        (error(503, "SlowDown"), requests.THROTTLED_ATTEMPTS),
        (error(409, "ConditionalRequestConflict"), requests.ATTEMPTS),
        (lambda _: None, requests.ATTEMPTS),
        (lambda _: Reply(502), requests.ATTEMPTS),
    ],
    ids=["503", "409", "hang-up", "bare 502"],
)
def test_a_passing_fault_is_retried_and_a_lasting_one_is_unreachable(proxied, proxy, fault, attempts):
    proxy.spoil("PUT", fault, times=2)
    proxied.write("a", DATA, if_absent=True)
    assert content_of(proxied, "a") == DATA
    proxy.reset()
    proxy.spoil("GET", fault)
    with pytest.raises(Unavailable) as caught:
        proxied.read("a")
    assert (caught.value.status, caught.value.key) == ("unreachable", "a")
    assert len(proxy.requests) == attempts


def test_a_time_out_is_retried(open_proxied, shared_bucket, root, proxy, monkeypatch):
    monkeypatch.setattr(requests, "READ_SECONDS", 0.4)
    monkeypatch.setenv("AWS_SDK_UA_APP_ID", "impatient")  # so that no cached client is used
    store = open_proxied(f"{shared_bucket}/{root}")
    proxy.spoil("HEAD", lambda _: time.sleep(5) or Reply(403), times=1)
    proxy.spoil("HEAD", lambda _: Reply(200, {"content-length": 7}))
    assert store.stat("a").size == 7


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (error(403, "AccessDenied"), Denied),
        (error(400, "ExpiredToken"), BadCredentials),
        (error(403, "InvalidObjectState"), Archived),
        (error(404, "NoSuchKey"), NotFound),
        (error(404, "NoSuchBucket"), NoVault),
        (lambda _: Reply(404, {"content-type": "text/html"}, b"<p>No such site\x1b[2J</p>"), Unavailable),
    ],
)
def test_a_refusal_has_its_own_error_and_is_not_retried(proxied, proxy, fault, expected):
    proxy.spoil("GET", fault)
    with pytest.raises(expected) as caught:
        proxied.read("a")
    assert (type(caught.value), len(proxy.requests)) == (expected, 1)
    assert str(caught.value).isprintable()


def test_a_403_for_head_is_denied_and_not_missing(proxied, proxy):
    proxy.spoil("HEAD", lambda _: Reply(403))
    with pytest.raises(Denied):
        proxied.stat("a")


def test_a_missing_bucket_is_told_from_a_missing_key(open_proxied):
    store = open_proxied("never-made")
    for call in (store.stat, store.read, lambda key: list(store.list(key)), lambda key: store.write(key, b"")):
        with pytest.raises(UsageError, match="does not exist") as caught:
            call("a")
        assert not isinstance(caught.value, NotFound)


def test_a_store_without_create_if_absent_says_so(proxied, proxy):
    proxy.spoil("PUT", error(501, "NotImplemented"))
    with pytest.raises(NoCreateIfAbsent):
        proxied.write("a", b"", if_absent=True)
    assert len(proxy.requests) == 1


def test_a_create_whose_reply_is_lost_meets_its_own_bytes(proxied, proxy):
    proxy.spoil("PUT", lose_reply, times=1)
    with pytest.raises(AlreadyExists):
        proxied.write("a", DATA, if_absent=True)
    assert content_of(proxied, "a") == DATA


def test_a_bucket_that_demands_a_checksum_gets_one(proxied, proxy):
    demand = error(400, "InvalidRequest", "Content-MD5 HTTP header is required for Put Object requests")
    proxy.spoil("PUT", lambda request: request.forward() if "Content-MD5" in request.headers else demand(request))
    proxied.write("a", DATA)
    assert content_of(proxied, "a") == DATA


@pytest.mark.parametrize(
    ("metadata", "expected"), [({"a": "v" * 2048}, LimitError), ({"a": "x\r\nEvil: 1"}, UsageError)]
)
def test_metadata_that_s3_would_refuse_is_never_sent(proxied, proxy, metadata, expected):
    with pytest.raises(expected):
        proxied.write("a", b"", metadata)
    assert proxy.requests == []


def test_a_cut_body_is_resumed_with_if_match(proxied, proxy):
    etag = proxied.write("a", DATA).etag
    proxy.spoil("GET", cut(300), times=2)
    with proxied.read("a") as reading:
        assert b"".join(iter(lambda: reading.read(100), b"")) == DATA
    resumed = proxy.requests[-1].headers
    assert (resumed["Range"], resumed["If-Match"]) == ("bytes=600-999", f'"{etag}"')


def test_a_body_that_is_always_cut_is_unreachable(proxied, proxy):
    proxied.write("a", DATA)
    proxy.spoil("GET", cut(1))
    with pytest.raises(Unavailable, match="cut short"):
        content_of(proxied, "a")


@pytest.mark.parametrize("change", ["overwritten", "deleted", "If-Match ignored"])
def test_a_resumed_read_never_mixes_two_objects(proxied, proxy, change):
    proxied.write("a", DATA)
    proxy.spoil("GET", cut(300), times=1)
    with proxied.read("a") as reading:
        if change == "overwritten":
            proxied.write("a", bytes(1000))
        elif change == "deleted":
            proxied.delete("a")
        else:
            proxy.spoil("GET", lambda _: Reply(200, {"etag": '"another"'}, bytes(1000)))
        with pytest.raises(Contested):
            reading.read(1000)


def sends(start, end):
    return lambda _: Reply(206, {"etag": '"e"', "content-range": f"bytes {start}-{end - 1}/1000"}, DATA[start:end])


@pytest.mark.parametrize(
    "answers",
    [[lambda _: Reply(200, {"etag": '"e"'}, DATA)], [sends(50, 900)], [sends(100, 150), sends(150, 200)]],
    ids=["ignored", "widened", "shortened"],
)
def test_another_range_that_holds_the_bytes_is_cut_to_size(proxied, proxy, answers):
    for answer in answers:
        proxy.spoil("GET", answer, times=1)
    assert content_of(proxied, "a", 100, 200) == DATA[100:200]


@pytest.mark.parametrize(
    "answer",
    [
        sends(101, 201),
        sends(0, 100),
        lambda _: Reply(206, {"etag": '"e"'}, DATA[100:200]),
        lambda _: Reply(206, {"etag": '"e"', "content-range": "bytes 100-199/1000"}, DATA),
        error(416, "InvalidRange"),
    ],
    ids=["later", "earlier", "unnamed", "misnamed", "refused"],
)
def test_a_wrong_range_is_never_handed_over(proxied, proxy, answer):
    proxied.write("a", DATA)
    proxy.spoil("GET", answer)
    with pytest.raises(Unavailable):
        content_of(proxied, "a", 100, 200)


def test_bytes_that_fail_the_stores_own_checksum_are_handed_over(proxied, proxy):
    proxied.write("a", DATA)
    proxy.spoil("GET", with_headers({"x-amz-checksum-crc32": "AAAAAA=="}))
    with proxied.read("a") as reading:
        assert reading.read(2000) + reading.read(1) == DATA
        assert reading.info.checksums["crc32"] == "00000000"


def test_compressed_content_is_read_as_it_is_stored(proxied, proxy):
    packed = gzip.compress(DATA)
    proxy.spoil("GET", lambda _: Reply(200, {"etag": '"e"', "content-encoding": "gzip"}, packed))
    assert content_of(proxied, "a") == packed


def test_hints_in_headers_are_read(proxied, proxy):
    proxied.write("a", DATA)
    expiry = 'expiry-date="Fri, 02 Jan 1970 00:00:00 GMT", rule-id="r"'
    hints = {"x-amz-version-id": "null", "x-amz-expiration": expiry, "x-amz-storage-class": "GLACIER"}
    proxy.spoil("HEAD", with_headers(hints))
    info = proxied.stat("a")
    assert (info.version, info.expires, info.archived) == ("", 86400, True)


def test_a_listing_goes_on_past_empty_pages(proxied, proxy, root):
    pages = iter([page([], "1"), page([f"{root}/", f"{root}/a"], "2"), page([], "3"), page([f"{root}/b"])])
    proxy.spoil("GET", lambda _: next(pages))
    assert keys_of(proxied.list()) == ["a", "b"]


@pytest.mark.parametrize(
    "answer",
    [
        lambda number, root: page([f"{root}/{number}"], token=f"t{number % 3}"),
        lambda number, root: page([f"{root}/{number % 3}"], token=f"t{number}"),
        lambda number, root: page([], token=f"t{number}"),
        lambda number, root: page([f"{root}/a"], truncated=True),
        lambda number, root: page(["elsewhere"]),
        lambda number, root: xml("<html>Please sign in</html>"),
        lambda number, root: xml("<ListBucketResult><IsTrunc"),
        lambda number, root: xml(page([f"{root}/a"]).body.decode().replace(">1<", ">many<")),
    ],
    ids=["same tokens", "same keys", "ever empty", "no token", "foreign key", "no listing", "broken", "bad size"],
)
def test_a_listing_that_cannot_be_followed_to_its_end_is_unreachable(proxied, proxy, root, answer, monkeypatch):
    monkeypatch.setattr(listing, "MAX_EMPTY_PAGES", 5)
    numbers = itertools.count()
    proxy.spoil("GET", lambda _: answer(next(numbers), root), times=30)
    with pytest.raises(Unavailable):
        list(proxied.list())


def test_listings_do_not_page_through_the_records(proxied, proxy, monkeypatch):
    monkeypatch.setattr(listing, "PAGE", 4)
    keys = ["+first", "a-b", "a/b", "a/c/d", "e", "f/g", "h"]
    for key in keys + [f".pdpstore/log/{number:02}" for number in range(24)]:
        proxied.write(key, b"")
    proxy.reset()
    assert keys_of(proxied.list()) == keys
    assert len(proxy.requests) <= 5
    proxy.reset()
    assert keys_of(proxied.list(".pdpstore/log/", limit=1)) == [".pdpstore/log/00"]
    assert len(proxy.requests) == 1
    assert len(keys_of(proxied.list(".pdpstore/"))) == 24


def test_a_client_that_retries_by_itself_is_not_retried_again(proxy, shared_bucket):
    client = Server(proxy.endpoint).client(retries={"total_max_attempts": 2})
    proxy.spoil("GET", error(503, "SlowDown"))
    with pytest.raises(Unavailable):
        boto3_sdk.open_store(f"s3://{shared_bucket}", client=client).read("a")
    assert len(proxy.requests) == 2


def test_small_bodies_are_sent_without_waiting_for_leave(proxied, proxy):
    for key, body in (("empty", b""), ("next", b"small")):
        proxied.write(key, body)
    assert [request.headers.get("Expect") for request in proxy.requests if request.method == "PUT"] == [None, None]
