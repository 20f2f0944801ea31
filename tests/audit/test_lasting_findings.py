"""Damage that is known stays known, whatever interrupts or overlaps the step that meets it."""

import shutil
import subprocess
import sys

import pytest
from msgspec import structs

import pdpstore
from pdpstore.audit.auditor import Auditor
from pdpstore.errors import Denied
from pdpstore.operations import move
from pdpstore.prover import log_holes
from pdpstore.records import paths
from pdpstore.vault.handle import Handle
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, flip, statuses


@pytest.fixture
def place(tmp_path):
    return tmp_path / "vault"


@pytest.fixture
def rotten(place):
    place.mkdir()
    (place / "a").write_bytes(data(200 * BLOCK))
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.adopt(workers=1)
    flip(place, "a", BLOCK + 1)
    assert vault.audit(full=True).verdict == "damaged"
    return vault


def found_by_a_small_sample(vault):
    return [(finding.key, finding.status) for finding in vault.audit(blocks=1).findings]


@pytest.mark.parametrize("step", ["read", "audit"])
def test_the_store_cannot_drop_a_background_write_of_a_crashed_process(place, tmp_path, step):
    pdpstore.init(place, block_size=BLOCK).put("a", b"old")
    shutil.copy2(place / "a", tmp_path / "old")
    program = f"import os, pdpstore; pdpstore.open({str(place)!r}, commit='background').put('a', b'new'); os._exit(0)"
    subprocess.run([sys.executable, "-c", program], check=True)
    shutil.copy2(tmp_path / "old", place / "a")
    if step == "audit":
        assert pdpstore.open(place).audit().verdict == "damaged"
    else:
        with pytest.raises(pdpstore.IntegrityError):
            pdpstore.open(place).get("a")


def test_a_crashed_background_write_that_another_home_overwrote_is_still_logged(place, tmp_path):
    vault = pdpstore.init(place, block_size=BLOCK)
    pdpstore.import_key(vault.export_key(), home=tmp_path / "other")
    other = pdpstore.open(place, home=tmp_path / "other")
    other.put("warm", b"so that it does not look for crashed writes again")
    program = f"import os, pdpstore; pdpstore.open({str(place)!r}, commit='background').put('a', b'new'); os._exit(0)"
    subprocess.run([sys.executable, "-c", program], check=True)
    other.put("a", b"newer")
    for _ in range(2):
        assert pdpstore.open(place).audit().verdict == "intact"
    assert [event.action for event in vault.log("a")] == ["superseded", "put"]


def test_an_audit_that_cannot_commit_a_background_write_is_not_intact(place, tmp_path, monkeypatch):
    pdpstore.init(place, block_size=BLOCK).put("a", b"old")
    program = f"import os, pdpstore; pdpstore.open({str(place)!r}, commit='background').put('b', b'new'); os._exit(0)"
    subprocess.run([sys.executable, "-c", program], check=True)
    (place / "b").unlink()

    def refuse(*_, **__):
        raise Denied("read-only credentials")

    with monkeypatch.context() as patch:
        patch.setattr(Handle, "commit", refuse)
        report = pdpstore.open(place).audit()
    assert (report.verdict, "could not be committed" in report.notes[0]) == ("inconclusive", True)
    assert pdpstore.open(place).audit().verdict == "damaged"


def test_an_interrupted_follow_keeps_the_finding_of_a_moved_object(rotten, place):
    (place / "a").rename(place / "b")
    (place / "new").write_bytes(data(BLOCK, 1))

    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rotten.adopt(follow=True, workers=1, progress=interrupt)
    rotten.adopt(follow=True, workers=1)
    assert found_by_a_small_sample(rotten) == [("b", "corrupt")]


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("overwrites", [False, True])
def test_an_audit_during_a_move_keeps_the_finding(rotten, place, monkeypatch, full, overwrites):
    if overwrites:
        rotten.put("b", b"sound")
    place_object = move._place

    def audited_first(*arguments):
        assert statuses(pdpstore.open(place).audit(full=full))["a"] == "corrupt"
        place_object(*arguments)

    monkeypatch.setattr(move, "_place", audited_first)
    rotten.move("a", "b")
    assert found_by_a_small_sample(rotten) == [("b", "corrupt")]


@pytest.mark.slow
@pytest.mark.parametrize("is_remote", [False, True])
def test_a_lost_commit_is_looked_for_until_it_is_back(place, monkeypatch, is_remote):
    vault = pdpstore.init(place, block_size=BLOCK)
    vault.put("a", b"x")
    for _ in range(3 * paths.LOG_STRETCH):
        vault.heartbeat()
    lost = place / paths.commit(500)
    content = lost.read_bytes()
    lost.unlink()

    def verdict(stretch):
        monkeypatch.setattr(log_holes, "secrets", type("Drawn", (), {"randbelow": lambda _: stretch}))
        if not is_remote:
            return vault.audit().verdict
        with serving(vault.place) as url:  # a fresh endpoint, which remembers nothing
            return cli("audit", place, "--prover", url, "--json").json["verdict"]

    assert (verdict(0), verdict(1)) == ("damaged", "damaged")
    lost.write_bytes(content)
    assert verdict(1) == "intact"


