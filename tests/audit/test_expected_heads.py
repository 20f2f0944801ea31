"""A rollback that only a given head can show stays open until the log reaches that head."""

import pytest

import pdpstore
from pdpstore.records import paths
from pdpstore.verifier.journal import Journal
from pdpstore.verifier.open_findings import Memory
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, handle_of, restore, snapshot


@pytest.fixture
def written_since_a_grant(tmp_path):
    """A vault with its place and auditor, and the grant and the files from before its last write."""
    place = tmp_path / "vault"
    auditor = pdpstore.identity(home=tmp_path / "auditor")
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("old", b"old")
    older = vault.grant(auditor)
    before = snapshot(place)
    vault.put("new", b"new")
    return place, vault, auditor, older, before


@pytest.mark.parametrize("given_in", ["--expect-head", "a newer grant"])
def test_the_finding_outlasts_an_audit_without_the_head(written_since_a_grant, tmp_path, given_in):
    place, vault, auditor, older, before = written_since_a_grant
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


def test_the_head_that_a_grant_names_is_pinned_for_audits_under_an_older_grant(written_since_a_grant, tmp_path):
    place, vault, auditor, older, before = written_since_a_grant

    def verdict(grant):
        with serving(str(place)) as url:
            return pdpstore.audit_grants([grant], prover=url, home=tmp_path / "auditor")[0].verdict

    assert verdict(vault.grant(auditor)) == "intact"
    restore(place, before)
    assert verdict(older) == "damaged"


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


@pytest.fixture
def hidden(tmp_path):
    """A vault that shows the first of two commits by another home, and those commits."""
    place = tmp_path / "vault"
    vault = pdpstore.init(place, block_size=BLOCK, home=tmp_path / "writer")
    vault.put("a", b"a")
    pdpstore.import_key(vault.export_key())
    first = vault.heartbeat()
    before = snapshot(place)
    second = vault.heartbeat()
    restore(place, before)
    return place, first, second


def test_an_unmet_head_outlasts_relocate_and_holds_for_a_copy(hidden, tmp_path):
    place, _, head = hidden
    new = place.rename(tmp_path / "new")
    assert cli("audit", new, "--expect-head", head).code == cli("audit", new, "--copy").code == 1
    assert (cli("relocate", place, new).code, cli("audit", new).code) == (0, 1)


def test_a_long_audit_does_not_clear_a_head_that_was_expected_meanwhile(hidden):
    place, met, unmet = hidden
    handle = handle_of(place)
    Journal(handle.home, handle.vault).keep(Memory(expected=(int(met.split(":")[0]), met.split(":")[1])))
    codes = []
    pdpstore.open(place).audit(
        progress=lambda *_: codes or codes.append(cli("audit", place, "--expect-head", unmet).code)
    )
    assert (codes, cli("audit", place).code) == ([1], 1)
