"""What a home has seen at one place stays apart from other places that hold the same vault."""

import os
import shutil

import pytest

import pdpstore
from pdpstore.api import AuditOptions
from pdpstore.verifier import journal
from tests.harness.audits import history, still_open
from tests.harness.endpoints import serving
from tests.harness.proxy import proxy_for
from tests.harness.support import BLOCK, data, flip, restore, snapshot


@pytest.fixture
def copy(local, folder, tmp_path):
    local.put("a", data(50 * BLOCK))
    return str(shutil.copytree(folder, tmp_path / "copy"))


def forget_and_accept(copy):
    with pytest.raises(pdpstore.UsageError, match="is a copy"):
        pdpstore.open(copy).accept()
    pdpstore.forget(copy)
    pdpstore.open(copy).accept()


@pytest.mark.parametrize(
    "action",
    [lambda copy: pdpstore.open(copy).verify(full=True), pdpstore.forget, forget_and_accept],
    ids=["audit", "forget", "accept"],
)
def test_nothing_done_to_a_copy_closes_the_originals_finding(local, folder, copy, action):
    pdpstore.open(copy)
    flip(folder, "a", 7 * BLOCK)
    local.audit(full=True)
    action(copy)
    assert [finding.key for finding in local.audit(blocks=1).findings if finding.since] == ["a"]
    assert len(history(folder)) == 2


def test_a_damaged_copy_opens_no_finding_at_the_original(folder, copy):
    flip(copy, "a")
    assert pdpstore.open(copy).audit().verdict == "damaged"
    assert (still_open(folder), still_open(copy)) == ({}, {"a": "corrupt"})


@pytest.mark.parametrize("action", [pdpstore.forget, forget_and_accept], ids=["forget", "accept"])
def test_nothing_done_to_a_stale_copy_drops_the_originals_pin(local, folder, copy, action):
    before = snapshot(folder)
    local.put("b", b"newer")
    assert pdpstore.open(copy).audit().findings[0].status == "rolled-back"
    action(copy)
    assert pdpstore.open(copy).audit().verdict == pdpstore.open(folder).audit().verdict == "intact"
    restore(folder, before)
    assert pdpstore.open(folder).audit().findings[0].status == "rolled-back"


@pytest.mark.parametrize("forget_old_path", [False, True])
def test_a_moved_vault_keeps_its_findings_and_its_pin(local, folder, copy, tmp_path, forget_old_path):
    local.put("b", b"newer")
    flip(folder, "a", 7 * BLOCK)
    local.audit(full=True)
    os.rename(folder, moved := str(tmp_path / "moved"))
    pdpstore.open(moved).status()
    if forget_old_path:
        pdpstore.forget(folder)
    assert pdpstore.open(moved).audit(blocks=1).verdict == "damaged"
    restore(moved, snapshot(copy))
    with pytest.raises(pdpstore.IntegrityError, match="seen before"):
        pdpstore.open(moved).status()


def test_an_endpoint_that_serves_a_copy_closes_no_finding_at_another(local, folder, copy, tmp_path):
    home = tmp_path / "auditor"
    grant = local.grant(pdpstore.identity(home=home))
    flip(folder, "a", 7 * BLOCK)

    def verdict(url, **options):
        return pdpstore.audit_grants([grant], prover=url, home=home, **options)[0].verdict

    with serving(folder) as original, serving(copy) as sound, serving(folder) as new_address:
        assert [verdict(original), verdict(sound, blocks=1)] == ["damaged", "intact"]
        assert [verdict(original, blocks=1), verdict(new_address, blocks=1)] == ["damaged"] * 2


def test_a_write_at_a_folders_new_path_is_pinned_for_the_old_path_too(local, folder, copy, tmp_path):
    os.rename(folder, tmp_path / "elsewhere")
    pdpstore.open(tmp_path / "elsewhere").put("a", b"newer")
    os.rename(copy, folder)
    assert pdpstore.open(folder).audit().findings[0].status == "rolled-back"


def test_a_write_through_a_second_endpoint_is_pinned_for_the_first_too(s3, s3_server, bucket):
    place = f"s3://{bucket}"
    pdpstore.init(place, block_size=BLOCK).put("a", b"x")
    before = snapshot(place)
    with proxy_for(s3_server.endpoint) as second:
        pdpstore.open(place, endpoint_url=second.endpoint).put("b", b"y")
    restore(place, before)
    assert pdpstore.open(place).audit().findings[0].status == "rolled-back"


def test_copy_checks_the_originals_newer_findings_at_a_place_that_was_audited_before(local, folder, copy):
    assert pdpstore.open(copy).audit().verdict == "intact"
    for place in (folder, copy):
        flip(place, "a", 7 * BLOCK)
    local.audit(full=True)
    report = pdpstore.audit_copy(copy, AuditOptions(blocks=1, sweep=False))
    assert [finding.key for finding in report.findings if finding.since] == ["a"]


def test_no_number_of_other_places_pushes_out_a_finding(folder, copy, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_MAX_PLACES", 2)
    flip(copy, "a")
    pdpstore.open(copy).audit()
    for name in "123":
        assert pdpstore.open(shutil.copytree(folder, tmp_path / name)).audit().verdict == "intact"
    assert still_open(copy) == {"a": "corrupt"}


def test_a_mirrored_vault_at_another_endpoint_closes_no_finding_of_the_original(s3_server, bucket):
    place = f"s3://{bucket}/one"
    vault = pdpstore.init(place, block_size=BLOCK, sites=[f"s3://{bucket}/two"])
    vault.put("a", data(3 * BLOCK))
    flip(place, "a")
    assert vault.audit().verdict == "damaged"
    flip(place, "a")  # as a sound replica would show it
    with proxy_for(s3_server.endpoint) as replica:
        assert pdpstore.open(place, endpoint_url=replica.endpoint).audit().verdict == "intact"
    assert list(still_open(place)) == ["a"]
    assert (vault.audit().verdict, still_open(place)) == ("intact", {})


@pytest.mark.parametrize("reopens", [False, True])
def test_a_finding_at_a_new_path_outlasts_that_path_becoming_a_site(local, folder, tmp_path, reopens):
    local.put("a", data(700 * BLOCK))
    renamed = str(tmp_path / "renamed")
    os.rename(folder, renamed)
    vault = pdpstore.open(renamed)
    flip(renamed, "a", 7 * BLOCK)
    vault.audit(full=True)
    flip(renamed, "a", 7 * BLOCK)
    pdpstore.import_key(vault.export_key(), home=tmp_path / "other")
    pdpstore.open(renamed, home=tmp_path / "other").add_site(tmp_path / "mirror")
    flip(renamed, "a", 7 * BLOCK)
    vault.sites()  # the home learns of them
    report = (pdpstore.open(renamed) if reopens else vault).audit(blocks=1)
    assert [(finding.key, finding.site) for finding in report.findings if finding.since] == [("a", renamed)]


def test_a_finding_at_a_mirrored_vaults_new_address_outlasts_relocate(bucket, s3_server):
    place = f"s3://{bucket}"
    pdpstore.init(place, block_size=BLOCK, sites=[f"s3://{s3_server.new_bucket()}"]).put("a", data(700 * BLOCK))
    flip(place, "a", 7 * BLOCK)
    with proxy_for(s3_server.endpoint) as new:
        assert pdpstore.open(place, endpoint_url=new.endpoint).audit(full=True).verdict == "damaged"
        pdpstore.relocate(place, place, endpoint_url=new.endpoint)
        assert pdpstore.open(place, endpoint_url=new.endpoint).audit(blocks=1, sweep=False).verdict == "damaged"
