"""Full audits and coverage walks that read the data themselves check digests, and prove only a sample."""

import os

import pytest

import pdpstore
from pdpstore.records import paths
from pdpstore.scheme.prove import Proving
from pdpstore.scheme.tags import Tagger
from tests.harness.support import BLOCK, cli, data, findings, flip, host, statuses

pytestmark = pytest.mark.slow

BLOCKS = 2000


@pytest.fixture
def proved(local, monkeypatch):
    """The blocks that have gone into proofs."""
    local.put("a", data(BLOCKS * BLOCK))
    blocks = []
    add = Proving.add
    monkeypatch.setattr(Proving, "add", lambda self, label, block: (blocks.append(label), add(self, label, block)))
    return blocks


def test_only_a_sample_is_proved_unless_asked(local, folder, proved, tmp_path):
    report = local.audit(full=True)
    assert (report.verdict, report.blocks_checked, report.confidence) == ("intact", BLOCKS, 1)
    assert 300 < len(proved) < 500
    for words in (["--prove"], ["--restart", "--receipt", tmp_path / "receipt"]):
        proved.clear()
        assert (cli("audit", folder, "--full", *words).code, len(proved)) == (0, BLOCKS)


@pytest.mark.parametrize("block", [0, 1023, 1024, BLOCKS - 1])
def test_one_flipped_bit_is_found(local, folder, proved, block):
    flip(folder, "a", block * BLOCK)
    assert findings(local.audit(full=True)) == [("a", "corrupt", [(block * BLOCK, (block + 1) * BLOCK)])]


def test_one_flipped_bit_in_a_tag_is_found(local, folder, proved):
    flip(folder, next(host(folder).list(paths.TABLES)).key, 100)
    assert statuses(local.audit(full=True)) == {"a": "records-damaged"}


def test_a_bad_tag_that_was_signed_needs_a_proof_to_be_found_and_to_be_cleared(local, folder, proved, monkeypatch):
    tag = Tagger.tag
    with monkeypatch.context() as patch:
        patch.setattr(Tagger, "tag", lambda self, names, blocks: tag(self, [b"wrong"], blocks))
        pdpstore.open(folder).put("badly tagged", b"x")
    assert statuses(local.audit(full=True, prove=True)) == {"badly tagged": "records-damaged"}
    for _ in range(3):
        assert statuses(local.audit(full=True)) == {"badly tagged": "records-damaged"}


@pytest.mark.parametrize("meanwhile", ["hidden", "moved by another home"])
def test_digests_do_not_clear_a_bad_tag_whose_finding_has_changed(
    local, folder, proved, monkeypatch, tmp_path, meanwhile
):
    tag = Tagger.tag
    with monkeypatch.context() as patch:
        patch.setattr(Tagger, "tag", lambda self, names, blocks: tag(self, [b"wrong"], blocks))
        pdpstore.open(folder).put("bad", b"x")
    assert local.audit(full=True, prove=True).verdict == "damaged"
    if meanwhile == "hidden":
        os.rename(f"{folder}/bad", tmp_path / "aside")
        assert statuses(local.audit()) == {"bad": "missing"}
        os.rename(tmp_path / "aside", f"{folder}/bad")
    else:
        pdpstore.import_key(local.export_key(), home=tmp_path / "laptop")
        pdpstore.open(folder, home=tmp_path / "laptop").move("bad", "moved")
    assert list(statuses(local.audit(full=True)).values()) == ["records-damaged"]


def test_each_mirror_is_checked_by_its_digests(tmp_path, proved):
    vault = pdpstore.init(tmp_path / "one", block_size=BLOCK, sites=[tmp_path / "two"])
    vault.put("a", data(BLOCKS * BLOCK))
    proved.clear()
    assert (vault.audit(full=True).verdict, 600 < len(proved) < 1000) == ("intact", True)
    flip(tmp_path / "two", "a", BLOCK)
    (finding,) = vault.audit(full=True).findings
    assert (finding.site, finding.ranges) == (str(tmp_path / "two"), [(BLOCK, 2 * BLOCK)])
