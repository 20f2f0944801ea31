"""Assembling objects in a bucket: what travels, what is kept, and what a lost reply means."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdpstore.errors import Contested, Denied, LimitError, Unavailable, UsageError
from pdpstore_adapters.bucket import boto3_sdk
from pdpstore_adapters.bucket import upload as uploading
from pdpstore_adapters.bucket.upload import COPIED_PART, MAX_PART, MAX_PARTS, MIB, MIN_PART, part_size, split_copy
from pdpstore_adapters.contract import content_of, keys_of, noise
from tests.harness.proxy import Reply, error, lose_reply, xml

BIG = noise(MIN_PART + 10)


@pytest.fixture(autouse=True)
def _smallest_parts(monkeypatch):
    monkeypatch.setattr(uploading, "FIRST_PART", MIN_PART)


def append(store, key, data):
    old = store.stat(key)
    upload = store.upload(key, like=old)
    upload.copy(old, 0, old.size)
    upload.write(data)
    upload.flush()
    return upload


@pytest.mark.parametrize("hint", [0, 1, 30 << 30, 5 << 40, 1 << 60])
def test_the_parts_allowed_hold_five_tebibytes(hint):
    sizes = [part_size(number, hint) for number in range(MAX_PARTS)]
    assert MIN_PART <= min(sizes) <= max(sizes) <= MAX_PART
    assert sum(sizes) > 5 << 40


@given(st.integers(0, 1 << 40), st.integers(MIN_PART, 1 << 37), st.integers(COPIED_PART, MAX_PART))
def test_copied_parts_cover_the_range_within_the_limits(start, length, largest):
    firsts, lasts = zip(*split_copy(start, start + length, largest), strict=True)
    assert (*firsts, start + length) == (start, *lasts)
    assert all(MIN_PART <= last - first <= largest for first, last in zip(firsts, lasts, strict=True))


def test_an_insert_between_two_big_copies_moves_one_smallest_part_each_way(proxied, proxy):
    data = BIG * 3
    old = proxied.write("a", data)
    proxy.reset()
    upload = proxied.upload("a", like=old)
    upload.copy(old, 0, len(BIG))
    upload.write(b"x" * 1024)
    upload.copy(old, len(BIG), len(data))
    upload.complete()
    assert sum(len(request.body) for request in proxy.requests) < MIN_PART + 10_000
    assert sum(request.replied for request in proxy.requests) < MIN_PART + 10_000
    assert content_of(proxied, "a", len(BIG) - 5, len(BIG) + 1030) == BIG[-5:] + b"x" * 1024 + BIG[:6]


def test_a_small_upload_is_one_request(proxied, proxy):
    upload = proxied.upload("a")
    upload.write(b"small")
    upload.complete()
    assert [request.method for request in proxy.requests] == ["PUT"]


@pytest.mark.parametrize("data", [b"small", BIG], ids=["whole", "parts"])
def test_parts_too_large_for_memory_are_sent_and_resent_from_disk(proxied, proxy, monkeypatch, data):
    monkeypatch.setattr(uploading, "MAX_PART_IN_MEMORY", MIB)
    like = proxied.write("model", b"", {"mine": "kept"})
    proxy.spoil("PUT", error(503, "SlowDown"), times=1)
    upload = proxied.upload("a", like=like)
    upload.write(data)
    upload.complete()
    assert content_of(proxied, "a") == data
    assert proxied.stat("a").metadata == {"mine": "kept"}


def test_a_failed_part_ends_the_upload_and_leaves_nothing(proxied, proxy):
    proxy.spoil("PUT", error(403, "AccessDenied"), when="partNumber=2")
    upload = proxied.upload("a")
    upload.write(BIG)
    with pytest.raises(Denied):
        upload.complete()
    assert proxy.requests[-1].method == "DELETE" and "uploadId" in proxy.requests[-1].target
    with pytest.raises(UsageError):
        upload.complete()
    assert keys_of(proxied.list()) == []


def test_too_many_parts_are_refused(proxied, monkeypatch):
    monkeypatch.setattr(uploading, "MAX_PARTS", 1)
    proxied.write("a", BIG)
    with pytest.raises(LimitError):
        append(proxied, "a", b"x")


@pytest.mark.parametrize(("data", "method"), [(b"small", "PUT"), (BIG, "POST")], ids=["whole", "parts"])
def test_a_completion_whose_reply_is_lost_has_succeeded(proxied, proxy, data, method):
    proxied.write("a", data)
    upload = append(proxied, "a", b"!")
    proxy.spoil(method, lose_reply, times=1)
    info = upload.complete()
    assert (info.size, info.etag) == (len(data) + 1, proxied.stat("a").etag)


@pytest.mark.parametrize(("data", "method"), [(b"small", "PUT"), (BIG, "POST")], ids=["whole", "parts"])
@pytest.mark.real_server
def test_another_writers_object_of_the_same_size_is_not_taken_for_ours(proxied, proxy, data, method):
    proxied.write("a", data)
    upload = append(proxied, "a", b"!")

    def overtaken(request):
        proxied.write("a", data + b"?")

    proxy.spoil(method, overtaken, times=1)
    with pytest.raises(Contested):
        upload.complete()
    assert content_of(proxied, "a", len(data)) == b"?"


def test_an_error_behind_a_200_is_no_completion(proxied, proxy):
    proxied.write("a", BIG)
    upload = append(proxied, "a", b"!")
    proxy.spoil("POST", lambda _: xml("<Error><Code>InternalError</Code><Message>late</Message></Error>"))
    with pytest.raises(Unavailable):
        upload.complete()


def test_an_edit_does_without_if_match_and_tags_where_the_store_has_neither(proxied, proxy):
    proxied.write("a", b"old")
    proxy.spoil("GET", error(403, "AccessDenied"), when="tagging")
    proxy.spoil("PUT", lambda request: Reply(501) if "If-Match" in request.headers else request.forward())
    append(proxied, "a", b"!").complete()
    assert content_of(proxied, "a") == b"old!"


@pytest.mark.parametrize("data", [b"small", BIG], ids=["whole", "parts"])
def test_an_edit_keeps_headers_and_tags(proxied, s3_server, shared_bucket, root, data):
    client = s3_server.client()
    where = {"Bucket": shared_bucket, "Key": f"{root}/a"}
    headers = {"ContentType": "text/csv", "CacheControl": "no-cache", "ContentDisposition": "inline"}
    client.put_object(**where, **headers, Body=data, Tagging="team=a%20b")
    append(proxied, "a", b"!").complete()
    assert headers.items() <= client.head_object(**where).items()
    assert client.get_object_tagging(**where)["TagSet"] == [{"Key": "team", "Value": "a b"}]


def test_an_edit_keeps_class_and_encryption(moto_s3):
    settings = {"StorageClass": "STANDARD_IA", "ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "some-key"}
    moto_s3.create_bucket(Bucket="mocked")
    moto_s3.put_object(Bucket="mocked", Key="a", Body=b"old", **settings)
    append(boto3_sdk.open_store("s3://mocked", client=moto_s3), "a", b"!").complete()
    assert settings.items() <= moto_s3.head_object(Bucket="mocked", Key="a").items()


@pytest.mark.parametrize("data", [b"small", BIG], ids=["whole", "parts"])
def test_a_description_travels_without_our_record_and_a_taken_key_is_left_alone(proxied, data):
    def store(description, content):
        upload = proxied.upload_described("a", len(content), description, if_absent=True)
        upload.write(content)
        upload.complete()

    description = {"ContentType": "text/csv", "CacheControl": "no-cache", "x-amz-meta-colour": "red"}
    store(description | {"x-amz-meta-pdpstore": "a record"}, data)
    with pytest.raises(Contested):
        store({}, data + b"!")
    assert (proxied.description("a"), content_of(proxied, "a")) == (description, data)
