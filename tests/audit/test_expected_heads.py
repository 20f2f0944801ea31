"""A rollback that only a given head can show stays open until the log reaches that head."""

import pytest

import pdpstore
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
