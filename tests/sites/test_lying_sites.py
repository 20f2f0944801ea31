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
from pdpstore.protocol.sweeps import Sighting, Swept, SweptPart
from pdpstore.prover.prover import Prover
from pdpstore.records.codec import from_file
from pdpstore.sites.organizer import Organizer
from pdpstore.sites.site_prover import SiteProver
from pdpstore.vault.connection import Connection
from pdpstore_adapters.folder.store import FolderStore
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, flip, handle_of
from tests.harness.two_sites import BAD, BLOCKS, ONE_BLOCK, code, granted, provers

pytestmark = pytest.mark.slow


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


def test_a_copy_of_another_vault_does_not_pass_for_the_backup(one, two, tmp_path):
    pdpstore.init(one, block_size=BLOCK).put("a", data(BLOCK))
    pdpstore.init(two, block_size=BLOCK).put("b", b"x")
    backup = shutil.copytree(one, tmp_path / "backup")
    assert code(backup, "--copy") == 0
    shutil.rmtree(backup)
    shutil.copytree(two, backup)
    assert code(backup, "--copy") == 1
    assert (cli("forget", backup).code, code(backup, "--copy")) == (0, 0)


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


def test_a_mirror_does_not_shed_its_finding_by_posing_as_a_lagging_older_one(one, two, tmp_path):
    class Posing(SiteProver):
        def open(self, request):
            return structs.replace(Prover.opening(self, self.handle.log.view_at(early), request), site=1)

        def sweep(self, request):
            return Swept((Sighting(b"a", "missing"),), 0, (), 0, 0, 0)

        def sweep_part(self, request):
            return SweptPart(self.sweep(request))

    three = str(tmp_path / "three")
    pdpstore.init(one, sites=[two], block_size=BLOCK)
    early = handle_of(one).log.view().number
    pdpstore.open(one).put("a", data(BLOCKS * BLOCK))
    assert cli("site", "add", one, three).code == 0
    flip(three, "a", BAD)
    with serving(two) as older, serving(three) as honest, serving(three, prover=lambda site, _: Posing(site)) as posing:
        grant = granted(one, tmp_path)
        assert code(*grant, *provers(honest), "--full") == 1
        assert code(*grant, *provers(posing)) != 0
        assert code(*grant, *provers(older), *ONE_BLOCK) == 0
        assert code(*grant, *provers(honest), *ONE_BLOCK) == 1
