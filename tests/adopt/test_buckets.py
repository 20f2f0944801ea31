"""Adoption from a real S3 server, through a proxy that can spoil its answers."""

import base64
import hashlib
import time
import zlib
from dataclasses import replace
from email.utils import formatdate

import pytest

import pdpstore
from tests.harness.adoption import FILES, logged, many, planted
from tests.harness.proxy import Reply, error, proxy_for, xml
from tests.harness.support import BLOCK, cli, host, statuses

LONG_AGO = 'expiry-date="Mon, 01 Jan 2001 00:00:00 GMT", rule-id="tidy"'


@pytest.fixture
def proxy(s3, s3_server, monkeypatch):
    with proxy_for(s3_server.endpoint) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        yield proxy


def changing(body=None, **headers):
    def action(request):
        reply = request.forward()
        reply.headers |= {name.replace("_", "-"): value for name, value in headers.items()}
        reply.body = body or reply.body
        return reply

    return action


def test_versions_and_metadata_stay_as_they_are(s3, bucket):
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    s3.put_object(Bucket=bucket, Key="from-before", Body=b"null version")
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    for key, body in (("kept", b"old"), ("kept", b"new"), ("deleted", b"x")):
        s3.put_object(Bucket=bucket, Key=key, Body=body, Metadata={"theirs": "1"})
    s3.delete_object(Bucket=bucket, Key="deleted")
    before = s3.list_object_versions(Bucket=bucket, Prefix="kept")["Versions"]
    assert vault.adopt().adopted == 2
    assert s3.list_object_versions(Bucket=bucket, Prefix="kept")["Versions"] == before
    assert s3.head_object(Bucket=bucket, Key="kept")["Metadata"] == {"theirs": "1"}
    assert (vault.get("kept"), vault.get("from-before")) == (b"new", b"null version")


def test_an_empty_page_does_not_end_the_listing(proxy, bucket):
    vault = planted(f"s3://{bucket}/v")
    real = host(f"s3://{bucket}/v").client.list_objects_v2(Bucket=bucket, Prefix="v/", MaxKeys=1)
    assert real["Contents"][0]["Key"].startswith("v/.pdpstore/")
    token = f"<NextContinuationToken>{real['NextContinuationToken']}</NextContinuationToken>"
    empty = xml(f"<ListBucketResult><IsTruncated>true</IsTruncated>{token}</ListBucketResult>")
    proxy.reset()
    proxy.spoil("GET", lambda request: empty, times=1, when="prefix=v%2F&")
    assert vault.adopt().adopted == 4
    assert any("continuation-token" in request.target for request in proxy.requests)


def test_with_records_elsewhere_the_bucket_is_only_read(proxy, bucket, tmp_path):
    for key, content in FILES.items():
        host(f"s3://{bucket}").write(key, content)
    proxy.reset()
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK, records=tmp_path)
    assert vault.adopt().checksummed == 4
    vault.verify(full=True)
    assert {request.method for request in proxy.requests} <= {"GET", "HEAD"}


@pytest.mark.parametrize("algorithm", ["md5", "crc32", "sha256"])
def test_old_damage_that_a_checksum_shows_is_not_blessed(proxy, bucket, algorithm):
    place = f"s3://{bucket}"
    good = b"as it was written"
    vault = planted(place, {"rotten": good, "sound": good})
    sums = {"crc32": zlib.crc32(good).to_bytes(4), "sha256": hashlib.sha256(good).digest()}
    header = {f"x_amz_checksum_{algorithm}": base64.b64encode(sums[algorithm]).decode()} if algorithm in sums else {}
    proxy.spoil("GET", changing(good.upper(), **header), when="/rotten")
    proxy.spoil("GET", changing(**header), when="/sound")
    ran = cli("adopt", place)
    assert ran.code == 1 and "corrupt: rotten" in ran.out and algorithm in ran.out
    assert logged(place) == [("adopt", "sound")]
    assert cli("adopt", place, "--accept-changes").code == 0
    assert logged(place)[1:] == [("accept", "rotten")]
    assert vault.get("rotten") == good.upper()


def test_a_change_that_fails_its_own_checksum_is_accepted_as_what_it_is(proxy, bucket):
    place = f"s3://{bucket}"
    vault = planted(place, {"key": b"first"})
    vault.adopt()
    host(place).write("key", b"the second")
    proxy.spoil("GET", changing(b"the sec0nd"), when="/key")
    assert [one.status for one in vault.accept().acceptances] == ["corrupt"]


