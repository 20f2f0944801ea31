"""A write that an acknowledged delete or put has replaced does not stay tracked, whatever the store keeps."""

from dataclasses import replace

import pytest

import pdpstore
from pdpstore.errors import Contested
from pdpstore.vault.delete import Deletion
from tests.harness.adoption import die_before_commit_with
from tests.harness.audits import Clock
from tests.harness.proxy import Reply, xml
from tests.harness.support import statuses


@pytest.fixture
def vault(bucket, relay):
    return pdpstore.init(f"s3://{bucket}")


@pytest.fixture
def slowly(monkeypatch):
    """Makes a reply come after the minute for which a writer would trust it without asking again."""
    clock = Clock(monkeypatch)

    def slowed(answer):
        def late(request):
            clock.ahead += 64
            return answer(request)

        return late

    return slowed


def test_a_slow_delete_that_the_store_ignored_fails(vault, relay, bucket, slowly):
    vault.put("a", b"old")
    relay.spoil("DELETE", slowly(lambda _: Reply(204)), times=1, when=f"{bucket}/a")
    with pytest.raises(Contested, match="stays tracked"):
        vault.delete("a")
    relay.spoil("DELETE", slowly(lambda request: request.forward()), times=1, when=f"{bucket}/a")
    vault.delete("a")
    assert list(vault.list()) == []


@pytest.mark.parametrize("newer, tracked", [("signed", [len(b"newer")]), ("foreign", [])])
def test_a_slow_delete_retires_its_write_when_the_store_shows_another(vault, relay, s3, bucket, slowly, newer, tracked):
    def overwrite(_):
        if newer == "signed":
            die_before_commit_with(vault._handle.fresh(), "a", b"newer")
        else:
            s3.put_object(Bucket=bucket, Key="a", Body=b"newer")
        return Reply(204)

    vault.put("a", b"old")
    relay.spoil("DELETE", slowly(overwrite), times=1, when=f"{bucket}/a")
    vault.delete("a")
    assert [found.size for found in vault.list()] == tracked


def test_a_slow_delete_is_not_failed_by_a_newer_write_of_the_same_bytes(vault, relay, bucket, slowly):
    def delete_and_rewrite(request):
        reply = request.forward()
        die_before_commit_with(vault._handle.fresh(), "a", b"same")
        return reply

    vault.put("a", b"same")
    relay.spoil("DELETE", slowly(delete_and_rewrite), times=1, when=f"{bucket}/a")
    vault.delete("a")
    assert vault.get("a") == b"same"


@pytest.mark.real_server
def test_deleting_the_null_version_brings_the_older_one_back(vault, s3_server, s3, bucket):
    client = pdpstore.wrap(s3_server.client())
    for status in ("Enabled", "Suspended"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})
        client.put_object(Bucket=bucket, Key="a", Body=status.encode())
    client.delete_object(Bucket=bucket, Key="a", VersionId="null")
    assert (vault.get("a"), vault.audit().verdict) == (b"Enabled", "intact")


@pytest.mark.parametrize("in_batch", [False, True])
def test_a_delete_of_the_current_version_that_the_store_ignored_fails(vault, s3_server, relay, s3, bucket, in_batch):
    def undo():
        if in_batch:
            client.delete_objects(Bucket=bucket, Delete={"Objects": [bad]})
        else:
            client.delete_object(Bucket=bucket, **bad)

    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    client = pdpstore.wrap(replace(s3_server, endpoint=relay.endpoint).client())
    client.put_object(Bucket=bucket, Key="a", Body=b"good")
    bad = {"Key": "a", "VersionId": client.put_object(Bucket=bucket, Key="a", Body=b"bad")["VersionId"]}
    relay.spoil("DELETE", lambda _: Reply(204), when="versionId")
    relay.spoil("POST", lambda _: xml("<DeleteResult></DeleteResult>"), when="delete")
    with pytest.raises(Contested, match="stays tracked"):
        undo()
    relay.reset()
    undo()
    assert vault.get("a") == b"good"


def test_an_open_delete_does_not_excuse_a_put_that_left_the_older_write(vault, relay, bucket, slowly):
    vault.put("a", b"old")
    Deletion(vault._handle, ["a"])
    relay.spoil("PUT", slowly(lambda _: Reply(200, {"etag": '"abc"'})), times=1, when=f"{bucket}/a")
    with pytest.raises(Contested, match="did not keep"):
        vault.put("a", b"new")


@pytest.mark.parametrize("then", ["nothing", "a foreign write"])
def test_a_put_that_an_open_delete_removed_still_retires_the_older_write(vault, relay, s3, bucket, slowly, then):
    def store_and_delete(request):
        reply = request.forward()
        s3.delete_object(Bucket=bucket, Key="a")
        if then == "a foreign write":
            s3.put_object(Bucket=bucket, Key="a", Body=b"foreign")
        return reply

    vault.put("other", b"so that there is something to audit")
    vault.put("a", b"old")
    metadata = s3.head_object(Bucket=bucket, Key="a")["Metadata"]
    Deletion(vault._handle, ["a"])
    relay.spoil("PUT", slowly(store_and_delete), times=1, when=f"{bucket}/a")
    vault.put("a", b"new")
    assert statuses(vault.audit()) == {}
    s3.put_object(Bucket=bucket, Key="a", Body=b"old", Metadata=metadata)
    with pytest.raises(pdpstore.Error, match="not tracked"):
        pdpstore.open(vault.place, strict=True).get("a")


def test_deleting_an_untracked_key_leaves_a_mirrors_own_file_alone(s3_server, bucket, tmp_path):
    pdpstore.init(f"s3://{bucket}", sites=[tmp_path / "mirror"])
    (tmp_path / "mirror/own").write_bytes(b"never tracked")
    pdpstore.wrap(s3_server.client()).delete_object(Bucket=bucket, Key="own")
    assert (tmp_path / "mirror/own").exists()


def test_a_source_that_gains_a_version_during_a_move_stays_tracked(vault, s3, relay, bucket):
    def copy_onto_itself(request):
        held = s3.get_object(Bucket=bucket, Key="a")
        reply = request.forward()
        s3.put_object(Bucket=bucket, Key="a", Body=held["Body"].read(), Metadata=held["Metadata"])
        return reply

    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    vault.put("a", b"content")
    relay.spoil("PUT", copy_onto_itself, times=1, when=f"{bucket}/b")
    with pytest.raises(Contested, match="stays tracked"):
        vault.move("a", "b")
    assert (vault.get("a"), vault.audit().verdict) == (b"content", "intact")
