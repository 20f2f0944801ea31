"""Programs written for the released version keep working, and what it stored still opens. Run `tox -e released`."""

import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

import pdpstore
from tests.crashes import killing
from tests.harness.support import BLOCK, data, flip, host, parts_for_a_digest_file, upload_in_parts

WRITER = """
import sys, pdpstore
vault = pdpstore.open(sys.argv[1])
for number in range(25):
    vault.put(f"{sys.argv[2]}/{number}", f"{sys.argv[2]} {number}".encode() * 900)
    vault.put("shared", sys.argv[2].encode())
    if number % 5 == 0:
        vault.delete(f"{sys.argv[2]}/{number}")
"""


@pytest.fixture(params=["old, then new", "new, then old"])
def versions(request, old, new):
    return (old, new) if request.param.startswith("old") else (new, old)


@contextmanager
def endpoint(version, *places):
    process = version.start("-m", "pdpstore", "serve", *places, "--port", 0)
    try:
        yield process.stdout.readline().split()[-1]
    finally:
        process.kill()
        process.communicate()


def filled(version, tmp_path, *options):
    """A vault of many small objects and a large one, so that its sample is no whole audit."""
    place = tmp_path / "vault"
    place.mkdir()
    for number in range(700):
        (place / f"small{number}").write_bytes(data(10, number))
    (place / "large").write_bytes(data(40 * BLOCK))
    version.cli("init", place, "--block-size", "4KiB", *options)
    version.cli("adopt", place)
    return str(place)


def test_commands_options_and_python_names_still_exist(old, new):
    script = Path(__file__).with_name("describe.py")
    before, now = (set(json.loads(version.run(script))) for version in (old, new))
    assert len(before) > 500
    assert before - now == set()


def test_the_released_keywords_of_audit_and_adopt_are_accepted(old, new, tmp_path):
    place = filled(old, tmp_path)
    script = (
        "import dataclasses, json, pdpstore.api as api;"
        "print(json.dumps([dataclasses.asdict(module.Options()) for module in (api.running, api.adopting)]))"
    )
    audit, adopt = json.loads(old.run("-c", script))
    vault = pdpstore.open(place)
    assert vault.verify(**audit).objects == vault.adopt(**adopt).unchanged == 701


def test_json_keeps_its_fields(old, new, tmp_path):
    place = filled(old, tmp_path)
    commands = [
        "status",
        "ls",
        "audit",
        "adopt",
        "sync",
        "gc",
        "log",
        "heartbeat",
        "accept",
        "site list",
        "member list",
    ]
    for command in commands:
        before, now = (version.json(*command.split(), place) for version in (old, new))
        assert before.keys() <= now.keys(), command


