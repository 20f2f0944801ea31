"""Members, guests and anonymous writers with the wrappers, edits, the endpoint and batch audits."""

import io
from urllib.parse import urlsplit

import pytest
from minio import Minio

import pdpstore
from pdpstore.errors import NoKey
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, data, flip
from tests.harness.teams import Team

KINDS = {"member": ((), ()), "guest": ((), ("--guest",)), "anonymous": (("--anonymous",), ())}


@pytest.mark.slow
def test_every_kind_of_writer_edits_and_is_audited_in_one_batch_by_a_third_party(run, tmp_path):
    def done(name, *arguments):
        ran = run(name, *arguments)
        assert ran.code == 0, ran.err
        return ran

    def audit(url):
        grants = (word for kind in KINDS for word in ("--grant", tmp_path / f"{kind}.grant"))
        ran = run("auditor", "audit", *grants, "--prover", url, "--json")
        return ran.code, [vault["verdict"] for vault in ran.json["vaults"]]

    (tmp_path / "whole").write_bytes(data(3 * BLOCK))
    (tmp_path / "part").write_bytes(data(BLOCK, 1))
    places = [tmp_path / kind for kind in KINDS]
    auditor = done("auditor", "identity").out
    for place, (of_vault, of_member) in zip(places, KINDS.values(), strict=True):
        done("owner", "init", place, "--block-size", "4KiB", *of_vault)
        done("owner", "grant", place, auditor, "--out", f"{place}.grant")
        done("owner", "cp", tmp_path / "whole", place / "a")
        identity = done("bob", "identity").out
        invitation = tmp_path / "invitation"
        done("owner", "member", "add", place, identity, "--name", "bob", *of_member, "--out", invitation)
        done("bob", "member", "join", invitation)
        done("bob", "edit", place / "a", "--replace", BLOCK, tmp_path / "part")
        traced = done("owner", "member", "trace", place / "a", "--json").json["ranges"]
        assert [one["writer"] for one in traced] == ["owner", "bob", "owner"]
        assert ("bob" in done("owner", "log", place / "a").out) == (not of_vault)
    with serving(*places) as url:
        assert audit(url) == (0, ["intact"] * 3)
        for place in places:
            done("owner", "member", "revoke", place, "bob")
            assert run("bob", "edit", place / "a", "--append", tmp_path / "part").code == 2
        assert audit(url) == (0, ["intact"] * 3)
        flip(places[1], "a", BLOCK)
        assert audit(url) == (1, ["intact", "damaged", "intact"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_writer_uses_both_wrappers_before_and_after_a_revocation(s3_server, s3, bucket, tmp_path, kind):
    team = Team.found(f"s3://{bucket}", tmp_path, "bob", anonymous=kind == "anonymous")
    team.add(guests=["ann"]) if kind == "guest" else team.add("ann")
    settings = s3_server.environment
    keys = settings["AWS_ACCESS_KEY_ID"], settings["AWS_SECRET_ACCESS_KEY"]
    plain = Minio(urlsplit(settings["AWS_ENDPOINT_URL"]).netloc, *keys, secure=False, region="us-east-1")
    boto, minio = (pdpstore.wrap(client, home=team.home("ann")) for client in (s3, plain))
    team["bob"].put("bobs", data(2 * BLOCK))
    boto.put_object(Bucket=bucket, Key="one", Body=b"one block")
    upload = {"Bucket": bucket, "Key": "parts"}
    upload["UploadId"] = boto.create_multipart_upload(**upload)["UploadId"]
    etag = boto.upload_part(**upload, PartNumber=1, Body=data(2 * BLOCK, 1))["ETag"]

    team["owner"].revoke("bob")
    boto.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]})
    boto.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": "bobs"})
    minio.put_object(bucket, "minio", io.BytesIO(data(BLOCK + 1)), BLOCK + 1)
    boto.delete_object(Bucket=bucket, Key="bobs")
    assert boto.get_object(Bucket=bucket, Key="copy")["Body"].read() == data(2 * BLOCK)
    assert {team.writers(key)[0][2] for key in ("one", "parts", "copy", "minio")} == {"ann"}
    assert team.verdict() == "intact"

    team["owner"].revoke("ann")
    with pytest.raises(NoKey, match="revoked"):
        pdpstore.wrap(s3_server.client(), home=team.home("ann")).put_object(Bucket=bucket, Key="one", Body=b"late")
    assert (team["owner"].get("one"), team.verdict()) == (b"one block", "intact")