def test_an_object_shorter_than_its_listing_is_not_blessed(proxy, bucket):
    vault = planted(f"s3://{bucket}", {"cut": b"12345"})
    etag = hashlib.md5(b"12345").hexdigest().encode()

    def listed_longer(request):
        reply = request.forward()
        return xml(reply.body.replace(b"<Size>5<", b"<Size>9<").decode()) if etag in reply.body else reply

    proxy.spoil("GET", listed_longer, when="list-type")
    done = vault.adopt()
    assert (done.adopted, [(one.key, one.status) for one in done.findings]) == (0, [("cut", "corrupt")])


def test_archived_and_denied_objects_do_not_stop_the_rest(proxy, bucket):
    planted(f"s3://{bucket}")
    proxy.spoil("GET", error(403, "InvalidObjectState"), when="/a.txt")
    proxy.spoil("GET", error(403, "AccessDenied"), when="/one")
    ran = cli("adopt", f"s3://{bucket}", "--json")
    assert (ran.code, ran.json["adopted"]) == (3, 2)
    assert [(one["key"], one["status"]) for one in ran.json["findings"]] == [("one", "denied")]
    assert [one["key"] for one in ran.json["skips"]] == ["a.txt"]


def test_records_that_cannot_be_written_end_the_run(proxy, bucket):
    planted(f"s3://{bucket}")
    proxy.spoil("PUT", error(403, "AccessDenied"), when="/tags/")
    ran = cli("adopt", f"s3://{bucket}")
    assert (ran.code, ran.out) == (3, "") and ".pdpstore/tags/" in ran.err


def test_the_dry_run_foresees_the_requests(proxy, bucket):
    vault = planted(f"s3://{bucket}", many(60, 2 * BLOCK))
    foreseen = vault.adopt(dry_run=True).estimate.requests
    proxy.reset()
    vault.adopt()
    assert 0.8 < foreseen / len(proxy.requests) < 1.2


def test_an_expiry_rule_added_later_is_told_from_a_loss_once_recorded(proxy, s3, bucket):
    place = f"s3://{bucket}"
    vault = planted(place)
    vault.adopt()
    rule = f'expiry-date="{formatdate(time.time() - 1, usegmt=True)}", rule-id="tidy"'
    proxy.spoil("HEAD", changing(x_amz_expiration=rule), when="/one")
    assert vault.adopt(refresh_expiry=True).refreshed == 1
    for key in ("one", "a.txt"):
        s3.delete_object(Bucket=bucket, Key=key)
    assert statuses(vault.audit()) == {"one": "expired", "a.txt": "missing"}
    vault.accept()
    assert logged(place)[-2:] == [("accept", "a.txt"), ("expire", "one")]
    vault.verify()


@pytest.mark.parametrize("command", ["sync", "adopt"])
def test_a_new_etag_brings_no_expiry_date_along(proxy, s3, bucket, command):
    def list_new_etag(request):
        reply = request.forward()
        return replace(reply, body=reply.body.replace(old, b"new"))

    vault = planted(f"s3://{bucket}")
    vault.adopt()
    old = s3.head_object(Bucket=bucket, Key="a.txt")["ETag"].strip('"').encode()
    proxy.spoil("GET", list_new_etag, when="list-type")
    proxy.spoil("HEAD", changing(etag='"new"', x_amz_expiration=LONG_AGO), when="/a.txt")
    proxy.spoil("GET", changing(etag='"new"', x_amz_expiration=LONG_AGO), when="/a.txt")
    head = vault.status().head
    getattr(vault, command)()
    proxy.reset()
    s3.delete_object(Bucket=bucket, Key="a.txt")
    assert vault.status().head != head and statuses(vault.audit()) == {"a.txt": "missing"}


@pytest.mark.parametrize("refresh_expiry", [False, True])
def test_a_lost_object_cannot_be_given_an_expiry_date(proxy, s3, bucket, refresh_expiry):
    vault = planted(f"s3://{bucket}")
    vault.adopt()
    found = s3.head_object(Bucket=bucket, Key="one")["ResponseMetadata"]["HTTPHeaders"]
    s3.delete_object(Bucket=bucket, Key="one")
    assert statuses(vault.audit()) == {"one": "missing"}
    proxy.spoil("HEAD", lambda _: Reply(200, found | {"x-amz-expiration": LONG_AGO}), when="/one")
    vault.adopt(retire_expired=True, refresh_expiry=refresh_expiry)
    proxy.reset()
    vault.adopt(retire_expired=True)
    assert statuses(vault.audit()) == {"one": "missing"}


def test_workers_read_from_the_bucket_themselves(bucket):
    vault = planted(f"s3://{bucket}")
    assert vault.adopt(workers=2).adopted == 4
    vault.verify(full=True)


def test_a_mocked_bucket_never_goes_to_other_processes(moto_s3, monkeypatch):
    moto_s3.create_bucket(Bucket="mocked")
    vault = planted("s3://mocked")
    monkeypatch.delattr("subprocess.Popen")
    assert vault.adopt(workers=2).adopted == 4
