"""Budgets, scopes, full audits that resume, and the coverage walk."""

import itertools
import random

import pytest

import pdpstore
from pdpstore.audit import budget as checking
from pdpstore.audit.options import AuditOptions
from pdpstore.operations.run_audits import audit_vault
from pdpstore.scheme.sampling import confidence_of
from pdpstore.verifier.random_sample import Sample
from tests.harness.audits import DAY, Clock, adopt_files, checkpoint, spy_on_walks
from tests.harness.support import BLOCK, cli, data, findings, flip, handle_of, statuses


@pytest.fixture
def mixed(local, folder):
    """Catalogued objects with newer writes between them. Gives every (key, block)."""
    sizes = {"b": 9, "d": 1, "f": 14, "h": 0, "j": 6, "l": 4}
    adopt_files(folder, {key: data(size * BLOCK, key) for key, size in sizes.items()})
    newer = {"a": 3, "e": 17, "f": 2, "g": 0, "k": 1, "z": 5}
    for key, size in newer.items():
        local.put(key, data(size * BLOCK, key))
    local.delete("d")
    return {(key, block) for key, size in (sizes | newer).items() for block in range(size) if key != "d"}


@pytest.mark.parametrize("budget", [3, 10, 25])
def test_a_full_audit_in_instalments_checks_every_block(local, folder, mixed, monkeypatch, budget):
    asked = spy_on_walks(monkeypatch)
    reports = []
    while not reports or reports[-1].coverage.blocks_left:
        assert len(reports) < 40
        reports.append(local.audit(full=True, max_bytes=budget * BLOCK, sweep=False))
        if len(reports) == 3:
            checkpoint(folder)  # every rank changes
    assert set(asked) == mixed and asked.total() < 1.5 * len(mixed)
    assert all(report.bytes_read <= budget * BLOCK for report in reports)
    assert {(report.verdict, report.confidence) for report in reports[:-1]} == {("inconclusive", 0)}
    assert reports[-1].verdict == "inconclusive"  # its budget has no room for the closing sample
    closing = local.audit(full=True)
    assert (closing.verdict, closing.confidence, closing.blocks_walked) == ("intact", 0.99, 0)


def test_an_unbroken_walk_asks_for_each_block_once(local, mixed, monkeypatch):
    monkeypatch.setattr(checking, "_BYTES_AT_ONCE", 2 * BLOCK)
    asked = spy_on_walks(monkeypatch)
    report = local.audit(full=True)
    assert (set(asked), asked.total()) == (mixed, len(mixed))
    assert (report.verdict, report.confidence, report.blocks_checked) == ("intact", 1, len(mixed))


def interrupted_full(folder, after):
    def progress(done, total):
        if done > after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        audit_vault(handle_of(folder), AuditOptions(full=True), progress)


@pytest.fixture
def long(local, folder, monkeypatch):
    monkeypatch.setattr(checking, "_BYTES_AT_ONCE", 10 * BLOCK)  # a walk by digests takes steps of four times this
    adopt_files(folder, {"long": data(120 * BLOCK)})
    return local


def test_a_resumed_full_audit_does_not_pass_old_checks_off_as_new(long, folder):
    interrupted_full(folder, 80)
    report = long.audit(full=True, confidence=0.5, damage=0.1)
    assert (report.verdict, report.blocks_walked, report.blocks_checked, report.confidence) == ("intact", 40, 7, 0.5)
    assert report.coverage.covered_since in report.notes[0] and "resumed" in report.notes[0]
    assert long.audit(full=True).blocks_checked == 120


def test_what_an_interrupted_audit_found_is_not_lost(long, folder):
    flip(folder, "long", 0)
    interrupted_full(folder, 40)
    assert findings(long.audit(full=True, confidence=0.1, damage=0.5)) == [("long", "corrupt", [(0, BLOCK)])]


@pytest.mark.parametrize(("days", "restart"), [(4, False), (0, True)])
def test_a_full_audit_begins_afresh_after_days_or_when_told(long, folder, monkeypatch, days, restart):
    interrupted_full(folder, 80)
    flip(folder, "long", 0)
    Clock(monkeypatch).ahead = days * DAY
    report = long.audit(full=True, restart=restart)
    assert (report.blocks_checked, statuses(report)) == (120, {"long": "corrupt"})


@pytest.mark.parametrize("every", [None, DAY])
def test_the_walk_covers_every_block_in_each_period(local, folder, mixed, monkeypatch, every):
    clock = Clock(monkeypatch)
    asked = spy_on_walks(monkeypatch)
    chance = random.Random(1)
    for lap in range(2):
        asked.clear()
        for day in range(6):
            clock.ahead = (6 * lap + day + chance.uniform(0, 0.1)) * DAY
            report = local.audit(blocks=1, sweep=False, cover=6 * DAY, every=every)
            assert (report.verdict, report.blocks_checked) == ("intact", 1) and report.blocks_walked < len(mixed) / 2
        assert set(asked) == mixed
        assert (report.coverage.share, report.coverage.covered_since) == (1, report.coverage.began)
        checkpoint(folder)


