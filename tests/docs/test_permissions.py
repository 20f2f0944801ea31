"""The manual's IAM policies, enforced by a real server: each is enough for its role, and has its limits."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from botocore.exceptions import ClientError

import pdpstore
from tests.harness.servers import minio_server
from tests.harness.support import BLOCK, cli, data, parts_for_a_digest_file, statuses, upload_in_parts

pytestmark = [pytest.mark.slow, pytest.mark.real_server]

PAGE = (Path(__file__).parents[2] / "docs" / "permissions.md").read_text(encoding="utf-8")
POLICIES = {name.lower(): text for name, text in re.findall(r"^## (\w+)\n[^#]*?```json\n(.*?)```", PAGE, re.M | re.S)}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with minio_server(tmp_path_factory.mktemp("minio_server"), POLICIES) as server:
        for bucket in ("photos", "records"):
            server.client().create_bucket(Bucket=bucket)
        yield server


@pytest.fixture
def become(server, monkeypatch):
    """Points the environment at a role, and gives a client of that role's."""
    admin = server.client()
    for found in admin.list_objects_v2(Bucket="photos").get("Contents", []):
        admin.delete_object(Bucket="photos", Key=found["Key"])

    def become(role):
        user = replace(server, access_key=role)
        for name, value in user.environment.items():
            monkeypatch.setenv(name, value)
        return user.client()

    return become


def refused(call, **parameters):
    with pytest.raises(ClientError) as raised:
        call(**parameters)
    return raised.value.response["Error"]["Code"] == "AccessDenied"


def test_a_writer_does_its_work_and_cannot_delete_the_log(become, server, tmp_path):
    plain = become("writer")
    large = data(12 << 20)
    vault = pdpstore.init("s3://photos")
    s3 = pdpstore.wrap(become("writer"))
    (tmp_path / "large").write_bytes(large)
    s3.upload_file(str(tmp_path / "large"), "photos", "large")
    s3.copy_object(Bucket="photos", Key="copy", CopySource="photos/large")
    vault.insert("large", 6 << 20, b"middle")
    vault.delete("copy")
    plain.put_object(Bucket="photos", Key="untracked", Body=b"adopt me")
    for command in ("adopt", "sync", "gc", "heartbeat"):
        assert cli(command, "s3://photos").code == 0
    server.client().delete_object(Bucket="photos", Key="untracked")
    (tmp_path / "untracked").write_bytes(b"adopt me")
    assert cli("repair", "s3://photos", "--from", tmp_path).code == 0
    assert vault.verify(full=True).objects == 2
    assert vault.get("large") == large[: 6 << 20] + b"middle" + large[6 << 20 :]
    commit = plain.list_objects_v2(Bucket="photos", Prefix=".pdpstore/log/")["Contents"][0]["Key"]
    assert refused(plain.delete_object, Bucket="photos", Key=commit)


def test_a_writer_stores_and_collects_a_digest_file_that_a_checker_reads(become):
    def digest_files():
        return plain.list_objects_v2(Bucket="photos", Prefix=".pdpstore/digests/")["KeyCount"]

    plain = become("writer")
    vault = pdpstore.init("s3://photos")
    content = upload_in_parts(pdpstore.wrap(become("writer")), "photos", "parts", parts_for_a_digest_file())
    assert digest_files() == 1
    checker = pdpstore.wrap(become("prover"))
    asked = []
    checker.meta.events.register("before-send.s3", lambda request, **_: asked.append(request.url))
    assert checker.get_object(Bucket="photos", Key="parts")["Body"].read() == content
    assert not any("/tags/" in url for url in asked)
    vault.delete("parts")
    vault.gc(now=True)
    assert digest_files() == 0


def test_a_prover_tells_intact_from_missing_and_cannot_write(become, server):
    become("writer")
    vault = pdpstore.init("s3://photos", block_size=BLOCK)
    vault.put("kept", data(3 * BLOCK))
    vault.put("lost", b"soon")
    plain = become("prover")
    assert pdpstore.open("s3://photos").verify().objects == 2
    server.client().delete_object(Bucket="photos", Key="lost")
    assert statuses(pdpstore.open("s3://photos").audit()) == {"lost": "missing"}
    assert refused(plain.put_object, Bucket="photos", Key="new", Body=b"")
    assert refused(plain.delete_object, Bucket="photos", Key="kept")


def test_an_adopter_needs_only_to_read_the_bucket(become, server):
    server.client().put_object(Bucket="photos", Key="old", Body=data(1 << 20))
    plain = become("adopter")
    assert cli("init", "s3://photos", "--records", "s3://records/photos").code == 0
    assert cli("adopt", "s3://photos").code == 0
    report = cli("audit", "s3://photos", "--json").json
    assert (report["verdict"], report["objects"]) == ("intact", 1)
    assert refused(plain.put_object, Bucket="photos", Key="new", Body=b"")
    assert refused(plain.put_object, Bucket="records", Key="elsewhere", Body=b"")
