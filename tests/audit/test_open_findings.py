"""A finding outlives the sample that met it."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest

from pdpstore.audit import past_audits, saved_findings
from pdpstore.errors import StoreWarning
from pdpstore.home.home import Home
from pdpstore.verifier import journal, open_findings
from pdpstore.verifier.open_findings import Finding, Memory, OpenFinding
from tests.harness.audits import adopt_files, checkpoint, history, still_open
from tests.harness.support import BLOCK, cli, data, findings, flip, handle_of, host, overwrite, statuses

CONTENT = data(100 * BLOCK)
BAD = [("bad", "corrupt", [(70 * BLOCK, 71 * BLOCK)])]
QUICK = {"blocks": 1, "sweep": False}


@pytest.fixture
def damaged(local, folder):
    local.put("bad", CONTENT)
    local.put("good", data(3 * BLOCK, 1))
    flip(folder, "bad", 70 * BLOCK)
    assert findings(local.audit()) == BAD
    return local


def test_it_stays_open_when_samples_miss_it_and_closes_when_its_ranges_verify(damaged, folder):
    checkpoint(folder)
    for _ in range(3):
        report = damaged.audit(**QUICK)
        assert (report.verdict, findings(report), report.blocks_rechecked) == ("damaged", BAD, 1)
        assert report.findings[0].since
    assert "open since" in cli("audit", folder, "--blocks", 1).out
    overwrite(folder, "bad", CONTENT)
    assert (damaged.audit(**QUICK).verdict, still_open(folder)) == ("intact", {})


@pytest.mark.parametrize("mend", ["put", "delete", "accept"])
def test_a_signed_change_closes_it(damaged, folder, mend):
    if mend == "accept":
        assert cli("accept", folder).code == 0
    else:
        damaged.put("bad", b"new") if mend == "put" else damaged.delete("bad")
    assert (damaged.audit(**QUICK).verdict, still_open(folder)) == ("intact", {})


def test_an_edit_that_keeps_and_moves_the_bad_block_does_not_close_it(damaged):
    damaged.insert("bad", 0, data(10 * BLOCK + 7, 2))
    for _ in range(2):
        assert findings(damaged.audit(**QUICK)) == [("bad", "corrupt", [(80 * BLOCK + 7, 81 * BLOCK + 7)])]


@pytest.mark.slow
def test_nor_does_one_that_moves_it_far_into_a_large_object(local, folder):
    local.put("large", data(1100 * BLOCK))
    flip(folder, "large", 1090 * BLOCK)
    assert statuses(local.audit(full=True)) == {"large": "corrupt"}
    local.remove("large", 0, 20 * BLOCK)
    assert findings(local.audit(**QUICK)) == [("large", "corrupt", [(1070 * BLOCK, 1071 * BLOCK)])]


def test_of_two_ranges_the_mended_one_goes(damaged, folder):
    flip(folder, "bad", 5 * BLOCK)
    assert len(damaged.audit().findings[0].ranges) == 2
    flip(folder, "bad", 5 * BLOCK)
    assert findings(damaged.audit(**QUICK)) == BAD


def test_a_restored_object_is_read_whole_before_its_loss_is_closed(damaged, folder):
    host(folder).delete("bad")
    assert statuses(damaged.audit(blocks=1)) == statuses(damaged.audit(**QUICK)) == {"bad": "missing"}
    host(folder).write("bad", CONTENT[:-1] + b"?")
    assert findings(damaged.audit(prefix="bad", **QUICK)) == [("bad", "changed", [(0, 100 * BLOCK)])]


def test_a_budget_spreads_the_recheck_over_audits_without_closing_early(damaged, folder):
    host(folder).delete("bad")
    damaged.audit(blocks=1)
    host(folder).write("bad", CONTENT)
    verdicts = [damaged.audit(max_bytes=41 * BLOCK, **QUICK).verdict for _ in range(3)]
    assert verdicts == ["damaged", "damaged", "intact"]


def test_a_lost_empty_object_stays_open_without_the_sweep(local, folder):
    local.put("empty", b"")
    local.put("other", b"x")
    host(folder).delete("empty")
    assert statuses(local.audit()) == statuses(local.audit(sweep=False)) == {"empty": "missing"}
    host(folder).write("empty", b"")
    assert local.audit(sweep=False).verdict == "intact"


def test_an_audit_of_another_scope_neither_reports_nor_closes_it(damaged, folder):
    for scope in ({"prefix": "good"}, {"keys": ["good"]}):
        report = damaged.audit(full=True, **scope)
        assert (report.verdict, report.notes) == (
            "intact",
            ["Outside this scope, 1 of the vault's findings are still open."],
        )
    assert still_open(folder) == {"bad": "corrupt"}


def test_it_shows_while_the_records_cannot_be_read(damaged, folder):
    os.rename(Path(folder, ".pdpstore"), Path(folder).with_name("away"))
    assert statuses(damaged.audit()) == {"": "records-damaged", "bad": "corrupt"}


def test_a_gap_in_the_log_stays_open_until_a_sweep_finds_none(local, folder):
    local.put("a", b"x")
    local.put("b", b"y")
    checkpoint(folder)
    commit = sorted(Path(folder, ".pdpstore", "log").iterdir())[-2]
    kept = commit.read_bytes()
    commit.unlink()
    assert statuses(local.audit()) == statuses(local.audit(sweep=False)) == {"": "records-damaged"}
    commit.write_bytes(kept)
    assert local.audit().verdict == "intact"


def test_damage_past_the_bound_leaves_a_finding_that_only_checking_everything_closes(local, folder, monkeypatch):
    monkeypatch.setattr(open_findings, "MAX_OPEN_DAMAGE", 2)
    adopt_files(folder, {key: key.encode() for key in "abc"} | {"large": CONTENT})
    for key in "abc":
        flip(folder, key)
    assert len(local.audit().findings) == 3
    for key in "abc":
        flip(folder, key)
    assert statuses(local.audit(blocks=1)) == {"": "corrupt"}
    assert local.audit(full=True).verdict == "intact"


@pytest.mark.skipif(os.name != "posix" or os.uname().sysname == "Darwin", reason="names are Unicode there")
def test_a_name_that_is_not_utf8_is_remembered(local, folder):
    key = os.fsdecode(b"caf\xe9")
    adopt_files(folder, {key: b"x", "large": CONTENT})
    flip(folder, key)
    assert statuses(local.audit()) == statuses(local.audit(**QUICK)) == {key: "corrupt"}
    assert cli("audit", folder, "--json").json["findings"][0]["key"] == key


def test_a_home_that_cannot_be_written_only_warns(local, folder):
    local.put("a", b"x")
    flip(folder, "a")
    handle = handle_of(folder)
    (handle.home.folder_of(handle.vault) / "audit.lock").mkdir()  # unlike modes, this stops root too
    with pytest.warns(StoreWarning, match="not be remembered"):
        assert statuses(local.audit()) == {"a": "corrupt"}


def test_an_unreadable_memory_is_never_taken_for_an_empty_one(damaged, folder):
    handle = handle_of(folder)
    (handle.home.folder_of(handle.vault) / "audit-memory.json").write_text("{")
    ran = cli("audit", folder)
    assert (ran.code, "audit-memory.json" in ran.err) == (2, True)
    saved_findings.drop(handle.home, handle.vault)
    assert (still_open(folder), history(folder)) == ({}, [])


def test_the_history_is_bounded_and_survives_a_torn_line(local, folder, monkeypatch):
    monkeypatch.setattr(past_audits, "MAX_HISTORY_BYTES", 4000)
    handle = handle_of(folder)
    report = local.audit()
    path = handle.home.folder_of(handle.vault) / "audit-history.jsonl"
    for moment in range(60):
        path.write_bytes(path.read_bytes() + b'\n{"time": 1')
        past_audits.record(handle.home, handle.vault, report, moment)
    times = [audit.time for audit in history(folder)]
    assert times == list(range(60 - len(times), 60)) and len(times) > 3 and path.stat().st_size <= 4000


def add_findings(home, name):
    for number in range(10):
        kept = journal.Journal(Home(home), b"v" * 32)
        new = OpenFinding(Finding(f"{name}{number}", "corrupt", [], ""), 1, 1)
        kept.keep(Memory(kept.memory.findings | {new.name: new}))


def test_processes_keep_each_others_findings(tmp_path):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(add_findings, [tmp_path] * 2, "ab"))
    assert len(saved_findings.open_findings(Home(tmp_path), b"v" * 32)) == 20


def test_closing_a_finding_spares_a_newer_sighting_of_it(tmp_path):
    home = Home(tmp_path)
    vault = b"v" * 32
    first, again = (OpenFinding(Finding("k", "corrupt", [], ""), 1, seen) for seen in (1, 2))
    journal.Journal(home, vault).keep(Memory({first.name: first}))
    closing = journal.Journal(home, vault)
    finding = journal.Journal(home, vault)
    finding.keep(Memory({again.name: again}))
    closing.keep(Memory())
    assert saved_findings.remembered(home, vault) == [again]
