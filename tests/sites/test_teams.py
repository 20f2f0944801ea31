"""Members, revocation and `gc` on several sites."""

import io
import shutil
from pathlib import Path

import pytest

import pdpstore
from pdpstore.errors import Contested
from pdpstore.records import paths
from tests.harness.sites import CONTENTS, Sites, blamed, member_of
from tests.harness.support import BLOCK, cli, data, flip
from tests.harness.teams import Team, plant

pytestmark = pytest.mark.filterwarnings("ignore::pdpstore.StoreWarning")

HERS = data(3 * BLOCK + 5, 7)


@pytest.fixture(params=["pair", "spread"])
def revoked(request, tmp_path):
    sites = request.getfixturevalue(request.param)
    ann = member_of(sites.vault, tmp_path / "ann")
    ann.put("hers", HERS)
    ann.append("large", b"more")
    sites.vault.revoke("ann")
    return sites


@pytest.mark.slow
def test_moved_tags_reach_every_site_and_are_repaired_from_another_or_made_again(revoked):
    revoked.vault.gc(now=True)
    revoked.vault.verify()
    shutil.rmtree(Path(revoked.places[1], paths.MOVED))
    assert {site for site, _, _ in blamed(revoked.vault.audit())} == {revoked.places[1]}
    assert revoked.vault.repair().report.verdict == "intact"
    for place in revoked.places:
        for folder in (paths.MOVED, paths.TABLES):
            if folder == paths.MOVED or revoked.vault._handle.key.placement:
                shutil.rmtree(Path(place, folder))
    assert revoked.reopened().repair().report.verdict == "intact"
    assert revoked.read_all() == CONTENTS | {"hers": HERS, "large": CONTENTS["large"] + b"more"}


def test_a_lost_table_and_its_moved_tags_come_back_in_one_repair(tmp_path):
    vault = pdpstore.init(tmp_path / "vault", block_size=BLOCK)
    member_of(vault, tmp_path / "ann").put("hers", HERS)
    vault.revoke("ann")
    for folder in (paths.MOVED, paths.TABLES):
        shutil.rmtree(tmp_path / "vault" / folder)
    assert pdpstore.open(tmp_path / "vault").repair().report.verdict == "intact"


def test_a_member_audits_a_site_that_was_added_after_it_joined(tmp_path):
    sites = Sites(tmp_path, 1)
    second = tmp_path / "second"
    member_of(sites.vault, tmp_path / "ann")
    sites.vault.add_site(second)
    flip(second, "large", 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PDPSTORE_HOME", str(tmp_path / "ann"))
        assert cli("audit", sites.places[0]).code == 1


def test_a_spread_write_that_began_before_a_site_was_replaced_fails_whole(spread, tmp_path):
    ann, bob = (member_of(spread.vault, tmp_path / name, name) for name in ("ann", "bob"))
    bob.put("before", b"1")

    class Slow(io.BytesIO):
        def read(self, size):
            if not self.tell():
                spread.vault.add_site(tmp_path / "new", replacing=spread.places[2])
            return super().read(size)

    with pytest.raises(Contested, match="nothing was written"):
        ann.put("hers", Slow(HERS))
    bob.put("after", HERS)
    spread.vault.verify()


def test_a_site_is_replaced_without_parity(tmp_path):
    sites = Sites(tmp_path, 2, "2+0")
    assert sites.vault.add_site(tmp_path / "new", replacing=sites.places[1]).verdict == "intact"
    sites.wipe(1)
    assert sites.read_all() == CONTENTS


def test_repair_does_not_move_tags_that_a_guest_planted_under_a_retired_key(tmp_path):
    team = Team.found(tmp_path / "vault", tmp_path / "homes", "bob", guests=["gil"])
    team["bob"].put("his", HERS)
    retired = team.handle().log.view().get(b"his").entry.extents[0].run.tag_key
    team["owner"].revoke("bob")
    segment = plant(team, "gil", "planted", retired)
    assert team["owner"].repair().report.verdict == "damaged"
    assert not Path(team.place, paths.moved_tags(segment)).exists()
