"""What the store has refused is not signed, whatever the store does afterwards."""

from dataclasses import replace

import pytest
from botocore.exceptions import ClientError
from minio.deleteobjects import DeleteObject

import pdpstore
from pdpstore.errors import Denied
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.proxy import error, xml
from tests.harness.support import host, statuses


@pytest.fixture
def lost(bucket, s3, relay):
    vault = pdpstore.init(f"s3://{bucket}")
    vault.put("a", b"precious")
    s3.delete_object(Bucket=bucket, Key="a")
    return vault


@pytest.fixture
def client(lost, s3_server, relay):
    return pdpstore.wrap(replace(s3_server, endpoint=relay.endpoint).client(retries={"total_max_attempts": 1}))


@pytest.mark.parametrize("status, code", [(412, "PreconditionFailed"), (404, "NoSuchKey"), (403, "AccessDenied")])
def test_a_refused_delete_does_not_sign_away_a_loss(lost, client, relay, bucket, status, code):
    relay.spoil("DELETE", error(status, code), when=f"{bucket}/a")
    with pytest.raises(ClientError):
        client.delete_object(Bucket=bucket, Key="a", IfMatch='"older"')
    assert statuses(lost.audit()) == {"a": "missing"}


def test_nor_does_the_vaults_own(lost, relay, bucket):
    relay.spoil("DELETE", error(403, "AccessDenied"), when=f"{bucket}/a")
    with pytest.raises(Denied):
        lost.delete("a")
    assert statuses(lost.audit()) == {"a": "missing"}


@pytest.mark.parametrize("code, tracked", [("AccessDenied", ["a"]), ("NoSuchKey", [])])
def test_a_key_that_a_batch_refuses_stays_tracked_unless_it_is_said_to_be_gone(
    lost, client, relay, bucket, code, tracked
):
    result = f"<DeleteResult><Error><Key>a</Key><Code>{code}</Code></Error></DeleteResult>"
    relay.spoil("POST", lambda _: xml(result))
    client.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "a"}]})
    assert [found.key for found in lost.list()] == tracked


@pytest.mark.parametrize("sdk", ["boto3", "minio"])
@pytest.mark.parametrize("asked, refused", [([1], 1), ([1], None), ([None], 1), ([0, 1], 1)])
def test_a_batch_that_refuses_the_current_version_does_not_sign_away_its_loss(
    s3, s3_server, relay, bucket, sdk, asked, refused
):
    def deleting_but_refusing(request):
        request.forward()
        version = f"<VersionId>{versions[refused]}</VersionId>" if refused else ""
        failure = f"<Error><Key>a</Key>{version}<Code>AccessDenied</Code></Error>"
        return xml(f'<DeleteResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">{failure}</DeleteResult>')

    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    vault = pdpstore.init(f"s3://{bucket}")
    through_relay = replace(s3_server, endpoint=relay.endpoint)
    client = pdpstore.wrap(through_relay.client())
    versions = {
        at: client.put_object(Bucket=bucket, Key="a", Body=b"x")["VersionId"] for at in sorted({*asked, 1} - {None})
    }
    relay.spoil("POST", deleting_but_refusing, when="delete")
    if sdk == "boto3":
        objects = [{"Key": "a"} | ({} if at is None else {"VersionId": versions[at]}) for at in asked]
        assert client.delete_objects(Bucket=bucket, Delete={"Objects": objects})["Errors"]
    else:
        objects = [DeleteObject("a", versions.get(at)) for at in asked]
        assert list(pdpstore.wrap(through_relay.minio()).remove_objects(bucket, objects))
    assert statuses(vault.audit()) == {"a": "missing"}


def test_a_folder_cannot_show_a_refused_put_later(tmp_path, monkeypatch):
    def refuse(store, key, content, *arguments, **options):
        if key == "a":
            seen.update({info.key: store.read(info.key).read(info.size) for info in store.list(".pdpstore/pending/")})
            seen[key] = content
            raise Denied("read-only")
        return write(store, key, content, *arguments, **options)

    seen = {}
    write = FolderStore.write
    local = pdpstore.init(tmp_path / "vault")
    local.put("a", b"first")
    with monkeypatch.context() as refusing, pytest.raises(Denied):
        refusing.setattr(FolderStore, "write", refuse)
        local.put("a", b"refused")
    for key, content in seen.items():
        host(local.place).write(key, content)
    local.sync()
    assert (len(seen), local.audit().verdict) == (2, "damaged")


def test_a_copy_is_in_the_log_when_it_returns_even_with_background_commits(bucket, s3_server, monkeypatch):
    monkeypatch.setattr("pdpstore.vault.backlog.Backlog.commit_soon", lambda backlog: None)
    vault = pdpstore.init(f"s3://{bucket}")
    vault.put("a", b"content")
    head = vault.status().head
    pdpstore.wrap(s3_server.client(), commit="background").copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    assert vault._handle.log.view().get(b"b") and vault.status().head != head
