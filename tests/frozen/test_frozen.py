"""What users stored under each released format opens, whole, in this version."""

import base64
import hashlib
import json
import shutil
from pathlib import Path

import pytest

import pdpstore
from tests.frozen.freezing import BUCKET, MAKERS, PASSPHRASE, run, serving
from tests.harness.support import cli, findings, flip, overwrite, restore, snapshot, stored

FORMATS = sorted(Path(__file__).parent.glob("format-*"))
PLAIN = f"s3://{BUCKET}/plain"


@pytest.fixture(params=FORMATS, ids=lambda path: path.name)
def thaw(request, moto_s3, tmp_path, monkeypatch):
    """Puts a frozen vault back into its stores, and gives its place and its objects' digests."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "thawed"))
    moto_s3.create_bucket(Bucket=BUCKET)

    def thaw(name):
        frozen = json.loads(Path(f"{name}.json").read_text())
        for place, objects in frozen["stores"].items():
            restore(place, {key: (base64.b64decode(body), metadata) for key, (body, metadata) in objects.items()})
        return min(frozen["stores"]), frozen["sha256"]

    return thaw


def test_format_1_is_among_them():
    assert FORMATS[0].name == "format-1"


@pytest.mark.parametrize("name", MAKERS)
def test_a_vault_reads_audits_and_takes_new_writes_from_its_exported_key(thaw, name):
    place, digests = thaw(name)
    run("key", "import", f"{name}.key", home="new")
    vault = pdpstore.open(place, home="homes/new")
    assert {found.key: hashlib.sha256(vault.get(found.key)).hexdigest() for found in vault.list()} == digests
    vault.verify_log()
    assert vault.verify(full=True).objects == len(digests)
    before = vault.get("dir/café ☕")
    vault.insert("dir/café ☕", 5000, b"new")
    assert vault.get("dir/café ☕") == before[:5000] + b"new" + before[5000:]
    vault.verify(full=True)


def test_the_owners_home_still_catches_damage(thaw):
    thaw("plain")
    vault = pdpstore.open(PLAIN, home="homes/owner")
    vault.verify()
    flip(PLAIN, "adopted", 5000)
    # Thawing gave the file a new time, so the store says that it was written.
    assert findings(vault.audit()) == [("adopted", "changed", [(0, 8192)])]


@pytest.mark.parametrize(("name", "writer"), [("shared", "member"), ("shared", "guest"), ("anonymous", "member")])
def test_members_homes_still_write(thaw, name, writer):
    place, _ = thaw(name)
    pdpstore.open(place, home=f"homes/{writer}").put("new", b"by a member of old")
    assert writer in run("trace", f"{place}/new")
    pdpstore.open(place, home="homes/owner").verify()


def test_an_invitation_and_a_proof_of_tracing_still_hold(thaw):
    place, _ = thaw("shared")
    shutil.rmtree("homes/member/vaults")
    run("member", "join", "shared.invitation", home="member")
    assert pdpstore.open(place, home="homes/member").get("last") == b"after the checkpoint"
    assert "member" in run("trace", f"{thaw('anonymous')[0]}/by-member", "--proof", "anonymous.trace")


def test_a_public_key_audits_and_a_locked_one_writes(thaw, monkeypatch):
    thaw("plain")
    run("key", "import", "plain.public", home="public")
    assert json.loads(run("audit", PLAIN, "--json", home="public"))["verdict"] == "intact"
    monkeypatch.setenv("PDPSTORE_PASSPHRASE", PASSPHRASE)
    run("key", "import", "plain.locked", home="locked")
    run("cp", "plain.public", f"{PLAIN}/new", home="locked")
    assert stored(PLAIN, "new") == Path("plain.public").read_bytes()


def test_a_grant_still_admits_and_a_receipt_still_verifies(thaw):
    _, digests = thaw("plain")
    with serving(PLAIN) as url:
        report = json.loads(run("audit", "--grant", "plain.grant", "--prover", url, "--json", home="auditor"))
    assert (report["verdict"], report["objects"]) == ("intact", len(digests))
    assert "intact" in run("receipt", "verify", "plain.receipt", home="stranger").lower()


@pytest.mark.parametrize("command", ["audit", "ls", "sync"])
def test_a_newer_format_is_refused_and_is_no_damage(thaw, monkeypatch, command):
    thaw("plain")
    monkeypatch.setenv("PDPSTORE_HOME", "homes/owner")
    newest_commit = min(key for key in snapshot(PLAIN) if key.startswith(".pdpstore/log/"))
    for record in (".pdpstore/vault", newest_commit):
        overwrite(PLAIN, record, b"PDP\xff" + stored(PLAIN, record)[4:])
    ran = cli(command, PLAIN)
    assert (ran.code, "upgrade" in ran.err.lower()) == (2, True)
