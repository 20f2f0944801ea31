"""An open finding, or the last sound copy, outlasts changes of key, place and site."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress

import pytest
from msgspec import structs

import pdpstore
from pdpstore.audit.auditor import Auditor
from pdpstore.audit.options import AuditOptions
from pdpstore.dropin import Write
from pdpstore.errors import Unavailable
from pdpstore.protocol.messages import Response
from pdpstore.records.codec import from_file, to_file
from pdpstore.sites import admin
from pdpstore.sites.site_prover import SiteProver
from pdpstore.verifier import moved_damage
from tests.harness.audits import still_open
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, flip, handle_of, statuses, stored

pytestmark = pytest.mark.slow

CONTENT = data(600 * BLOCK)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def holding_a(place="v", **options):
    vault = pdpstore.init(place, block_size=BLOCK, **options)
    vault.put("a", CONTENT)
    return vault


def from_another_home(vault):
    pdpstore.import_key(vault.export_key(), home="other")
    return pdpstore.open(vault.place, home="other")


def test_following_does_not_take_corruption_that_another_home_has_edited_and_moved():
    vault = holding_a()
    flip("v", "a", 7 * BLOCK)
    vault.audit(full=True)
    other = from_another_home(vault)
    other.append("a", b"more")
    other.move("a", "b")
    os.utime("v/b", (1, 1))
    assert vault.adopt(follow=True).edited == 0
    assert vault.audit(full=True).verdict == "damaged"


def test_a_change_that_only_the_sweep_found_follows_a_move():
    vault = holding_a()
    before = os.stat("v/a")
    flip("v", "a", 7 * BLOCK)
    os.utime("v/a", (1, 1))
    assert statuses(vault.audit(blocks=1)) == {"a": "changed"}
    os.utime("v/a", ns=(before.st_atime_ns, before.st_mtime_ns))
    from_another_home(vault).move("a", "b")
    assert statuses(vault.audit(blocks=1)) == {"b": "corrupt"}


def test_a_spread_sites_finding_passes_to_its_successor(tmp_path):
    vault = holding_a(sites=["two"], spread="2+0")
    shards = (path for path in (tmp_path / "two/.pdpstore/data").rglob("*") if path.is_file())
    shard = max(shards, key=lambda path: path.stat().st_size)
    flip(shard.parent, shard.name, 5 * BLOCK)
    assert vault.audit(full=True, sites=["two"]).verdict == "damaged"
    cli("site", "add", "v", "three", "--replacing", "two")
    assert statuses(pdpstore.open("v").audit(blocks=1)) == {"a": "corrupt"}


def test_a_new_leaders_proof_does_not_close_a_finding_from_before_any_mirror(tmp_path):
    vault = holding_a()
    (tmp_path / "two").mkdir()
    (tmp_path / "two/a").write_bytes(CONTENT)
    flip("v", "a", 7 * BLOCK)
    from_another_home(vault).audit(full=True)
    admin.add_site(handle_of("v"), "two")  # the command would also repair
    cli("site", "lead", "v", "two")
    reports = [pdpstore.open("v", home="other").audit(blocks=1) for _ in range(2)]
    assert [(one.key, one.site) for one in reports[-1].findings] == [("a", str(tmp_path / "v"))]


def test_a_malformed_answer_leaves_its_blocks_due():
    class Garbling(SiteProver):
        def exchange(self, route, request):
            reply = super().exchange(route, request)
            if route == "challenge" and (response := from_file(reply, Response, "")).declared:
                return to_file(structs.replace(response, shapes=()))
            return reply

    holding_a()
    flip("v", "a", 7 * BLOCK)
    with serving("v", prover=lambda handle, _: Garbling(handle)) as url:
        assert cli("audit", "v", "--prover", url, "--full").code == 1
        assert cli("audit", "v", "--prover", url, "--blocks", "1").code == 1


@pytest.mark.parametrize("place", ["v", "backup"])
def test_an_audit_of_a_copy_checks_the_objects_that_have_findings(place):
    vault = holding_a()
    shutil.copytree("v", "sound")
    flip("v", "a", 7 * BLOCK)
    shutil.copytree("v", "backup")
    vault.audit(full=True)
    assert statuses(pdpstore.audit_copy(place, AuditOptions(blocks=1, sweep=False))) == {"a": "corrupt"}
    assert pdpstore.audit_copy("sound", AuditOptions(blocks=1)).verdict == "intact"
    assert still_open("v") == {"a": "corrupt"}


def test_a_full_audit_does_not_resume_at_a_new_place():
    holding_a().audit(full=True, max_bytes=300 * BLOCK)
    shutil.move("v", "w")
    report = pdpstore.relocate("v", "w").audit(full=True)
    assert (report.verdict, report.blocks_checked, report.notes) == ("intact", 600, [])


def test_prove_does_not_resume_a_walk_by_digests():
    vault = holding_a()
    vault.audit(full=True, max_bytes=300 * BLOCK)
    report = vault.audit(full=True, prove=True)
    assert (report.verdict, report.blocks_checked, report.notes) == ("intact", 600, [])


def test_a_move_does_not_cost_a_mirror_the_last_sound_copy(tmp_path):
    vault = holding_a(sites=["two"])
    flip("v", "a", 7 * BLOCK)
    with pytest.raises(pdpstore.IntegrityError):
        vault.move("a", "b")
    assert (tmp_path / "two/a").read_bytes() == CONTENT
    assert cli("repair", "v", "--full").code == 0
    assert vault.move("a", "b") == 1


def test_a_folder_is_not_moved_up_over_its_own_objects(monkeypatch):
    monkeypatch.setattr("pdpstore.operations.move.MOVES_AT_ONCE", 1)
    vault = pdpstore.init("v", block_size=BLOCK)
    files = {"d/sub/sub/z": b"inner", "d/sub/z": b"outer"}
    for key, content in files.items():
        vault.put(key, content)
    with pytest.raises(pdpstore.UsageError, match="being moved itself"):
        vault.move("d/sub", "d", recursive=True)
    assert {found.key: vault.get(found.key) for found in vault.list()} == files


def test_a_finding_of_the_sweep_follows_a_move_that_left_no_note(monkeypatch):
    vault = holding_a()
    vault.put("other", data(6000 * BLOCK))
    flip("v", "a", 7 * BLOCK)
    os.rename("v/a", "kept")
    assert statuses(vault.audit(blocks=1)) == {"a": "missing"}
    os.replace("kept", "v/a")
    monkeypatch.setattr("pdpstore.operations.move.move_notes", lambda *keys: [])
    from_another_home(vault).move("a", "b")
    assert statuses(vault.audit(blocks=1)) == {"b": "corrupt"}


@pytest.mark.parametrize("prefix", ["", "d/"])
def test_an_audit_of_a_copy_traces_a_finding_that_has_moved(prefix):
    vault = holding_a()
    flip("v", "a", 7 * BLOCK)
    vault.audit(full=True)
    other = from_another_home(vault)
    other.move("a", "d/b")
    other.put("a", b"new")
    assert statuses(pdpstore.audit_copy("v", AuditOptions(blocks=1, prefix=prefix))) == {"d/b": "corrupt"}


def test_a_copy_that_has_gone_back_is_not_called_up_to_date():
    vault = holding_a()
    other = from_another_home(vault)
    shutil.copytree("v", "older")
    vault.put("b", b"newer")
    shutil.copytree("v", "backup")
    assert pdpstore.open("backup", home=other._handle.home.path).audit().verdict == "intact"
    shutil.rmtree("backup")
    shutil.move("older", "backup")
    assert pdpstore.audit_copy("backup", home="other").commits_behind == 1


@pytest.mark.parametrize("mover", ["own", "another"])
def test_a_rollback_that_undoes_a_move_does_not_close_the_finding(monkeypatch, mover):
    monkeypatch.setattr("pdpstore.verifier.moved_damage._MOVE_COMMITS", 0)
    vault = holding_a()
    flip("v", "a", 7 * BLOCK)
    vault.audit(full=True)
    shutil.copytree("v/.pdpstore", "records")
    (vault if mover == "own" else from_another_home(vault)).move("a", "b")
    assert statuses(vault.audit(blocks=1)) == {"b": "corrupt"}
    shutil.rmtree("v/.pdpstore")
    shutil.move("records", "v/.pdpstore")
    os.rename("v/b", "v/a")
    assert cli("accept", "v").code == 0
    assert pdpstore.open("v").audit(blocks=1).verdict == "damaged"


def test_two_sites_cannot_have_one_name():
    holding_a(sites=["m"])
    shutil.move("m", "m2")
    pdpstore.relocate("m", "m2")
    refused = cli("site", "add", "v", "m")
    assert (refused.code, "already named" in refused.err) == (2, True)
    assert cli("site", "add", "v", "./m").code == 0


@pytest.mark.parametrize("failure", [Unavailable, pdpstore.NoVault, pdpstore.UsageError, KeyboardInterrupt])
def test_a_block_that_was_declared_bad_stays_due_if_the_store_then_fails(monkeypatch, failure):
    def fail(*arguments):
        raise failure("down")

    vault = holding_a()
    flip("v", "a", 7 * BLOCK)
    with monkeypatch.context() as patch, suppress(pdpstore.UsageError, KeyboardInterrupt):
        patch.setattr(Auditor, "follow", fail)
        assert vault.audit(blocks=600).verdict == ("inconclusive" if failure is Unavailable else "damaged")
    report = vault.audit(blocks=1)
    assert (statuses(report), report.blocks_rechecked) == ({"a": "corrupt"}, 1)


def test_an_error_in_one_vault_does_not_lose_the_findings_of_its_batch(monkeypatch):
    def fail_for_w(prover, request):
        if prover.handle.place.endswith("w"):
            raise pdpstore.UsageError("of a newer format")
        return opened(prover, request)

    for place in "vw":
        pdpstore.init(place).put("a", b"content")
    flip("v", "a")
    opened = SiteProver.open
    monkeypatch.setattr(SiteProver, "open", fail_for_w)
    assert cli("audit", "v", "w").code == 2
    assert still_open("v") == {"a": "corrupt"}


@pytest.mark.parametrize("step", ["append", "reread"])
def test_work_on_the_older_bytes_does_not_excuse_a_dropped_background_write(step):
    vault = pdpstore.init("v", block_size=BLOCK)
    vault.put("a", b"old")
    other = from_another_home(vault)
    shutil.copy2("v/a", "old")
    program = "import os, pdpstore; pdpstore.open('v', commit='background').put('a', b'new'); os._exit(0)"
    subprocess.run([sys.executable, "-c", program], check=True)
    shutil.copy2("old", "v/a")
    other.append("a", b"!") if step == "append" else other.rotate_key(reread=True)
    assert pdpstore.open("v").audit().verdict == ("damaged" if step == "append" else "inconclusive")
    pdpstore.open("v").put("a", b"new")
    assert pdpstore.open("v").audit().verdict == "intact"


@pytest.mark.parametrize("leaves_a_note", [True, False])
def test_a_finding_follows_a_move_although_its_object_was_never_looked_up(monkeypatch, leaves_a_note):
    vault = holding_a()
    vault.put("other", data(6000 * BLOCK))
    flip("v", "a", 7 * BLOCK)
    os.rename("v/a", "kept")
    with monkeypatch.context() as patched:
        patched.setattr("pdpstore.audit.recheck.Rechecker._look_up_suspects", lambda _: None)
        patched.setattr("pdpstore.verifier.open_findings.OpenFinding.seen_as", lambda self, *_: self)
        assert statuses(vault.audit(blocks=1)) == {"a": "missing"}
    os.replace("kept", "v/a")
    if not leaves_a_note:
        monkeypatch.setattr("pdpstore.operations.move.move_notes", lambda *keys: [])
    from_another_home(vault).move("a", "b")
    assert statuses(vault.audit(blocks=1)) == {"b": "corrupt"}


def test_forgetting_an_emptied_mirror_keeps_the_vaults_pin_and_findings():
    vault = holding_a(sites=["two"])
    flip("v", "a", 7 * BLOCK)
    vault.audit(full=True)
    pdpstore.open("two")
    pins = handle_of("v").home.pins(handle_of("v").vault)
    shutil.rmtree("two/.pdpstore")
    assert "findings stay" in cli("forget", "two").out
    assert handle_of("v").home.pins(handle_of("v").vault) == pins
    cli("site", "remove", "v", "two", "--force")
    assert statuses(pdpstore.open("v").audit(blocks=1)) == {"a": "corrupt"}


def test_a_full_audit_does_not_resume_after_an_accepted_rollback():
    vault = holding_a()
    vault.put("z", CONTENT)
    shutil.copytree("v", "snapshot", copy_function=os.link)
    vault.put("a", data(BLOCK))
    vault.audit(full=True, max_bytes=300 * BLOCK)
    shutil.rmtree("v")
    os.rename("snapshot", "v")
    cli("accept", "v")
    report = pdpstore.open("v").audit(full=True)
    assert (report.verdict, report.blocks_checked) == ("intact", 1200)


def test_a_finding_follows_an_append_by_copy_and_then_a_rename(monkeypatch):
    vault = holding_a()
    flip("v", "a", 7 * BLOCK)
    vault.audit(full=True)
    other = from_another_home(vault)
    # An append in parts through a wrapped client is logged as a copy.
    monkeypatch.setattr("pdpstore.edit.edit.Write", lambda handle, key, how: Write(handle, key, how="copy"))
    monkeypatch.setattr("pdpstore.operations.move.move_notes", lambda *keys: [])
    other.append("a", b"more")
    other.move("a", "b")
    assert statuses(vault.audit(blocks=1)) == {"b": "corrupt"}


def test_one_known_destination_does_not_rule_out_too_many_possible_ones(monkeypatch):
    vault = holding_a()
    vault.append("a", b"more")
    vault.move("a", "old")
    flip("v", "old", 7 * BLOCK)
    vault.audit(full=True)
    monkeypatch.setattr(moved_damage, "_MOST_ALIKE", 0)
    # A copy in parts has the size of its source, but other extents.
    monkeypatch.setattr("pdpstore.vault.write.Write", lambda handle, key: Write(handle, key, how="copy"))
    vault.put("new", stored("v", "old"))
    vault.delete("old")
    assert statuses(vault.audit(blocks=1)) == {"old": "corrupt"}


def test_damage_that_the_confirmation_of_an_edit_finds_stays_open():
    vault = holding_a()
    flip("v", "a", 99 * BLOCK)
    with pytest.raises(pdpstore.IntegrityError, match="not confirmed"):
        vault.replace("a", 100 * BLOCK, data(BLOCK), confirm=True)
    assert still_open("v") == {"a": "corrupt"}
    assert statuses(vault.audit(blocks=1)) == {"a": "corrupt"}


@pytest.mark.parametrize(("fault", "followed"), [("corrupt", 0), ("changed", 3)])
def test_following_does_not_take_corruption_that_the_home_had_no_room_for(monkeypatch, fault, followed):
    monkeypatch.setattr("pdpstore.verifier.open_findings.MAX_OPEN_DAMAGE", 1)
    vault = holding_a()
    for key in "xyz":
        vault.put(key, b"sound")
        flip("v", key)
        if fault == "changed" or key == "y":
            os.utime(f"v/{key}", (1, 1))
    vault.audit(full=True)
    os.utime("v/z", (1, 1))
    assert vault.adopt(follow=True, min_age=0).accepted == followed
