"""A rollback that only a given head can show stays open until the log reaches that head."""

import pytest

import pdpstore
from pdpstore.records import paths
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, restore, snapshot


@pytest.mark.parametrize("given_in", ["--expect-head", "a newer grant"])
def test_the_finding_outlasts_an_audit_without_the_head(tmp_path, given_in):
    place = tmp_path / "vault"
    auditor = pdpstore.identity(home=tmp_path / "auditor")
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("old", b"old")
    older = vault.grant(auditor)
    before = snapshot(place)
    vault.put("new", b"new")
    head = vault.heartbeat()
    newer = vault.grant(auditor)
    after = snapshot(place)
    restore(place, before)
    with serving(str(place)) as url:

        def verdict(grant, **options):
            return pdpstore.audit_grants([grant], prover=url, home=tmp_path / "auditor", **options)[0].verdict

        assert (verdict(older, expect_head=head) if given_in == "--expect-head" else verdict(newer)) == "damaged"
        assert [verdict(older), verdict(older)] == ["damaged"] * 2
        restore(place, after)
        assert verdict(older) == "intact"


def test_a_mistyped_head_is_replaced_by_the_next_one_given(tmp_path):
    vault = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    vault.put("a", b"a")
    head = vault.heartbeat()
    assert cli("audit", vault.place, "--expect-head", f"9{head}").code == 1
    assert "the right --expect-head" in vault.audit().notes[-1]
    assert (cli("audit", vault.place, "--expect-head", head).code, vault.audit().verdict) == (0, "intact")


@pytest.mark.parametrize("excuse", ["an earlier finding", "a malformed commit"])
def test_the_head_is_remembered_whatever_else_the_store_has_the_audit_report(tmp_path, excuse):
    place = tmp_path / "vault"
    vault = pdpstore.init(place, block_size=BLOCK, home=tmp_path / "writer")
    vault.put("old", b"old")
    pdpstore.import_key(vault.export_key())
    before = snapshot(place)
    vault.put("new", b"new")
    head = vault.heartbeat()
    restore(place, before)
    if excuse == "an earlier finding":
        (place / paths.MARKER).unlink()
        assert cli("audit", place).code == 1
        restore(place, before)
    else:
        (place / paths.commit(2)).write_bytes(b"junk")
    assert cli("audit", place, "--expect-head", head).code == 1
    restore(place, before)
    assert "rolled-back" in {finding.status for finding in pdpstore.open(place).audit().findings}
