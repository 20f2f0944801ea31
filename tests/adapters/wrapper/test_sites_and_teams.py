"""Wrapped clients on vaults with several sites or several writers."""

import io

import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

import pdpstore
from tests.adapters.wrapper.conftest import App, slow
from tests.harness.client_faults import answer_with
from tests.harness.support import BLOCK, data, flip, host, overwrite, stored

CONTENT = data(3 * BLOCK + 7)
IN_PIECES = TransferConfig(multipart_threshold=BLOCK, multipart_chunksize=5000)


@pytest.fixture
def mirror(tmp_path):
    return str(tmp_path / "mirror")


@pytest.fixture
def mirrored(s3, s3_server, bucket, mirror):
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK, sites=[mirror])
    return App(pdpstore.wrap(s3_server.client(retries={"total_max_attempts": 1})), s3, bucket, vault)


def write_in_every_way(app):
    app.put("put", CONTENT)
    app.s3.upload_fileobj(io.BytesIO(CONTENT), app.bucket, "parts", Config=TransferConfig(multipart_threshold=1))
    app.s3.copy_object(Bucket=app.bucket, Key="copy", CopySource=f"{app.bucket}/put")
    app.s3.delete_object(Bucket=app.bucket, Key="put")
    app.assert_intact(parts=CONTENT, copy=CONTENT)
    assert app.get("copy") == CONTENT


def test_every_kind_of_write_reaches_the_mirror(mirrored, mirror):
    write_in_every_way(mirrored)
    assert {o.key: stored(mirror, o.key) for o in host(mirror).list()} == {"parts": CONTENT, "copy": CONTENT}


def lose_everything(app):
    for prefix in ("", ".pdpstore/"):
        for info in list(host(app.place).list(prefix)):
            host(app.place).delete(info.key)


DAMAGE = {
    "lost": lambda app: host(app.place).delete("a"),
    "flipped": lambda app: flip(app.place, "a", BLOCK),
    "cut": lambda app: overwrite(app.place, "a", CONTENT[:BLOCK]),
    "emptied": lose_everything,
}


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
@pytest.mark.parametrize("damage", ["lost", "emptied", *slow("flipped", "cut")])
def test_a_mirror_answers_for_damage_through_both_sdks(mirrored, s3_server, tmp_path, damage):
    app = mirrored
    app.put("a", CONTENT)
    DAMAGE[damage](app)
    for client in (app.s3, pdpstore.wrap(s3_server.client())):
        with pytest.warns(pdpstore.StoreWarning, match="mirror"):
            answer = client.get_object(Bucket=app.bucket, Key="a", Range="bytes=5-5004")
            assert (answer["Body"].read(), answer["ContentRange"]) == (CONTENT[5:5005], f"bytes 5-5004/{len(CONTENT)}")
            client.download_file(app.bucket, "a", tmp_path / "boto3", Config=IN_PIECES)
            with pytest.raises(client.exceptions.NoSuchKey):
                client.get_object(Bucket=app.bucket, Key="absent")
    with pytest.warns(pdpstore.StoreWarning, match="mirror"):
        pdpstore.wrap(s3_server.minio()).fget_object(app.bucket, "a", str(tmp_path / "minio"))
    assert (tmp_path / "boto3").read_bytes() == (tmp_path / "minio").read_bytes() == CONTENT


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
def test_while_the_bucket_refuses_everything_reads_go_on_and_writes_do_not(mirrored, s3_server):
    mirrored.put("a", CONTENT)
    for client in (mirrored.s3, pdpstore.wrap(s3_server.client())):
        answer_with(client, "*", 403, "AllAccessDisabled")
        where = {"Bucket": mirrored.bucket, "Key": "a"}
        assert client.head_object(**where)["ContentLength"] == len(CONTENT)
        assert client.get_object(**where)["Body"].read() == CONTENT
        with pytest.raises(ClientError, match="InvalidRange"):
            client.get_object(**where, Range="bytes=99999-")
        with pytest.raises(ClientError, match="AllAccessDisabled"):
            client.put_object(**where, Body=b"other")
    mirrored.assert_intact(a=CONTENT)


@pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")
def test_a_mirrors_answer_notices_an_overwrite_and_a_loss_everywhere(mirrored, mirror):
    app = mirrored
    where = {"Bucket": mirrored.bucket, "Key": "a"}
    app.put("a", CONTENT)
    host(app.place).delete("a")
    etag = app.s3.head_object(**where)["ETag"]
    app.put("a", CONTENT[::-1])
    with pytest.raises(ClientError, match="PreconditionFailed"):
        app.get("a", IfMatch=etag)
    for place in (app.place, mirror):
        host(place).delete("a")
    for call in (app.s3.head_object, app.s3.get_object):
        with pytest.raises(pdpstore.IntegrityError, match="not in the store"):
            call(**where)


def test_a_client_of_the_mirror_itself_reads_but_does_not_write(s3, s3_server, bucket):
    client = pdpstore.wrap(s3_server.client())
    mirror = s3_server.new_bucket()
    pdpstore.init(f"s3://{bucket}", block_size=BLOCK, sites=[f"s3://{mirror}"]).put("a", CONTENT)
    assert client.get_object(Bucket=mirror, Key="a")["Body"].read() == CONTENT
    with pytest.raises(pdpstore.UsageError, match="writes go there"):
        client.put_object(Bucket=mirror, Key="a", Body=b"other")


def test_a_spread_vault_is_refused_and_never_looks_empty(s3, s3_server, bucket, mirror):
    pdpstore.init(f"s3://{bucket}", block_size=BLOCK, sites=[mirror], spread="2+0").put("a", CONTENT)
    client = pdpstore.wrap(s3_server.client())
    minio = pdpstore.wrap(s3_server.minio())
    where = {"Bucket": bucket}
    for call in (client.put_object, client.get_object, client.head_object, client.delete_object):
        with pytest.raises(pdpstore.UsageError, match="spread"):
            call(**where, Key="a")
    for listing in (lambda: client.list_objects_v2(**where), lambda: list(minio.list_objects(bucket, prefix="a"))):
        with pytest.raises(pdpstore.UsageError, match="spread"):
            listing()


@pytest.mark.parametrize("role", ["member", *slow("guest", "anonymous")])
def test_other_writers_write_through_a_wrapped_client_until_they_are_revoked(s3, s3_server, bucket, tmp_path, role):
    vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK, anonymous=role == "anonymous")
    pdpstore.join(vault.add_member(pdpstore.identity(home=tmp_path), "bo", guest=role == "guest"), home=tmp_path)
    app = App(pdpstore.wrap(s3_server.client(), home=tmp_path), s3, bucket, vault)
    write_in_every_way(app)
    vault.revoke("bo")
    for key in ("late", "copy"):  # a warm client learns of it from its first commit, and then sends no more bytes
        with pytest.raises(pdpstore.NoKey):
            app.put(key, b"too late")
    assert [o.key for o in vault.list()] == ["copy", "parts"]
    s3.delete_object(Bucket=bucket, Key="late")
    app.assert_intact(copy=CONTENT)
