"""What a store can do to an audit, and the one right verdict for each."""

import os
import random
import shutil
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest

import pdpstore
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.report_text import percent
from pdpstore.operations.run_audits import audit_vault
from pdpstore.scheme.sampling import confidence_of
from pdpstore_adapters.bucket import client as requests
from tests.harness.audits import DAY, Clock, adopt_files, still_open
from tests.harness.proxy import error, proxy_for
from tests.harness.support import BLOCK, cli, data, findings, flip, handle_of, host, restore, snapshot, statuses, stored

WRITER = """
import random, sys, pdpstore
vault, chance = pdpstore.open(sys.argv[1]), random.Random(sys.argv[2])
while True:
    key = f"{sys.argv[2]}/{chance.randrange(3)}"
    vault.delete(key) if chance.random() < 0.3 else vault.put(key, chance.randbytes(chance.randrange(1, 40_000)))
    print(flush=True)
"""


@pytest.mark.parametrize("audits", [3, pytest.param(9, marks=pytest.mark.slow)])
def test_writers_in_other_processes_cause_no_finding(vault, place, audits):
    vault.put("quiet", data(12 * BLOCK))
    command = [sys.executable, "-c", WRITER, place]
    writers = [subprocess.Popen([*command, name], stdout=subprocess.PIPE) for name in "ab"]
    try:
        for writer in writers:
            assert writer.stdout.readline()
        kinds = [{}, {"blocks": 10, "cover": 60}, {"full": True}]
        reports = [vault.audit(**kinds[turn % 3]) for turn in range(audits)]
        assert [writer.poll() for writer in writers] == [None, None]
    finally:
        for writer in writers:
            writer.kill()
            writer.communicate()
    assert [(report.verdict, report.findings) for report in reports] == [("intact", [])] * audits
    assert len({report.head for report in reports}) > 1


def test_damage_is_still_found_among_busy_writers(vault, place):
    vault.put("quiet", data(8 * BLOCK))
    flip(place, "quiet", 3 * BLOCK)
    done = threading.Event()
    other = pdpstore.open(place)

    def write():
        while not done.is_set():
            other.put("busy", random.randbytes(3 * BLOCK))

    thread = threading.Thread(target=write)
    thread.start()
    try:
        found = [findings(vault.audit()) for _ in range(2)]
    finally:
        done.set()
        thread.join()
    assert found == [[("quiet", "corrupt", [(3 * BLOCK, 4 * BLOCK)])]] * 2


@pytest.fixture
def mocked(moto_s3):
    moto_s3.create_bucket(Bucket="cold")
    return pdpstore.init("s3://cold", block_size=BLOCK, client=moto_s3)


def move_to(client, key, storage_class):
    client.copy_object(Bucket="cold", Key=key, CopySource=f"cold/{key}", StorageClass=storage_class)


def test_an_archived_object_is_set_aside_and_the_rest_is_audited(mocked, moto_s3):
    mocked.put("frozen", data(90 * BLOCK))
    mocked.put("warm", data(30 * BLOCK, 1))
    move_to(moto_s3, "frozen", "GLACIER")
    report = mocked.audit(confidence=0.9, damage=0.2)
    assert (report.verdict, findings(report)) == ("inconclusive", [("frozen", "archived", [(0, 90 * BLOCK)])])
    assert report.confidence == 0.9
    assert 1 - 0.8**report.blocks_checked >= 0.9, "the confidence must rest on readable blocks alone"
    assert mocked.audit(full=True).blocks_checked == 30

    moto_s3.restore_object(Bucket="cold", Key="frozen", RestoreRequest={"Days": 1})
    assert mocked.audit(blocks=1).verdict == "intact"


def test_a_vault_that_is_all_archived_earns_no_confidence(mocked, moto_s3):
    mocked.put("frozen", data(3 * BLOCK))
    move_to(moto_s3, "frozen", "DEEP_ARCHIVE")
    report = mocked.audit()
    assert (report.verdict, report.confidence, report.blocks_checked) == ("inconclusive", 0, 0)


@pytest.fixture
def proxied(s3_server, bucket, monkeypatch):
    """A vault on the real server, behind a proxy that can spoil requests."""
    monkeypatch.setattr(requests.time, "sleep", lambda seconds: None)
    monkeypatch.setattr(requests, "READ_SECONDS", 0.4)
    direct = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
    direct.put("flaky", data(3 * BLOCK))
    direct.put("sound", data(3 * BLOCK, 1))
    with proxy_for(s3_server.endpoint) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        yield proxy, pdpstore.open(direct.place)


def cut_short(request):
    return replace(request.forward(), cut_at=0)


def too_late(request):
    threading.Event().wait(0.6)


@pytest.mark.parametrize("fault", [error(503, "SlowDown"), cut_short, too_late])
def test_a_passing_fault_is_retried(proxied, fault):
    proxy, vault = proxied
    proxy.spoil("GET", fault, times=1, when="/flaky")
    assert (vault.audit().verdict, sum(request.target.endswith("/flaky") for request in proxy.requests)) == (
        "intact",
        2,
    )