@pytest.mark.parametrize("options", [(), ("--anonymous",), ("--site", "mirror"), ("--records", "records")], ids=str)
def test_a_vault_and_its_home_open_in_the_other_version(versions, tmp_path, options):
    first, second = versions
    place = filled(first, tmp_path, *options)
    first.cli("edit", f"{place}/large", "--delete", 5, 100)
    first.cli("rm", f"{place}/small0")
    second.cli("cp", f"{place}/large", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == data(40 * BLOCK)[:5] + data(40 * BLOCK)[105:]
    assert second.json("audit", place, "--full")["objects"] == 700
    assert second.json("log", place, "--verify")["verified"]


def test_the_released_version_ignores_digest_files(old, s3_server, bucket, tmp_path, monkeypatch):
    def digest_files():
        return len(list(host(place).list(".pdpstore/digests/")))

    place = f"s3://{bucket}"
    old.cli("init", place, "--site", "mirror")
    client = pdpstore.wrap(s3_server.client())
    for key in ("kept", "deleted"):
        content = upload_in_parts(client, bucket, key, parts_for_a_digest_file())
    old.cli("rm", f"{place}/deleted")
    vault = pdpstore.open(place)
    with monkeypatch.context() as patch:  # so that the list of files to delete names a digest file
        patch.setattr("pdpstore.gc.collect._Run._is_old", lambda *_: True)
        assert vault.gc().condemned.files
    old.cli("edit", f"{place}/kept", "--delete", len(content) - 100, 100)
    for command in (["sync"], ["repair"], ["adopt"], ["gc", "--now"]):
        old.cli(*command, place)
    assert old.json("audit", place, "--full")["objects"] == 1
    old.cli("cp", f"{place}/kept", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == vault.get("kept") == content[:-100]
    assert digest_files() == 2
    vault.gc(now=True)
    assert digest_files() == 1
    old.cli("rm", f"{place}/kept")
    old.run("-c", f"import boto3, pdpstore; pdpstore.wrap(boto3.client('s3')).delete_bucket(Bucket={bucket!r})")


def test_an_open_finding_and_a_pin_survive_the_upgrade(old, new, tmp_path):
    place = filled(old, tmp_path)
    flip(place, "large", 7 * BLOCK)
    old.cli("audit", place, "--full", code=1)
    (finding,) = new.json("audit", place, "--blocks", 1, code=1)["findings"]
    assert (finding["key"], bool(finding["since"])) == ("large", True)
    old.cli("heartbeat", place)
    os.unlink(min(Path(place, ".pdpstore/log").iterdir()))
    assert new.json("status", place, code=1)["status"] == "rolled-back"


def test_an_auditor_works_with_the_other_versions_endpoint(versions, new, tmp_path):
    host, auditor = versions
    place = filled(host, tmp_path)
    home = tmp_path / "auditor"
    host.cli("grant", place, auditor.cli("identity", home=home).strip(), "--out", "grant")
    with endpoint(host, place) as url:
        audit = ("audit", "--grant", "grant", "--prover", url)
        assert auditor.json(*audit, "--receipt", "receipt", home=home)["verdict"] == "intact"
        assert new.json("receipt", "verify", "receipt")["verdict"] == "intact"
        flip(place, "large", 7 * BLOCK)
        os.unlink(f"{place}/small3")
        findings = auditor.json(*audit, "--full", home=home, code=1)["findings"]
    assert [(found["key"], found["status"]) for found in findings] == [("large", "corrupt"), ("small3", "missing")]


def test_keys_and_invitations_cross_versions(versions, tmp_path):
    owner, member = versions
    place = filled(owner, tmp_path)
    homes = {name: tmp_path / name for name in ("member", "backup")}
    identity = member.cli("identity", home=homes["member"]).strip()
    owner.cli("member", "add", place, identity, "--name", "ann", "--out", "invitation")
    member.cli("member", "join", "invitation", home=homes["member"])
    member.cli("cp", "invitation", f"{place}/hers", home=homes["member"])
    owner.cli("member", "revoke", place, "ann")
    owner.cli("key", "export", place, "--out", "key")
    member.cli("key", "import", "key", home=homes["backup"])
    assert member.json("audit", place, "--full", home=homes["backup"])["objects"] == 702


def test_old_and_new_writers_share_one_vault(old, new, place):
    old.cli("init", place, "--block-size", "4KiB")
    writers = [version.start("-c", WRITER, place, f"writer{n}") for n, version in enumerate((old, new, old, new))]
    assert [(writer.communicate(timeout=300)[1], writer.returncode) for writer in writers] == [("", 0)] * 4
    for version in (old, new):
        assert version.json("audit", place, "--full")["objects"] == 4 * 20 + 1
        assert version.json("log", place, "--verify")["verified"]


def test_new_writers_are_killed_beside_a_released_one(old, place, tmp_path, monkeypatch):
    started = []
    init = pdpstore.init

    def init_and_start_the_released_writer(*arguments, **options):
        vault = init(*arguments, **options)
        shutil.copytree(tmp_path / "home", tmp_path / "released-home")
        started.append(old.start("-c", WRITER, place, "released", home=tmp_path / "released-home"))
        return vault

    def check_once_it_has_ended(*arguments):
        assert (started[0].communicate(timeout=300)[1], started[0].returncode) == ("", 0)
        return check(*arguments)

    check = killing._check
    monkeypatch.setattr(pdpstore, "init", init_and_start_the_released_writer)
    monkeypatch.setattr(killing, "_check", check_once_it_has_ended)
    assert killing.kill_writers(place, tmp_path, writers=4, kills=20)["acknowledged_writes"] > 0
    assert old.json("log", place, "--verify", home=tmp_path / "released-home")["verified"]
    assert old.json("audit", place, "--full", home=tmp_path / "released-home")["verdict"] == "intact"
