"""A finding at one site shows in every audit that it concerns, whichever sites or endpoints that audit asks."""

import os
import shutil
from pathlib import Path

import pytest
from msgspec import structs

import pdpstore
from pdpstore.errors import Unavailable
from pdpstore.log.drafts import sign_roster
from pdpstore.records import paths
from pdpstore.server.site_routes import organizing
from pdpstore.sites import admin, site_audit, site_findings
from pdpstore.sites.site_prover import SiteProver
from pdpstore.verifier import open_findings
from pdpstore.verifier.journal import Journal
from pdpstore.verifier.open_findings import Finding, Memory, OpenFinding
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, flip, handle_of, overwrite
from tests.harness.two_sites import BAD, BLOCKS, ONE_BLOCK, code, granted, provers

pytestmark = pytest.mark.slow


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


def test_a_grants_audit_of_a_prefix_does_not_miss_damage_that_may_have_moved_there(mirrored, one, tmp_path):
    other = tmp_path / "other"
    member = pdpstore.join(mirrored.add_member(pdpstore.identity(home=other), "other"), home=other)
    member.put("keep/b", data(BLOCK))
    flip(one, "a", BAD)
    assert code(one, "--full") == 1
    with serving(one) as url:
        assert code(*granted(one, tmp_path, url), "--prefix", "keep/") == 3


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


def test_a_finding_about_the_whole_vault_passes_to_every_mirror(mirrored, one, two):
    head = paths.commit(int(mirrored.heartbeat().split(":")[0]))
    sound = Path(one, head).read_bytes()
    for site in (one, two):
        overwrite(site, head, sound[:-5] + b"wrong")
    assert code(one) == 1
    for site in (one, two):
        overwrite(site, head, sound)
    assert (code(one, "--no-sweep"), code(one)) == (1, 0)


def test_a_mirror_that_the_leader_first_leaves_off_the_list_is_not_passed_over(mirrored, one, tmp_path, monkeypatch):
    pdpstore.import_key(mirrored.export_key(), home=tmp_path / "other")
    listed = handle_of(one).log.view().roster
    mirrored.add_site(tmp_path / "three")
    shutil.rmtree(tmp_path / "three")
    monkeypatch.setattr(site_audit, "_verified_roster", lambda *_: listed)
    assert pdpstore.open(one, home=tmp_path / "other").audit().verdict == "inconclusive"


def test_an_endpoint_that_could_locate_positions_is_held_to_that_once_it_has_a_mirror(one, two):
    vault = pdpstore.init(one, block_size=BLOCK)
    vault.put("a", b"a")
    handle = handle_of(one)
    Journal(handle.home, handle.vault).keep(Memory(locates=True))
    vault.add_site(two)
    vault.audit()
    assert [Journal(handle.home, handle.vault, site).memory.locates for site in (one, two)] == [True, False]


def test_a_roster_whose_commit_was_refused_drops_no_mirror(mirrored, one, two, monkeypatch):
    def shown_to_the_unpinned(prover, request):
        opening = plain_open(prover, request)
        checkpoint = structs.replace(opening.checkpoint, roster=name)
        return opening if request.pins else structs.replace(opening, roster=refused, checkpoint=checkpoint)

    handle = handle_of(one)
    roster = handle.log.view().roster
    alone = structs.replace(
        roster, serial=roster.serial + 1, sites=structs.replace(roster.sites, sites=roster.sites.sites[:1])
    )
    refused, name = sign_roster(handle.key.owner, alone, handle.writer(handle.log.view()).signer)
    flip(two, "a", BAD)
    assert code(one, "--full") == 1
    plain_open = SiteProver.open
    with serving(one) as url:
        assert cli("prover", one, url).code == 0
        monkeypatch.setattr(SiteProver, "open", shown_to_the_unpinned)
        assert code(one, *ONE_BLOCK) == 1