@pytest.mark.parametrize("fault", [error(503, "SlowDown"), cut_short, pytest.param(too_late, marks=pytest.mark.slow)])
def test_a_lasting_fault_is_unreachable_and_never_corrupt(proxied, fault):
    proxy, vault = proxied
    proxy.spoil("GET", fault, when="/flaky")
    report = vault.audit()
    assert (report.verdict, statuses(report), report.confidence) == ("inconclusive", {"flaky": "unreachable"}, 0)
    proxy.reset()
    assert (vault.audit(blocks=1).verdict, still_open(vault.place)) == ("intact", {})


def test_a_refusal_is_denied_even_where_it_hides_a_missing_key(proxied):
    proxy, vault = proxied
    host(vault.place).delete("flaky")
    for method in ("GET", "HEAD"):
        proxy.spoil(method, error(403, "AccessDenied"), when="/flaky")
    ran = cli("audit", vault.place, "--json")
    assert (ran.code, [(f["key"], f["status"]) for f in ran.json["findings"]]) == (3, [("flaky", "denied")])


def test_a_refused_listing_is_denied_and_not_lost_records(proxied):
    proxy, vault = proxied
    proxy.spoil("GET", error(403, "AccessDenied"), when="list-type")
    assert statuses(vault.audit()) == {"": "denied"}


def test_refusing_a_damaged_object_does_not_turn_damage_into_doubt(proxied):
    proxy, vault = proxied
    flip(vault.place, "flaky")
    assert statuses(vault.audit()) == {"flaky": "corrupt"}
    proxy.spoil("GET", error(403, "AccessDenied"), when="/flaky")
    report = vault.audit()
    assert (report.verdict, statuses(report)) == ("damaged", {"flaky": "corrupt"})
    assert "earlier audit" in report.notes[-1]


def test_a_new_etag_on_the_same_bytes_is_no_damage(vault, place, request):
    content = data(5 * BLOCK)
    vault.put("moved", content)
    before = host(place).stat("moved").etag
    if place.startswith("s3://"):
        s3 = request.getfixturevalue("s3")
        names = {"Bucket": place.split("/")[2], "Key": "vault/moved"}
        names["UploadId"] = s3.create_multipart_upload(**names)["UploadId"]
        part = {"PartNumber": 1, "ETag": s3.upload_part(**names, PartNumber=1, Body=content)["ETag"]}
        s3.complete_multipart_upload(**names, MultipartUpload={"Parts": [part]})
    else:
        os.utime(Path(place, "moved"), (1, 1))
    assert host(place).stat("moved").etag != before
    assert vault.audit(blocks=1).verdict == vault.audit(full=True).verdict == "intact"


def test_other_bytes_of_the_same_size_are_found_by_the_sweep(vault, place):
    vault.put("big", data(40 * BLOCK))
    vault.put("swapped", data(2 * BLOCK, 1))
    host(place).write("swapped", data(2 * BLOCK, 2))
    assert findings(vault.audit(blocks=1)) == [("swapped", "changed", [(0, 2 * BLOCK)])]


def test_no_cache_answers_for_the_host_after_a_good_audit(local, folder):
    local.put("a", data(5 * BLOCK))
    assert (local.audit().verdict, len(local.get("a"))) == ("intact", 5 * BLOCK)
    before = host(folder).stat("a")
    flip(folder, "a", 2 * BLOCK)
    after = host(folder).stat("a")
    assert (after.size, after.etag, after.modified) == (before.size, before.etag, before.modified)
    assert findings(local.audit()) == [("a", "corrupt", [(2 * BLOCK, 3 * BLOCK)])]


def test_rot_behind_unchanged_headers_is_caught_after_a_good_audit(proxied):
    proxy, vault = proxied
    assert vault.audit().verdict == "intact"

    def rot(request):
        reply = request.forward()
        return replace(reply, body=bytes([reply.body[0] ^ 1]) + reply.body[1:])

    proxy.spoil("GET", rot, when="/flaky")
    assert statuses(vault.audit()) == {"flaky": "corrupt"}


@pytest.mark.parametrize("count", [60, pytest.param(10_000, marks=pytest.mark.slow)])
def test_one_object_lost_or_cut_short_among_many_is_caught_every_time(vault, place, count):
    store = host(place)
    keys = [f"{n % 7}/{n}" for n in range(count)]
    for key in keys:
        Path(place, key).parent.mkdir(exist_ok=True) if store.traits.local else None
        Path(place, key).write_text(key * 9) if store.traits.local else store.write(key, key.encode() * 9)
    assert cli("adopt", place).code == 0
    store.delete(keys[17])
    store.write(keys[31], stored(place, keys[31])[:-1])
    forgetful = handle_of(place).as_prover()  # no history helps it
    for _ in range(3):
        report = audit_vault(forgetful, AuditOptions(blocks=1))
        assert statuses(report) == {keys[17]: "missing", keys[31]: "changed"}


