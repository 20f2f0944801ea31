"""The Python interface does what the commands of the same names do."""

import inspect
from dataclasses import fields
from pathlib import Path

import pytest

import pdpstore
from pdpstore.api import AuditOptions, grant_info
from tests.harness.audits import still_open
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, flip


@pytest.fixture
def vault(tmp_path):
    made = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    made.put("a", data(3 * BLOCK))
    return made


@pytest.fixture
def auditor(tmp_path):
    return tmp_path / "auditor"


@pytest.mark.parametrize("method", [pdpstore.Vault.audit, pdpstore.Vault.verify])
def test_audits_take_each_option_by_name_with_its_default(method):
    parameters = inspect.signature(method).parameters
    options = [one for one in fields(AuditOptions) if not one.metadata.get("internal")]
    assert {one.name: parameters[one.name].default for one in options} == {one.name: one.default for one in options}


def test_a_misspelled_option_is_refused(vault):
    with pytest.raises(TypeError, match="confidense"):
        vault.audit(confidense=0.9)


def test_a_third_party_audits_a_batch_and_keeps_a_receipt(vault, auditor, tmp_path):
    other = pdpstore.init(tmp_path / "other", block_size=BLOCK)
    other.put("b", data(BLOCK))
    flip(other.place, "b")
    identity = pdpstore.identity(home=auditor)
    (tmp_path / "grant").write_text(other.grant(identity))
    grants = [vault.grant(identity, expires=3600), tmp_path / "grant"]
    with serving(vault.place, other.place) as url:
        reports = pdpstore.audit_grants(grants, prover=url, home=auditor, receipt=tmp_path / "receipt")
    assert [report.verdict for report in reports] == ["intact", "damaged"]
    receipt = pdpstore.verify_receipt(tmp_path / "receipt", auditor=identity)
    assert [(entry.id, entry.report.verdict) for entry in receipt.vaults] == [
        (vault.id, "intact"),
        (other.id, "damaged"),
    ]


def test_a_withdrawn_grant_is_denied(vault, auditor):
    identity = pdpstore.identity(home=auditor)
    with serving(vault.place) as url:
        grant = vault.grant(identity, prover=url, name="photos")
        assert pdpstore.audit_grants([grant], home=auditor)[0].vault == grant_info(grant).vault == "photos"
        vault.withdraw_grants(identity)
        (report,) = pdpstore.audit_grants([grant], home=auditor)
    assert (report.verdict, report.findings[0].status) == ("inconclusive", "denied")


def test_grants_come_in_a_list(vault, auditor):
    with pytest.raises(pdpstore.UsageError, match="list"):
        pdpstore.audit_grants(vault.grant(pdpstore.identity(home=auditor)), home=auditor)


def test_status_and_heartbeat(vault):
    before = vault.status()
    assert before.to_json() == cli("status", vault.place, "--json").json
    assert (before.objects, before.bytes, before.key) == (1, 3 * BLOCK, "owner")
    assert vault.heartbeat() == vault.status().head != before.head


@pytest.mark.parametrize("public", [False, True])
def test_an_exported_key_opens_the_vault_in_another_home(vault, auditor, public):
    imported = pdpstore.import_key(vault.export_key(public=public), home=auditor)
    assert imported == (vault.place, vault.id, "public" if public else "secret")
    assert pdpstore.open(vault.place, home=auditor).status().key == ("public" if public else "owner")


@pytest.mark.parametrize(
    "forget",
    [pdpstore.forget, lambda place: pdpstore.init(place, forget=True), lambda place: cli("forget", place)],
    ids=["forget", "init", "command"],
)
def test_each_way_to_forget_drops_the_open_findings(vault, forget):
    flip(vault.place, "a")
    vault.audit()
    assert still_open(vault.place) == {"a": "corrupt"}
    forget(vault.place)
    assert still_open(vault.place) == {}


def test_copy_reports_its_progress(vault, tmp_path):
    steps = []
    copied = pdpstore.copy(f"{vault.place}/a", str(tmp_path / "out"), progress=lambda *step: steps.append(step))
    assert (copied.objects, copied.errors, steps[-1]) == (1, [], (3 * BLOCK, 3 * BLOCK))
    assert Path(tmp_path, "out").read_bytes() == data(3 * BLOCK)