def test_an_endpoint_of_a_spread_vaults_backup_closes_no_finding_of_the_original(one, two, tmp_path):
    pdpstore.init(one, block_size=BLOCK, sites=[two], spread="2+0").put("a", data(BLOCKS * BLOCK))
    backups = [shutil.copytree(site, f"{site}-backup") for site in (one, two)]
    shard = max(Path(two, ".pdpstore/data").glob("*/*"), key=lambda path: path.stat().st_size)
    flip(two, str(shard.relative_to(two)), BLOCK)
    assert code(one, "--full") == 1
    with serving(backups[1]) as second, serving(backups[0], peers=[second]) as first:
        assert code(*granted(one, tmp_path, first)) == 0
    assert code(one, "--blocks", 4, "--no-sweep") == 1


def test_a_copys_list_of_sites_drops_no_finding_of_the_original(mirrored, one, two):
    flip(two, "a", BAD)
    assert code(one, "--full") == 1
    handle = handle_of(one)
    sites = handle.log.view().roster.sites
    site_findings.follow(handle.home.named("copy"), handle.vault, structs.replace(sites, sites=sites.sites[:1]))
    assert code(one, *ONE_BLOCK) == 1


def test_a_finding_outlasts_an_accepted_rollback_to_before_any_mirror(one, two, tmp_path, monkeypatch):
    def refuse(store, key, *arguments):
        if key == "a":
            raise Unavailable("busy")
        return read(store, key, *arguments)

    pdpstore.init(one, block_size=BLOCK).put("a", data(BLOCKS * BLOCK))
    shutil.copytree(f"{one}/.pdpstore", tmp_path / "older")
    pdpstore.open(one).add_site(two)
    vault = pdpstore.open(one)
    flip(one, "a", BAD)
    vault.audit(full=True)
    shutil.rmtree(f"{one}/.pdpstore")
    shutil.rmtree(two)
    shutil.copytree(tmp_path / "older", f"{one}/.pdpstore")
    read = FolderStore.read
    with monkeypatch.context() as outage:
        outage.setattr(FolderStore, "read", refuse)
        cli("accept", one)
    assert vault.audit(blocks=1).verdict == "damaged"
    flip(one, "a", BAD)
    assert code(one) == 0


def test_a_mirror_has_its_findings_again_when_it_is_relocated_back(mirrored, one, two, tmp_path):
    shutil.copytree(two, tmp_path / "spare")
    flip(two, "a", BAD)
    assert code(one, "--full") == 1
    pdpstore.relocate(two, tmp_path / "spare")
    assert code(one, *ONE_BLOCK) == 0
    pdpstore.relocate(tmp_path / "spare", two)
    assert code(one, *ONE_BLOCK) == 1


def test_a_mirror_has_its_findings_again_when_it_is_added_back(mirrored, one, two, monkeypatch):
    flip(two, "a", BAD)
    assert code(one, "--full") == 1
    mirrored.remove_site(two, force=True)
    assert code(one, *ONE_BLOCK) == 0
    monkeypatch.setattr("pdpstore.sites.admin._seed_object", lambda *_: 0)  # as for damage that the copying cannot see
    admin.add_site(handle_of(one), two)
    assert code(one, *ONE_BLOCK) == 1


def test_an_outage_of_one_mirror_does_not_bring_back_anothers_older_finding(mirrored, one, two, tmp_path):
    flip(two, "a", BAD)
    with serving(one) as first, serving(two) as second:
        both = granted(one, tmp_path, second, first)
        assert code(*both, "--full") == 1
        os.rename(f"{one}/.pdpstore", tmp_path / "away")
        assert code(*both, "--full") == 1
        flip(two, "a", BAD, BAD + 100 * BLOCK)  # the first block is restored, and another is damaged
        assert code(*both, "--full") == 1
        os.rename(tmp_path / "away", f"{one}/.pdpstore")
        assert code(*both, "--full") == 1
        assert [code(*both, "--blocks", 1) for _ in range(2)] == [1, 1]
        flip(two, "a", BAD + 100 * BLOCK)
        assert code(*both, "--blocks", 1) == 0