def test_expiry_by_the_buckets_rule_is_told_from_a_loss_and_can_be_retired(s3_server, bucket, monkeypatch):
    def expiring(request):
        reply = request.forward()
        date = time.strftime("%a, %d %b %Y %H:%M:%S GMT", time.gmtime(time.time() + expiry))
        return replace(reply, headers=reply.headers | {"x-amz-expiration": f'expiry-date="{date}", rule-id="old"'})

    with proxy_for(s3_server.endpoint) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        vault = pdpstore.init(f"s3://{bucket}", block_size=BLOCK)
        proxy.spoil("PUT", expiring, when="/logs/")
        vault.put("kept", b"kept")
        for key, expiry in (("logs/due", -60), ("logs/early", 30 * DAY)):  # noqa: B007
            vault.put(key, data(BLOCK))
        host(vault.place).delete("logs/due")
        report = vault.audit()
        assert (report.verdict, statuses(report)) == ("inconclusive", {"logs/due": "expired"})
        assert cli("accept", vault.place).code == 0
        assert vault.audit().verdict == "intact"
        host(vault.place).delete("logs/early")
        assert statuses(vault.audit()) == {"logs/early": "missing"}


def test_a_loss_does_not_become_an_expiry_by_waiting(mocked, moto_s3, monkeypatch):
    mocked.put("a", b"no rule covers this")
    moto_s3.delete_object(Bucket="cold", Key="a")
    Clock(monkeypatch).ahead = 400 * DAY
    assert statuses(mocked.audit()) == {"a": "missing"}


def test_deleted_records_are_damage_until_they_are_back(vault, place):
    vault.put("a", data(2 * BLOCK))
    saved = snapshot(place)
    restore(place, {"a": saved["a"]})
    for _ in range(2):
        ran = cli("audit", place, "--json")
        assert (ran.code, [f["status"] for f in ran.json["findings"]]) == (1, ["records-damaged"])
    assert cli("init", place).code != 0 and list(snapshot(place)) == ["a"]
    restore(place, saved)
    assert cli("audit", place).code == 0


def test_an_older_copy_of_everything_is_a_rollback(vault, place):
    vault.put("a", b"first")
    older = snapshot(place)
    vault.put("a", b"second")
    newer = snapshot(place)
    restore(place, older)
    assert statuses(vault.audit()) == {"": "rolled-back"}
    restore(place, newer)
    assert vault.audit(sweep=False).verdict == "intact"


def test_a_vault_whose_bucket_or_folder_is_gone_is_damaged(vault, place, request):
    vault.put("a", b"all there was")
    if place.startswith("s3://"):
        restore(place, {})
        request.getfixturevalue("s3").delete_bucket(Bucket=place.split("/")[2])
    else:
        shutil.rmtree(place)
    ran = cli("audit", place, "--json")
    assert (ran.code, [f["status"] for f in ran.json["findings"]]) == (1, ["records-damaged"])


def test_nothing_to_check_is_never_intact(vault, place):
    host(place).write("loose", b"untracked")
    empty = cli("audit", place)
    assert (empty.code, "pdpstore adopt" in empty.out) == (3, True)
    vault.put("a/1", b"x")
    assert [cli("audit", place, *more).code for more in ([], ["--prefix", "b"], ["--prefix", "b", "--full"])] == [
        0,
        3,
        3,
    ]
    with pytest.raises(pdpstore.Error, match="prefix"):
        vault.verify(prefix="b")


def test_empty_objects_are_intact_only_with_the_sweep(local):
    local.put("empty", b"")
    assert (local.audit().verdict, local.audit(sweep=False).verdict) == ("intact", "inconclusive")


def test_a_sample_claims_what_it_showed_and_no_more(local, folder):
    adopt_files(folder, {"big": data(1500 * BLOCK)})
    report = cli("audit", folder, "--json").json
    assert (report["confidence"], report["damage_rate"], report["coverage"]) == (0.99, 0.01, None)
    assert confidence_of(1500, report["blocks_checked"], 0.01) >= 0.99 and report["blocks_checked"] < 460
    assert local.audit(blocks=10).confidence == pytest.approx(0.0959, abs=1e-4)
    text = cli("audit", folder, "--blocks", 10).out
    assert "checked      10 of 1,500 blocks" in text and "9.58% chance" in text
    assert "not checked  the other blocks: damage to under 1%" in text


def test_the_sample_for_a_million_blocks():
    checked = AuditOptions().sample_size(10**6)
    assert checked == 459 and 0.99 <= confidence_of(10**6, checked, 0.01) < 0.9902


@pytest.mark.parametrize(
    ("share", "text"), [(0.99, "99%"), (0.99996, "99.99%"), (1, "100%"), (0, "0%"), (0.07, "7%"), (1e-6, "0.0001%")]
)
def test_shares_are_never_rounded_up(share, text):
    assert percent(share) == text


def test_a_log_that_was_rolled_back_is_reported_with_the_next_step(vault, place):
    before = snapshot(place)
    vault.put("a", b"forgotten")
    restore(place, before)
    (finding,) = cli("audit", place, "--json").json["findings"]
    assert "was seen before. If this is a backup, check it with `pdpstore audit --copy`." in finding["advice"]
