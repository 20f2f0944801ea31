"""Deletes, versions, listings, and finding the vault of a key."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError
from botocore.serialize import RestXMLSerializer

import pdpstore
from tests.harness.client_faults import answer_with
from tests.harness.support import BLOCK, cli, data, restore, snapshot, statuses


def keep_versions(app):
    app.plain.put_bucket_versioning(Bucket=app.bucket, VersioningConfiguration={"Status": "Enabled"})


def test_keys_that_a_batch_fails_to_delete_stay_tracked(app):
    for key in "abc":
        app.put(key, key.encode())

    def spare(params, **_):
        params["Delete"] = {"Objects": [entry for entry in params["Delete"]["Objects"] if entry["Key"] != "b"]}

    app.s3.meta.events.register("before-parameter-build.s3.DeleteObjects", spare)
    failure = [{"Key": "b", "Code": "AccessDenied"}]
    app.s3.meta.events.register("after-call.s3.DeleteObjects", lambda parsed, **_: parsed.update(Errors=failure))
    answer = app.s3.delete_objects(Bucket=app.bucket, Delete={"Objects": [{"Key": k} for k in ("a", "b", "absent")]})
    assert answer["Errors"] == failure
    assert [o.key for o in app.vault.list()] == ["b", "c"]
    app.assert_intact()


def test_a_refused_delete_excuses_no_later_loss(app):
    app.put("a", b"content")
    answer_with(app.s3, "DeleteObject", 403, "AccessDenied")
    with pytest.raises(ClientError, match="AccessDenied"):
        app.s3.delete_object(Bucket=app.bucket, Key="a")
    app.plain.delete_object(Bucket=app.bucket, Key="a")
    assert statuses(app.vault.audit()) == {"a": "missing"}


def test_deleting_a_marker_or_the_current_version_brings_back_the_older(app):
    keep_versions(app)
    old = data(2 * BLOCK, 1)
    new = data(2 * BLOCK, 2)
    first = app.put("a", old)["VersionId"]
    second = app.put("a", new)["VersionId"]
    marker = app.s3.delete_object(Bucket=app.bucket, Key="a")["VersionId"]
    assert list(app.vault.list()) == []
    assert app.get("a", VersionId=first, Range="bytes=5-9") == old[5:10]
    app.s3.delete_object(Bucket=app.bucket, Key="a", VersionId=marker)
    app.assert_intact(a=new)
    app.s3.delete_objects(Bucket=app.bucket, Delete={"Objects": [{"Key": "a", "VersionId": second}]})
    app.assert_intact(a=old)


def test_an_older_version_is_verified_too(mocked):
    from moto.s3.models import s3_backends

    keep_versions(mocked)
    version = mocked.put("a", b"old")["VersionId"]
    mocked.put("a", b"new")
    s3_backends["123456789012"]["aws"].get_object(mocked.bucket, "a", version).value = b"odd"
    with pytest.raises(pdpstore.IntegrityError):
        mocked.get("a", VersionId=version)


@pytest.mark.parametrize("store", ["app", "mocked"])
@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2", "list_object_versions"])
def test_pages_are_full_and_the_records_are_leapt_over(request, store, operation):
    app = request.getfixturevalue(store)
    keys = ["-a", "-b", "-c", ".pdpstore0", "a", "b", "c"]
    for key in keys:
        app.put(key, b"")
    for number in range(30):
        app.plain.put_object(Bucket=app.bucket, Key=f".pdpstore/tags/00/{number}")
    requests = app.watch()
    pages = app.s3.get_paginator(operation).paginate(Bucket=app.bucket, PaginationConfig={"PageSize": 2})
    listed = [[entry["Key"] for entry in page.get("Contents", page.get("Versions"))] for page in pages]
    assert listed == [keys[at : at + 2] for at in range(0, 7, 2)]
    assert len(requests) <= 8


def test_a_listing_ends_where_only_records_follow(app):
    app.put("-a", b"")
    page = app.s3.list_objects_v2(Bucket=app.bucket, MaxKeys=1)
    assert (page["KeyCount"], page["IsTruncated"], page.get("NextContinuationToken")) == (1, False, None)
    for options in ({"Delimiter": "/"}, {"Delimiter": "/", "EncodingType": "url"}, {"Prefix": ".pdpstore/"}):
        assert "pdpstore" not in str(app.s3.list_objects_v2(Bucket=app.bucket, **options).get("CommonPrefixes"))


def test_vaults_under_prefixes_are_found_even_if_made_after_wrapping(s3, s3_server, bucket):
    client = pdpstore.wrap(s3_server.client())
    with pytest.warns(pdpstore.UntrackedWarning) as warned:
        for key in ("loose", "team/a/early"):
            client.put_object(Bucket=bucket, Key=key, Body=b"content")
    assert len(warned) == 1
    vault = pdpstore.init(f"s3://{bucket}/team/a", block_size=BLOCK)
    pdpstore.init(f"s3://{bucket}/empty", block_size=BLOCK)
    for key in ("team/a/x/y", "team/ab", "team/a/"):
        client.put_object(Bucket=bucket, Key=key)
    assert [o.key for o in vault.list()] == ["x/y"]
    assert client.list_objects_v2(Bucket=bucket, Delimiter="/")["CommonPrefixes"] == [{"Prefix": "team/"}]
    with pytest.raises(pdpstore.NoVault):
        pdpstore.wrap(s3_server.client(), strict=True).get_object(Bucket=bucket, Key="loose")


@pytest.mark.parametrize("store", ["app", "mocked"])
@pytest.mark.parametrize("versioned", [False, True])
def test_the_usual_teardown_removes_the_bucket_and_its_pin(request, store, versioned):
    app = request.getfixturevalue(store)
    if versioned:
        keep_versions(app)
    app.put("a", data(2 * BLOCK))
    if store == "mocked":  # SeaweedFS deletes a bucket whatever it holds
        with pytest.raises(ClientError, match="BucketNotEmpty"):
            app.s3.delete_bucket(Bucket=app.bucket)
        app.assert_intact()
    for entry in app.s3.list_object_versions(Bucket=app.bucket)["Versions"]:
        app.s3.delete_object(Bucket=app.bucket, Key="a", **{"VersionId": entry["VersionId"]} if versioned else {})
    app.s3.delete_bucket(Bucket=app.bucket)
    app.s3.create_bucket(Bucket=app.bucket)
    app.vault = pdpstore.init(app.place, block_size=BLOCK, client=app.plain)
    app.put("b", b"afresh")
    app.assert_intact(b=b"afresh")


def test_deleting_a_bucket_does_not_destroy_the_evidence_of_a_loss(mocked, pdpstore_host):
    mocked.put("a", b"content")
    pdpstore_host.drop("a")
    with pytest.raises(pdpstore.UsageError, match="has lost"):
        mocked.s3.delete_bucket(Bucket=mocked.bucket)
    assert statuses(mocked.vault.audit()) == {"a": "missing"}


def test_init_overwrites_nothing_whoever_repeats_it(app, tmp_path):
    app.put("a", b"content")
    before = snapshot(app.place)
    pdpstore.init(app.place)
    with pytest.raises(pdpstore.AlreadyExists):
        pdpstore.init(app.place, home=tmp_path)
    assert snapshot(app.place) == before


def test_where_create_if_absent_is_ignored_init_says_so_and_clients_of_one_home_lose_nothing(
    s3, s3_server, bucket, monkeypatch
):
    serialize = RestXMLSerializer.serialize_to_request

    def without_conditions(serializer, parameters, model):
        return serialize(serializer, {name: one for name, one in parameters.items() if name != "IfNoneMatch"}, model)

    monkeypatch.setattr(RestXMLSerializer, "serialize_to_request", without_conditions)
    clients = [pdpstore.wrap(s3_server.client()) for _ in range(2)]
    with pytest.warns(pdpstore.StoreWarning, match="only one home at a time"):
        vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK, client=clients[0])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda n: clients[n % 2].put_object(Bucket=bucket, Key=str(n), Body=b"content"), range(8)))
    assert vault.verify().objects == 8


def test_the_key_of_another_vault_is_named_as_such(app, s3_server, tmp_path, monkeypatch):
    pdpstore.init(tmp_path / "other", block_size=BLOCK)
    monkeypatch.setenv("PDPSTORE_KEY", cli("key", "export", tmp_path / "other").out)
    monkeypatch.setenv("PDPSTORE_HOME", str(tmp_path / "home"))
    with pytest.raises(pdpstore.NoKey, match="another vault's"):
        pdpstore.wrap(s3_server.client()).put_object(Bucket=app.bucket, Key="a", Body=b"content")
    assert "Contents" not in app.s3.list_objects_v2(Bucket=app.bucket)


SAVED_AS = {
    "plain": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "wrapped": lambda text: "".join(f"{text[at : at + 40]}  \r\n" for at in range(0, len(text), 40)).encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_home_without_the_key_is_told_so_and_reads_with_the_public_one(app, s3_server, tmp_path, monkeypatch, form):
    app.put("a", b"content")
    (tmp_path / "key").write_bytes(SAVED_AS[form](cli("key", "export", "--public", app.place).out))
    monkeypatch.setenv("PDPSTORE_HOME", str(tmp_path / "home"))
    client = pdpstore.wrap(s3_server.client())
    where = {"Bucket": app.bucket, "Key": "a"}
    with pytest.raises(pdpstore.NoKey, match="key import"):
        client.get_object(**where)
    assert cli("key", "import", tmp_path / "key").code == 0
    assert client.get_object(**where)["Body"].read() == b"content"
    with pytest.raises(pdpstore.NoKey):
        client.put_object(**where, Body=b"other")
    assert pdpstore.open(app.place).audit().verdict == "intact"


def test_a_vault_of_the_hosts_own_making_is_refused(app, s3_server, tmp_path):
    app.put("a", b"genuine")
    forged = f"s3://{s3_server.new_bucket()}"
    pdpstore.init(forged, block_size=BLOCK, home=tmp_path).put("a", b"forgery")
    restore(app.place, snapshot(forged))
    for client, cause in ((app.s3, "not what was stored"), (pdpstore.wrap(s3_server.client()), "another owner")):
        with pytest.raises(pdpstore.IntegrityError, match=cause):
            client.get_object(Bucket=app.bucket, Key="a")