def test_the_walk_finds_what_the_sample_would_miss(long, folder):
    flip(folder, "long", 50 * BLOCK)
    reports = [long.audit(blocks=1, cover=2 * DAY, every=DAY) for _ in range(3)]
    assert findings(reports[-1]) == [("long", "corrupt", [(50 * BLOCK, 51 * BLOCK)])]


def test_a_byte_budget_leaves_a_fair_sample_and_an_honest_confidence(long, monkeypatch):
    drawn = []
    ask = Sample.ask
    monkeypatch.setattr(Sample, "ask", lambda self, ranks: (drawn.extend(ranks), ask(self, ranks=ranks)))
    report = long.audit(max_bytes=30 * BLOCK)
    assert (report.verdict, report.bytes_read, report.blocks_checked) == ("inconclusive", 30 * BLOCK, 30)
    assert report.confidence == confidence_of(120, 30, 0.01) and max(drawn) >= 60 > min(drawn)
    assert long.audit(max_bytes=100).verdict == "inconclusive"


def test_a_time_budget_stops_between_steps(long, monkeypatch):
    class Slow:
        monotonic = staticmethod(lambda: next(seconds))

    seconds = itertools.count(checking.time.monotonic(), 10)
    monkeypatch.setattr(checking, "time", Slow)
    report = long.audit(max_seconds=65)
    assert (report.verdict, report.swept) == ("inconclusive", False) and 0 < report.blocks_checked < 120


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_of_keys_is_the_scope(local, folder, tmp_path, encoding):
    adopt_files(folder, {"é ": b"1", "b": data(2 * BLOCK), "other": b"3"})
    flip(folder, "other")
    listed = tmp_path / "keys.txt"
    listed.write_bytes("é \r\n\r\nb\r\nb".encode(encoding))
    report = cli("audit", folder, "--keys", listed, "--json").json
    assert (report["verdict"], report["objects"], report["blocks_checked"]) == ("intact", 2, 3)


def test_spaces_around_a_listed_key_hide_neither_spelling(local, folder, tmp_path):
    adopt_files(folder, {"a": b"1", "b": b"2", "b ": b"3"})
    (listed := tmp_path / "keys.txt").write_text(" a \t\nb \n")
    assert cli("audit", folder, "--keys", listed, "--json").json["verdict"] == "intact"
    for key in ("a", "b "):
        flip(folder, key)
    assert [found["key"] for found in cli("audit", folder, "--keys", listed, "--json").json["findings"]] == ["a", "b "]
    assert local.audit(keys=["b", " a"]).verdict == "inconclusive"


def test_a_listed_key_that_the_records_lack_is_not_intact(local):
    local.put("a", b"x")
    report = local.audit(keys=["a", "typo", "../a", "k" * 900])
    assert (report.verdict, "'typo'" in report.notes[0]) == ("inconclusive", True)


@pytest.mark.parametrize(
    "wrong",
    [{"keys": []}, {"keys": "a"}, {"keys": [""]}, {"max_bytes": 0}, {"cover": float("nan")}, {"restart": True}],
)
def test_options_that_make_no_sense_are_refused(local, wrong):
    with pytest.raises(pdpstore.UsageError):
        local.audit(**wrong)


def test_several_vaults_give_the_worst_verdict(local, folder, tmp_path):
    local.put("a", b"x")
    other = pdpstore.init(tmp_path / "other", block_size=BLOCK)
    other.put("b", b"y")
    flip(other.place, "b")
    ran = cli("audit", folder, other.place, "--json")
    assert (ran.code, [one["verdict"] for one in ran.json["vaults"]]) == (1, ["intact", "damaged"])
    assert cli("audit", folder, other.place).out.endswith("2 vaults: 1 intact, 1 damaged\n")
    assert cli("audit").code == cli("audit", folder, "--site", "x").code == 2


@pytest.mark.parametrize("is_catalogued", [False, True])
def test_a_walk_begins_an_object_again_if_an_edit_has_shifted_its_blocks(local, folder, monkeypatch, is_catalogued):
    local.put("log", data(40 * BLOCK))
    if is_catalogued:
        checkpoint(folder)
    local.audit(full=True, max_bytes=20 * BLOCK, sweep=False)
    local.remove("log", 0, 5 * BLOCK)
    asked = spy_on_walks(monkeypatch)
    local.audit(full=True, sweep=False)
    assert set(asked) == {("log", block) for block in range(35)}


def test_an_object_that_grows_between_all_audits_does_not_hold_the_walk(local):
    local.put("log", data(40 * BLOCK))
    for _ in range(6):
        report = local.audit(full=True, max_bytes=12 * BLOCK, sweep=False)
        local.append("log", b"more")
        if not report.coverage.blocks_left:
            break
    assert not report.coverage.blocks_left
