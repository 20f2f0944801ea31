"""No site can narrow an audit, answer for another site, or get a finding dropped."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from msgspec import structs

import pdpstore
from pdpstore.errors import Denied, Unavailable
from pdpstore.log.record_files import RecordFiles
from pdpstore.operations import audit_targets
from pdpstore.operations.open_vault import open_as_prover
from pdpstore.protocol.messages import Challenge, OpenRequest
from pdpstore.records.codec import from_file
from pdpstore.server.site_routes import organizing
from pdpstore.sites.organizer import Organizer
from pdpstore.sites.site_prover import SiteProver
from pdpstore.vault.connection import Connection
from pdpstore.verifier import open_findings
from pdpstore.verifier.open_findings import Finding, OpenFinding
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, flip

BLOCKS = 700
BAD = 350 * BLOCK
ONE_BLOCK = ("--blocks", 1, "--no-sweep")
"""A sample that is all but sure to miss the bad block, so that only an open finding can name it."""


@pytest.fixture
def one(tmp_path):
    return str(tmp_path / "one")


@pytest.fixture
def two(tmp_path):
    return str(tmp_path / "two")


@pytest.fixture
def mirrored(one, two):
    vault = pdpstore.init(one, block_size=BLOCK, sites=[two])
    vault.put("a", data(BLOCKS * BLOCK))
    return vault


def code(*arguments):
    return cli("audit", *arguments).code


def granted(place, tmp_path, *urls):
    assert cli("grant", place, pdpstore.identity(), "--out", tmp_path / "grant").code == 0
    return ["--grant", tmp_path / "grant", *provers(*urls)]


def provers(*urls):
    return [word for url in urls for word in ("--prover", url)]


def prover_of(place):
    return SiteProver(open_as_prover(place, Connection()))


def relaying(to, when):
    """For `serving`: a prover that has another place answer the requests that `when` picks."""

    class Relay(SiteProver):
        def exchange(self, route, request):
            kind = {"open": OpenRequest, "challenge": Challenge}.get(route)
            if kind and when(from_file(request, kind, "")):
                return prover_of(to).exchange(route, request)
            return super().exchange(route, request)

    return lambda handle, _: Relay(handle)


@contextmanager
def showing(old, at):
    os.rename(at, f"{at}-new")
    os.rename(old, at)
    yield
    os.rename(at, old)
    os.rename(f"{at}-new", at)


class RefusingTheProbe(SiteProver):
    def open(self, request):
        if not request.pins:
            raise Unavailable("busy")
        return super().open(request)


@pytest.mark.parametrize("chosen", [False, True])
def test_a_prover_that_hides_the_list_of_sites_is_not_intact(mirrored, one, two, chosen):
    with serving(one, prover=lambda handle, _: RefusingTheProbe(handle)) as url:
        assert code(one, *provers(url), *["--site", two] * chosen) == 3


def test_a_prover_that_hides_the_list_of_sites_keeps_its_finding(mirrored, one):
    flip(one, "a", BAD)
    assert code(one, "--full") == 1
    with serving(one, prover=lambda handle, _: RefusingTheProbe(handle)) as url:
        assert code(one, *provers(url), *ONE_BLOCK) == 1


def test_a_list_of_sites_that_is_older_than_the_pin_is_not_intact(one, two, tmp_path):
    vault = pdpstore.init(one, block_size=BLOCK)
    vault.put("a", data(BLOCK))
    old = shutil.copytree(one, tmp_path / "old")
    vault.add_site(two)
    with serving(one, prover=relaying(old, lambda asked: not getattr(asked, "pins", True))) as url:
        assert code(one, *provers(url)) == 3


def test_a_former_leader_cannot_erase_the_findings_of_a_newer_site(mirrored, one, two, tmp_path):
    old = shutil.copytree(one, tmp_path / "old")
    mirrored.lead_from(two)
    mirrored.add_site(three := tmp_path / "three")
    flip(three, "a", BAD)
    assert code(two, "--full") == 1
    with showing(old, at=one):
        assert code(two, "--site", one) != 0
    assert code(two, *ONE_BLOCK) == 1


def test_a_receipt_is_no_better_than_the_audit_of_all_mirrors(mirrored, one, tmp_path):
    with serving(one) as first, serving(one) as twin:
        assert code(*granted(one, tmp_path, first, twin), "--receipt", tmp_path / "receipt") == 3
    assert cli("receipt", "verify", tmp_path / "receipt").code == 3


def test_a_site_is_not_removed_on_what_an_earlier_audit_checked(one, two):
    content = data(6000 * BLOCK)  # so that a closing sample is unlikely to find the bad block
    pdpstore.init(one, block_size=BLOCK, sites=[two]).put("a", content)
    assert code(one, "--full", "--max-bytes", 5000 * BLOCK) == 3
    flip(one, "a", BAD)
    assert cli("site", "remove", one, two).code == 0
    assert Path(one, "a").read_bytes() == content


def test_a_walk_at_an_old_head_is_not_resumed(mirrored, one, two, tmp_path):
    old = shutil.copytree(two, tmp_path / "old")
    mirrored.put("0", data(BLOCKS * BLOCK, 1))
    flip(two, "0", BAD)
    with showing(old, at=two):
        assert code(one, "--site", two, "--full", "--max-bytes", 650 * BLOCK) == 3
    report = cli("audit", one, "--site", two, "--full", "--json").json
    assert (report["verdict"], report["blocks_checked"]) == ("damaged", 2 * BLOCKS)


def test_another_mirror_cannot_answer_the_rest_of_a_walk(mirrored, one, two, tmp_path):
    flip(two, "a", BAD)
    with serving(two, prover=relaying(one, lambda asked: asked.scope.start)) as url:
        full = [*granted(one, tmp_path, url), "--full"]
        assert code(*full, "--max-bytes", 100 * BLOCK) == 3
        assert code(*full) == 3


def test_one_sites_flood_of_findings_leaves_room_for_anothers(monkeypatch):
    def damage(key, site, when):
        return OpenFinding(Finding(key, "corrupt", [], "", site), when, when)

    monkeypatch.setattr(open_findings, "MAX_OPEN_DAMAGE", 2)
    kept = open_findings.bounded([*(damage(key, "one", 1) for key in "xyz"), damage("a", "two", 2)])
    found = [(one.finding.site, one.finding.key) for one in kept.values()]
    assert found == [("one", "x"), ("one", "y"), ("one", ""), ("two", "a")]


def test_an_audit_of_one_site_reports_what_the_joint_audit_found_whoever_was_blamed(one, two):
    pdpstore.init(one, block_size=BLOCK, sites=[two], spread="2+0").put("a", data(BLOCKS * BLOCK))
    shard = max(Path(two, ".pdpstore/data").glob("*/*"), key=lambda path: path.stat().st_size)
    flip(two, str(shard.relative_to(two)), BLOCK)
    assert code(one, "--full") == 1
    assert (code(one, "--site", one, "--blocks", 20), code(one, "--site", two, *ONE_BLOCK)) == (1, 1)
    flip(two, str(shard.relative_to(two)), BLOCK)
    assert (code(one), code(one, "--site", two)) == (0, 0)


@pytest.mark.parametrize("found_with_copy", [False, True])
def test_an_endpoint_keeps_its_finding_whichever_others_are_audited(one, two, tmp_path, found_with_copy):
    pdpstore.init(one, block_size=BLOCK).put("a", data(BLOCKS * BLOCK))
    shutil.copytree(one, two)
    flip(one, "a", BAD)
    with serving(one) as original, serving(two) as copy:
        grant = granted(one, tmp_path)
        assert code(*grant, *provers(original, *[copy] * found_with_copy), "--full") == 1
        assert code(*grant, *provers(copy), *ONE_BLOCK) == 0
        assert code(*grant, *provers(original, copy), *ONE_BLOCK) == 1
        assert code(*grant, *provers(original), *ONE_BLOCK) == 1


@pytest.mark.parametrize("found_under_grant", [False, True])
def test_a_home_that_audits_in_both_ways_sees_every_finding(mirrored, one, two, tmp_path, found_under_grant):
    flip(two, "a", BAD)
    with serving(one) as first, serving(two) as second:
        grant = granted(one, tmp_path, first, second)
        finder, other = (grant, [one]) if found_under_grant else ([one], grant)
        assert code(*finder, "--full") == 1
        assert code(*other, *ONE_BLOCK) == 1
        flip(two, "a", BAD)
        assert (code(one), code(*grant)) == (0, 0)


def test_the_first_audit_of_several_sites_has_the_findings_from_before(one, two):
    vault = pdpstore.init(one, block_size=BLOCK)
    vault.put("a", content := data(4000 * BLOCK))
    os.mkdir(two)
    shutil.copy(f"{one}/a", f"{two}/a")
    flip(one, "a", BAD)
    assert code(one, "--full") == 1
    assert cli("site", "add", one, two).code == 0
    assert Path(one, "a").read_bytes() == content


def test_a_copy_of_another_vault_does_not_pass_for_the_backup(one, two, tmp_path):
    pdpstore.init(one, block_size=BLOCK).put("a", data(BLOCK))
    pdpstore.init(two, block_size=BLOCK).put("b", b"x")
    backup = shutil.copytree(one, tmp_path / "backup")
    assert code(backup, "--copy") == 0
    shutil.rmtree(backup)
    shutil.copytree(two, backup)
    assert code(backup, "--copy") == 1
    assert (cli("forget", backup).code, code(backup, "--copy")) == (0, 0)


def test_damage_that_another_home_moved_into_a_prefix_is_found_there(one, tmp_path, monkeypatch):
    vault = pdpstore.init(one, block_size=BLOCK)
    vault.put("in/a", data(BLOCKS * BLOCK))
    other = tmp_path / "other"
    member = pdpstore.join(vault.add_member(pdpstore.identity(home=other), "other"), home=other)
    flip(one, "in/a", BAD)
    assert code(one, "--full") == 1
    member.move("in/a", "keep/a")
    assert code(one, "--prefix", "keep/", *ONE_BLOCK) == 1


def test_an_audit_through_the_organizer_alone_reports_another_sites_finding(one, two):
    pdpstore.init(one, block_size=BLOCK, sites=[two], spread="2+0").put("a", data(BLOCKS * BLOCK))
    shard = max(Path(two, ".pdpstore/data").glob("*/*"), key=lambda path: path.stat().st_size)
    flip(two, str(shard.relative_to(two)), BLOCK)
    assert code(one, "--site", two, "--full") == 1
    with serving(two) as second, serving(one, peers=[second]) as first:
        assert code(one, *provers(first), "--blocks", 20) == 1


def test_a_listing_that_hides_the_mirrors_from_an_older_key_is_not_intact(one, two, tmp_path, monkeypatch):
    vault = pdpstore.init(one, block_size=BLOCK)
    vault.put("a", data(BLOCK))
    assert cli("key", "export", one, "--public", "--out", tmp_path / "public").code == 0
    vault.add_site(two)
    monkeypatch.setenv("PDPSTORE_HOME", str(tmp_path / "auditor"))
    assert cli("key", "import", tmp_path / "public").code == 0
    listed = RecordFiles.newest_rosters
    hidden = iter([()])
    monkeypatch.setattr(RecordFiles, "newest_rosters", lambda files: next(hidden, listed(files)))
    assert (code(one), code(one)) == (3, 0)


def test_a_mirror_cannot_be_swapped_for_another_vault(mirrored, two, tmp_path):
    pdpstore.init(tmp_path / "tiny", block_size=BLOCK).put("b", b"x")
    shutil.rmtree(two)
    shutil.copytree(tmp_path / "tiny", two)
    assert code(two) == 1


def test_a_grants_audit_of_a_prefix_does_not_miss_damage_that_may_have_moved_there(mirrored, one, tmp_path):
    other = tmp_path / "other"
    member = pdpstore.join(mirrored.add_member(pdpstore.identity(home=other), "other"), home=other)
    member.put("keep/b", data(BLOCK))
    flip(one, "a", BAD)
    assert code(one, "--full") == 1
    with serving(one) as url:
        assert code(*granted(one, tmp_path, url), "--prefix", "keep/") == 3


def test_a_recorded_prover_does_not_narrow_the_audit_to_its_own_mirror(mirrored, one, two):
    flip(one, "a", BAD)
    with serving(two) as url:
        mirrored.set_prover(url)
        report = cli("audit", one, "--full", "--json").json
    assert [(found["key"], found["site"]) for found in report["findings"]] == [("a", one)]


def test_an_organizer_gets_no_second_sample_by_refusing_the_first(one, two, monkeypatch):
    def refuse(organizer, challenge):
        if challenge.alone:
            return respond(organizer, challenge)
        raise Unavailable("busy")

    pdpstore.init(one, block_size=BLOCK, sites=[two], spread="2+0").put("a", data(20 * BLOCK))
    respond = Organizer.respond
    with serving(two) as second, serving(one, peers=[second]) as first:
        assert cli("audit", one, "--prover", first, "--prover", second).code == 0
        monkeypatch.setattr(Organizer, "respond", refuse)
        assert cli("audit", one, "--prover", first, "--prover", second).code == 3


def test_a_mirror_is_held_to_a_head_that_the_leader_shows_late(mirrored, one, two, tmp_path):
    auditor = tmp_path / "auditor"
    grant = mirrored.grant(pdpstore.identity(home=auditor))
    old = shutil.copytree(two, tmp_path / "old")
    mirrored.put("new", data(BLOCK))
    refusals = [Denied("busy")]

    class Late(SiteProver):
        def open(self, request):
            if refusals:
                raise refusals.pop()
            return super().open(request)

    with showing(old, at=two), serving(one, prover=lambda handle, _: Late(handle)) as first, serving(two) as second:
        options = {"home": auditor, "receipt": tmp_path / "receipt", "full": True, "restart": True}
        (report,) = pdpstore.audit_grants([grant], prover=[second, first], **options)
    assert (report.verdict, [finding.site for finding in report.findings]) == ("inconclusive", [two])
    assert pdpstore.verify_receipt(tmp_path / "receipt").verdict == "inconclusive"


def add_site_from_another_home(vault, site, tmp_path):
    pdpstore.import_key(vault.export_key(), home=tmp_path / "laptop")
    pdpstore.open(vault.place, home=tmp_path / "laptop").add_site(site)


def test_a_mirror_that_another_home_added_closes_no_earlier_finding(one, two, tmp_path):
    vault = pdpstore.init(one, block_size=BLOCK)
    vault.put("a", data(BLOCKS * BLOCK))
    flip(one, "a", BAD)
    assert code(one, "--full") == 1
    flip(one, "a", BAD)  # so that the mirror gets sound bytes
    add_site_from_another_home(vault, two, tmp_path)
    flip(one, "a", BAD)
    with serving(two) as url:
        assert code(one, *provers(url)) == 0
    assert code(one, *ONE_BLOCK) == 1


@pytest.mark.parametrize("store_hides_it", [False, True])
def test_a_recorded_prover_does_not_hide_a_mirror_that_another_home_added(
    one, two, tmp_path, monkeypatch, store_hides_it
):
    vault = pdpstore.init(one, block_size=BLOCK)
    vault.put("a", data(BLOCK))
    with serving(one) as url:
        vault.set_prover(url)
        add_site_from_another_home(vault, two, tmp_path)
        os.remove(f"{two}/a")
        if store_hides_it:
            monkeypatch.setattr(audit_targets, "learn_sites", lambda handle: None)
        assert code(one) == (3 if store_hides_it else 1)


def test_a_block_that_a_mirror_declares_before_it_breaks_off_stays_due_there(mirrored, one, two, tmp_path):
    class BreakingOff(SiteProver):
        def exchange(self, route, request):
            if route == "follow":
                raise Denied("busy")
            return super().exchange(route, request)

    flip(two, "a", BAD)
    answering = [BreakingOff]
    with serving(two, prover=lambda handle, _: answering[0](handle)) as url:
        arguments = granted(one, tmp_path, url)
        assert code(*arguments, "--full") == 3
        answering[0] = lambda _: prover_of(one)
        assert code(*arguments) == 0
        answering[0] = SiteProver
        assert code(*arguments, *ONE_BLOCK) == 1


def test_a_joint_finding_without_blame_is_reported_by_the_audit_of_any_site(one, two):
    pdpstore.init(one, block_size=BLOCK, sites=[two], spread="2+0").put("a", data(BLOCKS * BLOCK))
    shard = max(Path(two).glob(".pdpstore/data/*/*"), key=lambda path: path.stat().st_size)
    flip(two, shard.relative_to(two).as_posix(), BLOCK)

    def without_blame(handle, request):
        organizer = organizing([second])(handle, request)
        answer = organizer.answer
        organizer.answer = lambda challenge: structs.replace(answer(challenge), blame=())
        return organizer

    with serving(two) as second, serving(one, prover=without_blame) as first:
        assert code(one, *provers(first), "--full") == 1
    assert code(one, "--site", two, *ONE_BLOCK) == 1


def test_a_copy_of_a_mirrored_vault_is_intact_although_a_mirror_has_a_finding(mirrored, one, two, tmp_path):
    copy = shutil.copytree(one, tmp_path / "copy")
    flip(two, "a", BAD)
    assert code(one, "--full") == 1
    assert code(copy, "--copy") == 0


def test_a_leader_that_spoils_the_destination_of_a_move_costs_no_mirror_its_copy(one, two, monkeypatch):
    vault = pdpstore.init(one, block_size=BLOCK, sites=[two])
    vault.put("a", b"precious")
    rename = FolderStore.rename

    def spoiling(store, source, key):
        info = rename(store, source, key)
        flip(one, key)
        return info

    monkeypatch.setattr(FolderStore, "rename", spoiling)
    with pytest.warns(pdpstore.StoreWarning), pytest.raises(pdpstore.Unavailable, match="stays tracked"):
        vault.move("a", "z")
    assert Path(two, "a").read_bytes() == b"precious"