@pytest.mark.parametrize("scope", [{"blocks": 1}, {"full": True, "prefix": "a"}], ids=["sample", "old key in full"])
@pytest.mark.parametrize("then", ["nothing", "moved again", "rewritten"])
def test_another_homes_finding_follows_a_move(rotten, place, tmp_path, scope, then):
    pdpstore.import_key(rotten.export_key(public=True), home=tmp_path / "auditor")
    auditor = pdpstore.open(place, home=tmp_path / "auditor")
    assert auditor.audit(full=True).verdict == "damaged"
    rotten.move("a", "b")
    if then == "moved again":
        rotten.move("b", "c")
    elif then == "rewritten":
        rotten.put("a", b"sound")
    auditor.audit(**scope)
    assert found_by_a_small_sample(auditor) == [("c" if then == "moved again" else "b", "corrupt")]


@pytest.mark.parametrize("before", ["edited", "found by adopt", "hidden"])
def test_a_finding_follows_a_move_however_it_was_found(place, tmp_path, before):
    owner = pdpstore.init(place, block_size=BLOCK)
    owner.put("a", data(200 * BLOCK))
    pdpstore.import_key(owner.export_key(), home=tmp_path / "other")
    other = pdpstore.open(place, home=tmp_path / "other")
    flip(place, "a", BLOCK + 1)
    if before == "found by adopt":
        shutil.copy2(place / "a", tmp_path / "restored")
        (tmp_path / "restored").replace(place / "a")
        assert statuses(other.adopt(follow=True)) == {"a": "corrupt"}
    elif before == "hidden":
        (place / "a").rename(tmp_path / "hidden")
        assert statuses(other.audit()) == {"a": "missing"}
        (tmp_path / "hidden").rename(place / "a")
    else:
        other.audit(full=True)
        owner.append("a", b"more")
    owner.move("a", "b")
    assert found_by_a_small_sample(other) == [("b", "corrupt")]


@pytest.mark.parametrize("audits", [0, 1])
def test_following_does_not_take_corruption_that_another_home_moved(rotten, place, tmp_path, audits):
    pdpstore.import_key(rotten.export_key(), home=tmp_path / "other")
    pdpstore.open(place, home=tmp_path / "other").move("a", "b")
    (place / "b").touch()
    for _ in range(audits):
        rotten.audit(blocks=1)
    assert rotten.adopt(follow=True).edited == 0
    assert rotten.audit(full=True).verdict == "damaged"


def test_a_prover_cannot_close_a_moved_finding_by_hiding_the_move(rotten, place, tmp_path, monkeypatch):
    pdpstore.import_key(rotten.export_key(public=True), home=tmp_path / "auditor")
    auditor = pdpstore.open(place, home=tmp_path / "auditor")
    auditor.audit(full=True)
    rotten.move("a", "b")
    commits_after = Auditor.commits_after
    for alter in (lambda commits: commits[:1], lambda commits: [structs.replace(one, changes=()) for one in commits]):
        with monkeypatch.context() as patch:
            patch.setattr(Auditor, "commits_after", lambda self, n, f=alter: f(commits_after(self, 0 if n else n)))
            assert ("a", "corrupt") in found_by_a_small_sample(auditor)
    assert found_by_a_small_sample(auditor) == [("b", "corrupt")]


def test_the_finding_of_a_deleted_object_closes(rotten):
    rotten.put("other", b"x")
    rotten.delete("a")
    assert rotten.audit().verdict == "intact"


@pytest.fixture
def logged(place):
    vault = pdpstore.init(place, block_size=BLOCK)
    for key in "abc":
        vault.put(key, b"x")
    vault.sync()
    vault.put("last", b"x")
    return vault


def test_a_brief_rollback_does_not_replace_the_finding_of_a_lost_commit(logged, place, tmp_path):
    newest = place / paths.commit(int(logged.audit().head.partition(":")[0]))
    (place / paths.commit(2)).unlink()
    assert statuses(logged.audit()) == {"": "records-damaged"}
    newest.rename(tmp_path / "hidden")
    assert {one.status for one in logged.audit(sweep=False).findings} == {"records-damaged", "rolled-back"}
    (tmp_path / "hidden").rename(newest)
    assert statuses(logged.audit(sweep=False)) == {"": "records-damaged"}


def test_an_emptied_commit_counts_as_lost_until_it_is_accepted(logged, place):
    (place / paths.commit(2)).write_bytes(b"")
    assert statuses(logged.audit()) == {"": "records-damaged"}
    logged.accept()
    assert logged.audit().verdict == "intact"


def test_an_audit_reports_what_another_found_while_it_ran(local, folder):
    def meanwhile(done, total):
        if done == total > 0 and not others:
            flip(folder, "a", 1)
            others.append(pdpstore.open(folder).audit())

    others = []
    local.put("a", data(3 * BLOCK))
    report = local.audit(progress=meanwhile, sweep=False)
    assert statuses(report) == statuses(others[0]) == {"a": "corrupt"}
